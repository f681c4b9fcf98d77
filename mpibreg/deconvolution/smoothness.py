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
_MOST = 100.0  # of β, which only a frame of nothing but noise reaches
# The least β, and how it grows as a scene gets sparse and soft. These are fits to 88 scenes of a few objects on a sky.
_LEAST, _MOST_SPARSENESS, _SOFTNESS, _SOFTEST = 0.008, 4.0, 5.0, 0.4
_UNRESOLVED = 0.1  # the exponent under which the objects are points, which no β is too small for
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
        lit = ndimage.uniform_filter(exposure.light(), 5)[exposure.usable]
        where_lit = np.average(sizes[exposure.usable], weights=np.abs(lit - np.median(lit)) + 1e-30)
        sparseness = min(max(float(where_lit) / self.bending, 1.0), _MOST_SPARSENESS)
        sparseness = 1.0 if spectrum.exponent < _UNRESOLVED and spectrum.steepening < 0 else sparseness
        self.least = _LEAST * sparseness * math.exp(_SOFTNESS * min(max(spectrum.steepening, 0.0), _SOFTEST))
        """Of β. Empty sky lowers the mean bending, but the few objects on it need as much smoothing as ever."""

    def smooth(self, factor: float = 1.0) -> float:
        """The Hessian penalty is as stiff as a quadratic one of weight β / bending."""
        return float(np.clip(factor * _FACTOR * (self.weight * self.bending) ** _POWER, self.least, _MOST))

    @property
    def is_at_its_least(self) -> bool:
        """Whether no correction could change β, so that no trial is needed."""
        return self.smooth(_MOST_CORRECTION) <= self.least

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
        return self.smooth(min(max(factor, 1 / _MOST_CORRECTION), _MOST_CORRECTION))
