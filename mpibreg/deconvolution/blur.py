"""Convolution with a point-spread function, as the rows of one strip of the image."""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np

from mpibreg.arrays import Array, Vector
from mpibreg.deconvolution import fourier
from mpibreg.model.losses import CountLoss, Loss
from mpibreg.operators.block import Block
from mpibreg.threads import Threads

_PIXELS_FOR_A_THREAD = 30_000
_NOISE = {np.float64: 1e-15, np.float32: 1e-7}  # of the largest value: what an FFT returns, of either sign, for zero


class Blur(Block):
    """Some pixels of the blurred image, by their ascending numbers in it.

    With an open border x is larger than the image by the PSF less one, and this is `scipy.signal.convolve(x, psf,
    "valid")`. Otherwise x is as large, with zeros around it, and it is "same". Each thread takes a band of lines, which
    is quicker than threads inside one FFT. With `single`, gradients take their FFTs in single precision.
    """

    def __init__(
        self,
        psf: Array,
        image: tuple[int, ...],
        rows: Array,
        is_open: bool = False,
        threads: int = 1,
        single: bool = False,
    ):
        self.psf, self.image, self.rows, self.is_open, self.single = psf, image, rows, is_open, single
        self.grid = tuple(size + (width - 1) * is_open for size, width in zip(image, psf.shape))
        self.shape, line = (rows.size, math.prod(self.grid)), math.prod(image[1:])
        first, last = int(rows[0]) // line, int(rows[-1]) // line + 1
        count = max(1, min(threads, rows.size // _PIXELS_FOR_A_THREAD, (last - first) // (2 * psf.shape[0])))
        self.threads, self.fft_threads = Threads(count), threads // count if rows.size > _PIXELS_FOR_A_THREAD else 1
        cuts = np.linspace(first, last, count + 1).astype(int).tolist()
        self.bands = [_Band(self, *lines) for lines in pairwise(cuts)]
        self.bands = [band for band in self.bands if band.rows.stop > band.rows.start]

    def matvec(self, x: Vector) -> Vector:
        return np.concatenate(self.threads.map(lambda band: band.blur(x, np.float64), self.bands))

    def rmatvec(self, y: Vector) -> Vector:
        return self._gathered(self.threads.map(lambda band: band.spread(y[band.rows], np.float64), self.bands))

    def evaluate(self, loss: Loss, x: Vector, b: Vector, r: Vector) -> tuple[float, Vector]:
        dtype = np.float32 if self.single else np.float64

        def work(band: _Band) -> tuple[float, Array]:
            z = band.blur(x, dtype)
            z += r[band.rows]
            if isinstance(loss, CountLoss):
                np.maximum(z, _NOISE[dtype] * z.max(), out=z)
            return loss.value(z, b[band.rows]), band.spread(loss.slope(z, b[band.rows]), dtype)

        values, parts = zip(*self.threads.map(work, self.bands))
        return sum(values), self._gathered(parts)

    def live_rows(self, support: Array | None) -> Array:
        if not self.is_open or support is not None:
            return super().live_rows(support)
        self.row_sums = np.broadcast_to(self.psf.sum(), self.shape[0])
        return np.ones(self.shape[0], bool)

    def picked(self, rows: Array) -> Block:
        threads = self.threads.count * self.fft_threads
        return Blur(self.psf, self.image, self.rows[rows], self.is_open, threads, self.single)

    def _gathered(self, parts: Any) -> Vector:
        x = np.zeros(self.grid)
        for band, part in zip(self.bands, parts):
            x[band.source] += part
        return x.ravel()


class _Band:
    """Pixel i of the image is Σ psf[k]·x[i + origin − k]."""

    def __init__(self, blur: Blur, first: int, last: int) -> None:
        psf, grid, line = blur.psf, blur.grid, math.prod(blur.image[1:])
        origin = [width - 1 if blur.is_open else (width - 1) // 2 for width in psf.shape]
        self.psf, self.grid, self.threads, self.shape = psf, grid, blur.fft_threads, (last - first, *blur.image[1:])
        self.source = slice(max(0, first + origin[0] - psf.shape[0] + 1), min(grid[0], last + origin[0]))
        origin[0] += first - self.source.start
        read = (self.source.stop - self.source.start, *grid[1:])
        # What wraps round must land outside the part that is kept.
        least = (max(n, k, n + k - 1 - at, at + kept) for n, k, at, kept in zip(read, psf.shape, origin, self.shape))
        self.padded = tuple(map(fourier.quick_length, least))
        self.input, self.output = tuple(map(slice, read)), tuple(slice(at, at + n) for at, n in zip(origin, self.shape))
        self.rows = slice(*np.searchsorted(blur.rows, [first * line, last * line]).tolist())
        whole = self.rows.stop - self.rows.start == math.prod(self.shape)
        self.picks = None if whole else blur.rows[self.rows] - first * line
        self.spectra: dict[type, Array] = {}

    def blur(self, x: Vector, dtype: type) -> Vector:
        lines = self._convolve(x.reshape(self.grid)[self.source], self.input, dtype, np.multiply)[self.output]
        return (
            lines.astype(float, order="C").ravel()
            if self.picks is None
            else lines.ravel().take(self.picks).astype(float, copy=False)
        )

    def spread(self, y: Vector, dtype: type) -> Array:
        """The adjoint, on the lines in `source`."""
        if self.picks is not None:
            picked, y = y, np.zeros(math.prod(self.shape), dtype)
            y[self.picks] = picked
        return self._convolve(y.reshape(self.shape), self.output, dtype, _times_conjugate)[self.input]

    def _convolve(self, values: Array, place: tuple[slice, ...], dtype: type, multiply: Callable[..., Any]) -> Array:
        if dtype not in self.spectra:
            kernel: Array = np.zeros(self.padded, dtype)
            kernel[tuple(map(slice, self.psf.shape))] = self.psf / kernel.size
            self.spectra = {dtype: fourier.forward(kernel, self.threads)}  # one at a time: set-up alone needs the other
        padded: Array = np.zeros(self.padded, dtype)
        padded[place] = values
        transform = fourier.forward(padded, self.threads)
        del padded
        multiply(transform, self.spectra[dtype], transform)
        return fourier.backward(transform, self.padded, self.threads)


def _times_conjugate(transform: Array, spectrum: Array, out: Array) -> None:
    """With no copy of the spectrum."""
    np.conjugate(np.multiply(np.conjugate(transform, out), spectrum, out), out)
