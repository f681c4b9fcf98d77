"""The periodic grid on which a frame is restored: the frame in one corner, and a margin that joins its far sides."""

import math
from functools import reduce

import numpy as np

from mpibreg.arrays import Array
from mpibreg.deconvolution import fourier

_SLACK = 8  # pixels of margin that the camera does not see, in which one side of the scene can bend to meet the other
_ALWAYS_AFFORDABLE = 24  # pixels of margin


def padded_shape(frame: tuple[int, ...], psf: tuple[int, ...]) -> tuple[int, ...]:
    """Where the PSF is nearly as large as the frame, opposite sides share the far margin, which they hardly see."""
    margins = (
        min(width - 1 + _SLACK, max(width // 2, size // 2, _ALWAYS_AFFORDABLE)) for size, width in zip(frame, psf)
    )
    return tuple(fourier.quick_length(max(size + margin, width)) for size, margin, width in zip(frame, margins, psf))


def transfer(psf: Array, centre: tuple[int, ...], shape: tuple[int, ...], threads: int = 1) -> Array:
    """The PSF's real FFT on a periodic grid, round which it wraps if it is the larger."""
    kernel = np.zeros(shape, psf.dtype)
    places = np.ix_(*((np.arange(width) - at) % size for width, at, size in zip(psf.shape, centre, shape)))
    np.add.at(kernel, places, psf)
    return fourier.forward(kernel, threads)


def laplacian(shape: tuple[int, ...], axis_weights: tuple[float, ...]) -> Array:
    """Minus the eigenvalues of the Laplacian, which are about the squared frequencies, laid out as a real FFT is."""
    counts = (*shape[:-1], shape[-1] // 2 + 1)
    lines = (2 - 2 * np.cos(2 * np.pi * np.arange(count) / size) for count, size in zip(counts, shape))
    return reduce(np.add.outer, (weight * line for weight, line in zip(axis_weights, lines)))


class PeriodicGrid:
    def __init__(self, frame: tuple[int, ...], psf: Array, centre: tuple[int, ...], dtype: type, threads: int) -> None:
        self.shape, self.inside = padded_shape(frame, psf.shape), tuple(map(slice, frame))
        self.size, self.dtype, self.threads = math.prod(self.shape), dtype, threads
        self.transfer = transfer(psf.astype(dtype), centre, self.shape, threads)
        self._forward = self.transfer / self.size
        self._backward = self._forward.conj()

    def filtered(self, values: Array, response: Array) -> Array:
        """`response` includes the FFT's factor of 1 / size."""
        waves = fourier.forward(values.reshape(self.shape), self.threads)
        waves *= response
        return fourier.backward(waves, self.shape, self.threads)

    def blur(self, scene: Array) -> Array:
        """What the camera sees of a scene on the grid."""
        return self.filtered(scene, self._forward)[self.inside]

    def spread(self, image: Array) -> Array:
        """The adjoint of `blur`, flat."""
        padded: Array = np.zeros(self.shape, self.dtype)
        padded[self.inside] = image
        return self.filtered(padded, self._backward).ravel()

    def extended(self, image: Array) -> Array:
        """With a margin that fades from each edge to the opposite one."""
        for axis, size in enumerate(self.shape):
            along = np.linspace(0, 1, size - image.shape[axis] + 2)[1:-1].reshape(-1, *[1] * (image.ndim - axis - 1))
            along = along * along * (3 - 2 * along)
            margin = image.take([-1], axis) * (1 - along) + image.take([0], axis) * along
            image = np.concatenate([image, margin], axis, dtype=self.dtype)
        return image
