"""The exact parallel-beam projector and its adjoint, as an operator for the engine. It stores no matrix."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from mpibreg.arrays import Array, Vector
from mpibreg.methods.base import Spectrum
from mpibreg.threads import Threads
from mpibreg.tomography.beam import ParallelBeam
from mpibreg.tomography.projector_loops import VIEWS, interleave, project
from mpibreg.tomography.shear import ShearProjector

_LANES = (1, 4, 8, 16)  # more than a cache line of slices gains nothing
_BAND = 16  # lines that a thread back-projects at a time
_MEAN_SQUARE = 0.7  # of a pixel's two parts in a view, added up
_AS_ENTRIES = 0.3  # what a voxel in one view costs, in entries of a stored matrix


class Projector:
    """x is (slice, row, column), and the rows are (view, slice, bin)."""

    def __init__(self, beam: ParallelBeam, slices: int, threads: Threads, dtype: Any = np.float32) -> None:
        self.beam, self.slices, self.threads, self.dtype = beam, slices, threads, dtype
        self.sinogram, self.volume = (beam.angles.size, slices, beam.bins), (slices, beam.side, beam.side)
        self.shape = (math.prod(self.sinogram), math.prod(self.volume))
        self.row_group, self.group_keys = slices * beam.bins, beam.angles % np.pi
        self.lanes = (0,) * next((count for count in _LANES if count >= slices), _LANES[-1])
        # The detector is padded until every pixel falls on it, and the views until they make whole groups.
        self.reach = math.ceil(beam.radius + 2 - min(beam.center, beam.bins - 1 - beam.center))
        angles, middle = np.resize(beam.angles, -(-beam.angles.size // VIEWS) * VIEWS), (beam.side - 1) / 2
        cos, sin = np.cos(angles), np.sin(angles)
        origin = self.reach + beam.center - middle * (cos - sin)
        self.views = np.stack([cos, -sin, origin, 1 / np.maximum(np.abs(cos), np.abs(sin))], axis=1)
        disc = beam.disc()
        self.spans = np.stack([disc.argmax(axis=1), disc.argmax(axis=1) + disc.sum(axis=1)], axis=1)

    def matvec(self, x: Vector) -> Vector:
        return self._across(True, x.reshape(self.volume), np.empty(self.sinogram)).ravel()

    def rmatvec(self, y: Vector) -> Vector:
        return self._across(False, np.empty(self.volume), y.reshape(self.sinogram)).ravel()

    def rows(self, indices: Array) -> "Projector":
        return type(self)(
            self.beam.views(indices[:: self.row_group] // self.row_group), self.slices, self.threads, self.dtype
        )

    def squares(self, weights: Vector) -> Vector:
        """A smooth estimate."""
        return _MEAN_SQUARE * self.rmatvec(weights)

    def entries(self) -> int:
        return int(_AS_ENTRIES * self.shape[1] * self.sinogram[0])

    def _across(self, forward: bool, volume: Array, sinogram: Array) -> Array:
        """Fill one from the other, a group of slices at a time, in units that single precision can hold."""
        width, side, lanes = sinogram.shape[2], self.beam.side, self.lanes
        given, length = np.ascontiguousarray(volume if forward else sinogram, float), self.beam.bins + 2 * self.reach
        unit, offset = _largest(given), (length - width) // 2
        groups = range(0, self.slices, len(lanes))
        pixels, bins = (
            [_aligned_zeros((*shape, len(lanes)), self.dtype) for _ in groups]
            for shape in ((side, side), (len(self.views), length))
        )

        def carry(inward: bool, plain: Array, axis: int, laned: list[Array]) -> None:
            place, factor = offset * axis, 1 / unit if inward else unit
            self._each(lambda i: interleave(inward, plain, axis, groups[i], laned[i], place, factor), len(groups))

        def some_views(item: int) -> None:
            i, first = divmod(item * VIEWS, len(self.views))
            part = slice(first, first + VIEWS)
            project(True, pixels[i], bins[i][part], self.views[part], self.spans, 0, lanes)

        def some_lines(item: int) -> None:
            i, top = divmod(item * _BAND, -(-side // _BAND) * _BAND)
            project(False, pixels[i], bins[i], self.views, self.spans[top : top + _BAND], top, lanes)

        if forward:
            carry(True, given, 0, pixels)
            self._each(some_views, len(groups) * len(self.views) // VIEWS)
            carry(False, sinogram, 1, bins)
            return sinogram
        carry(True, given, 1, bins)
        self._each(some_lines, len(groups) * -(-side // _BAND))
        carry(False, volume, 0, pixels)
        return volume

    def _each(self, work: Callable[[int], None], count: int) -> None:
        self.threads.map(work, range(count))


class ShearedProjector(Projector):
    """The same operator to within a part in a thousand, by the shear projector. It is much quicker on few slices."""

    @cached_property
    def shear(self) -> ShearProjector:
        return ShearProjector(self.beam, self.threads)

    def _across(self, forward: bool, volume: Array, sinogram: Array) -> Array:
        given, result = (volume, sinogram) if forward else (sinogram, volume)
        unit = _largest(given)
        single = np.divide(given, unit, out=np.empty(given.shape, np.float32), casting="same_kind")
        return np.multiply((self.shear.forward if forward else self.shear.back)(single), np.float64(unit), out=result)


def _largest(values: Array) -> float:
    return float(max(values.max(), -values.min())) or 1.0


def spectrum(beam: ParallelBeam, slices: int) -> Spectrum:
    """Two pixels a distance r apart share a bin in a part 1/(πr) of the views."""
    from scipy import fft

    size = fft.next_fast_len(beam.side, real=True)
    axis = np.minimum(np.arange(size), size - np.arange(size))
    kernel = 1 / (np.pi * _MEAN_SQUARE * np.maximum(np.hypot(axis, axis[:, None]), 0.5))
    kernel[0, 0] = 1.0
    bends = 1 - np.cos(2 * np.pi * axis / size)
    across = 1.0 if slices > 1 else 0.0  # the mean over the waves across the slices
    of_penalty = (bends[:, None] + bends[: size // 2 + 1] + across) / (2 + across)
    return Spectrum((beam.side,) * 2, (size, size), fft.rfft2(kernel).real, of_penalty)


def _aligned_zeros(shape: tuple[int, ...], dtype: Any) -> Array:
    """A vector that straddles two cache lines takes twice as long to store."""
    size, each = math.prod(shape), np.dtype(dtype).itemsize
    room = np.zeros(size + 64 // each, dtype)
    start = -room.ctypes.data % 64 // each
    return room[start : start + size].reshape(shape)
