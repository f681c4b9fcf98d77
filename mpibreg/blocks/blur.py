"""Convolution with a point-spread function, as an operator on one strip of the image."""

import math
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

import numpy as np
from scipy import fft

from mpibreg.arrays import Array, Vector

_PIXELS_FOR_A_THREAD = 30_000


class Blur:
    """Some lines of the blurred image, which has the size of x. Outside the image, x is zero.

    This is `scipy.signal.convolve(x, psf, mode="same")[lines]`. Each thread takes a band of the lines,
    which is quicker than threads inside one FFT.
    """

    def __init__(self, psf: Array, image: tuple[int, ...], lines: slice, threads: int = 1) -> None:
        self.image, self.strip = image, (lines.stop - lines.start, *image[1:])
        self.shape = (math.prod(self.strip), math.prod(image))
        count = max(1, min(threads, self.shape[0] // _PIXELS_FOR_A_THREAD, self.strip[0] // psf.shape[0]))
        cuts = np.linspace(lines.start, lines.stop, count + 1).astype(int).tolist()
        self.bands = [_Band(psf, image, slice(start, stop)) for start, stop in pairwise(cuts)]
        self.cuts = [cut - lines.start for cut in cuts[1:-1]]
        self.map = ThreadPoolExecutor(count).map if count > 1 else map

    def matvec(self, x: Vector) -> Vector:
        return np.concatenate(list(self.map(lambda band: band.blur(x.reshape(self.image)), self.bands))).ravel()

    def rmatvec(self, y: Vector) -> Vector:
        x = np.zeros(self.image)
        for band, part in zip(
            self.bands, self.map(_Band.spread, self.bands, np.split(y.reshape(self.strip), self.cuts))
        ):
            x[band.source] += part
        return x.ravel()


class _Band:
    def __init__(self, psf: Array, image: tuple[int, ...], lines: slice) -> None:
        reach = psf.shape[0] // 2
        self.source = slice(max(0, lines.start - reach), min(image[0], lines.stop + reach))
        halo = (self.source.stop - self.source.start, *image[1:])
        # Half a PSF of zeros is enough, because what wraps round lands outside the part that is kept.
        self.padded = [fft.next_fast_len(max(n + k // 2, k), real=True) for n, k in zip(halo, psf.shape)]
        kernel = np.zeros(self.padded)
        kernel[tuple(map(slice, psf.shape))] = psf
        self.spectrum = fft.rfftn(np.roll(kernel, [-((size - 1) // 2) for size in psf.shape], range(psf.ndim)))
        self.mirrored = self.spectrum.conj()
        self.input = tuple(map(slice, halo))
        self.output = (slice(lines.start - self.source.start, lines.stop - self.source.start), *self.input[1:])

    def blur(self, image: Array) -> Array:
        return self._convolve(image[self.source], self.input, self.spectrum)[self.output]

    def spread(self, lines: Array) -> Array:
        """The adjoint, on the lines in `source`."""
        return self._convolve(lines, self.output, self.mirrored)[self.input]

    def _convolve(self, values: Array, place: tuple[slice, ...], spectrum: Array) -> Array:
        canvas = np.zeros(self.padded)
        canvas[place] = values
        transform = fft.rfftn(canvas)
        transform *= spectrum
        return fft.irfftn(transform, self.padded, overwrite_x=True)
