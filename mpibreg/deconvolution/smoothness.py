"""The choice of β, from the frequency at which the scene sinks into the noise.

A search for the β that predicts the data best trusts the PSF and the independence of the pixels, and ends in speckle
when either is a little wrong. This rule only measures the scene. Its constants are least-squares fits to the best β of
118 small simulated images: photographs, filaments, stars and shells, at 20 to 15,000 counts.
"""

import math

import numpy as np
from scipy import ndimage

from mpibreg.arrays import Array
from mpibreg.deconvolution.camera import Camera
from mpibreg.deconvolution.exposure import Exposure
from mpibreg.deconvolution.periodic import PeriodicGrid, laplacian
from mpibreg.deconvolution.spectrum import Spectrum
from mpibreg.model.hessian import response

_FACTOR, _POWER = 7.0, 0.89  # on the product of the linear filter's weight and the scene's bending
_RANGE = (1e-4, 100.0)  # of β. Only a frame with no noise, or with nothing but noise, reaches an end
_CORRECTION = (-0.62, 0.26, -2.51, -0.59)  # a logarithm, and the powers of the bending, the leftover and the gain
_MOST_CORRECTION = 4.0
_MOST_LEFTOVER = 0.9  # a right model leaves no more, and a wrong one is no reason for a smaller β


class Wiener:
    """The linear filter whose quadratic penalty gives way to the data just where the scene rises out of the noise."""

    def __init__(self, exposure: Exposure, camera: Camera, spectrum: Spectrum) -> None:
        self.grid = grid = PeriodicGrid(exposure.values.shape, exposure.psf, exposure.centre, np.float32, 1)
        self.exposure, self.camera = exposure, camera
        self.weight = spectrum.at_the_limit(
            spectrum.passed / response(spectrum.laplacian) * spectrum.noise / spectrum.signal
        )
        self.weight = min(max(self.weight, 1e-9), 1e9)
        passed = np.abs(grid.transfer) ** 2
        held = self.weight * response(laplacian(grid.shape, exposure.axis_weights))
        self.limit = (np.sqrt(passed * held) / (passed + held) / grid.size).astype(np.float32)
        """It passes the frequencies at which the data and the penalty are about as strong."""
        above = np.maximum(exposure.light() - camera.floor, 0) / (camera.photon * camera.unit)
        bends = grid.filtered(grid.extended(np.sqrt(above + 3 / 8)), self.limit)[grid.inside]
        sizes = np.sqrt(ndimage.uniform_filter(bends**2, 3).clip(0) / self.weight)
        self.bending = float(sizes[exposure.usable].mean()) + 1e-9
        """The mean of what the penalty measures, in the filter's own result."""

    def smooth(self) -> float:
        """The Hessian penalty is as stiff as a quadratic one of weight β / bending."""
        return float(np.clip(_FACTOR * (self.weight * self.bending) ** _POWER, *_RANGE))

    def leftover(self, residual: Array, weights: Array) -> float:
        """A residual's power at the limit, over that of white noise of variance 1."""
        grid = self.grid
        padded = np.zeros(grid.shape, np.float32)
        padded[grid.inside] = residual
        impulse = np.zeros(grid.shape, np.float32)
        impulse.flat[0] = 1
        power = grid.filtered(padded, self.limit)[grid.inside] ** 2
        weights = weights * self.exposure.usable
        return float(np.average(power, weights=weights) / ((grid.filtered(impulse, self.limit) ** 2).sum() + 1e-30))

    def corrected(self, scene: Array, residual: Array, predicted: Array) -> float:
        """From a trial at `smooth`. Detail that is left in its residual, or much sharpening, calls for a smaller β."""
        usable = self.exposure.usable
        gain = (scene[usable].var() + 1e-30) / (self.exposure.light()[usable].var() + 1e-30)
        leftover = min(max(self.leftover(residual, predicted), 1e-3), _MOST_LEFTOVER)
        factor = math.exp(np.dot(_CORRECTION, [1, *np.log([self.bending, leftover, max(gain, 1.0)])]))
        return self.smooth() * min(max(factor, 1 / _MOST_CORRECTION), _MOST_CORRECTION)
