"""Convolution with a point-spread function, as an operator on one strip of the image."""

import math

import numpy as np
from scipy import fft

from mpibreg.arrays import Array, Vector


class Blur:
    """Some lines of the blurred image, which has the size of x. Outside the image, x is zero.

    This is `scipy.signal.convolve(x, psf, mode="same")[lines]`.
    """

    def __init__(self, psf: Array, image: tuple[int, ...], lines: slice, threads: int = 1) -> None:
        self.image, self.threads = image, threads
        centre = [(size - 1) // 2 for size in psf.shape]
        reach = psf.shape[0] // 2
        self.source = slice(max(0, lines.start - reach), min(image[0], lines.stop + reach))
        self.strip = (lines.stop - lines.start, *image[1:])
        self.halo = (self.source.stop - self.source.start, *image[1:])
        self.shape = (math.prod(self.strip), math.prod(image))
        # Half a PSF of zeros is enough, because what wraps round lands outside the part that is kept.
        self.padded = [fft.next_fast_len(max(n + k // 2, k), real=True) for n, k in zip(self.halo, psf.shape)]
        kernel = np.zeros(self.padded)
        kernel[tuple(map(slice, psf.shape))] = psf
        self.spectrum = fft.rfftn(np.roll(kernel, [-c for c in centre], range(psf.ndim)))
        self.mirrored = self.spectrum.conj()
        first = lines.start - self.source.start
        self.output = (slice(first, first + self.strip[0]), *map(slice, image[1:]))
        self.input = tuple(map(slice, self.halo))

    def matvec(self, x: Vector) -> Vector:
        return self._convolve(x.reshape(self.image)[self.source], self.input, self.spectrum)[self.output].ravel()

    def rmatvec(self, y: Vector) -> Vector:
        x = np.zeros(self.image)
        x[self.source] = self._convolve(y.reshape(self.strip), self.output, self.mirrored)[self.input]
        return x.ravel()

    def _convolve(self, values: Array, place: tuple[slice, ...], spectrum: Array) -> Array:
        canvas = np.zeros(self.padded)
        canvas[place] = values
        transform = fft.rfftn(canvas, workers=self.threads)
        transform *= spectrum
        return fft.irfftn(transform, self.padded, overwrite_x=True, workers=self.threads)
