"""The projector for fans and cones, and its exact adjoint, with no stored matrix."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mpibreg.arrays import Array, Vector
from mpibreg.threads import Threads
from mpibreg.tomography.cone.bands import Bands
from mpibreg.tomography.cone.beam import ConeBeam
from mpibreg.tomography.cone.projector_loops import TILE_LINES, Layout, empty_views, layout, project, transpose

_TALLEST = 256  # rows that are projected together; with more, a tile of voxels leaves the second cache
_MEAN_SQUARE = 0.47  # of a voxel's parts of the pixels in one view, added up
_AS_ENTRIES = 0.4  # what a voxel in one view costs, in entries of a stored matrix


class Stretch(NamedTuple):
    """Neighbouring bands, of which the same views are wanted."""

    bands: range
    views: Array
    start: int  # among the operator's rows


class ConeProjector:
    """x is (slice, row, column). The rows are ordered as `Bands` says, and those that pad the last band are empty."""

    dtype = np.dtype(np.float32)

    def __init__(self, beam: ConeBeam, threads: Threads, groups: Array | None = None) -> None:
        """Of only some `groups` of rows, if those are given."""
        self.beam, self.threads, self.bands = beam, threads, Bands(beam.angles.size, beam.rows, beam.bins)
        self.groups = np.arange(self.bands.count * beam.angles.size) if groups is None else groups
        self.slices = range(beam.shape[0])
        self.row_group, self.plane = self.bands.group, beam.side**2
        self.shape = (self.groups.size * self.row_group, len(self.slices) * self.plane)
        self.skipped = (0, 0)
        """Columns at each end of those slices that this operator does not have."""

    @property
    def group_keys(self) -> Vector:
        return self.beam.angles[self.groups % self.beam.angles.size] % (2 * np.pi)

    def rows(self, indices: Array) -> "ConeProjector":
        return self._of(self.groups[indices[:: self.row_group] // self.row_group])

    def column_range(self) -> tuple[int, int]:
        seen = [self._seen(stretch) for stretch in self.stretches]
        return min(each.start for each in seen) * self.plane, max(each.stop for each in seen) * self.plane

    def columns(self, start: int, stop: int) -> "ConeProjector":
        some = self._of(self.groups)
        some.slices = self.slices[start // self.plane : -(-stop // self.plane)]
        some.shape, some.skipped = (self.shape[0], stop - start), (start % self.plane, -stop % self.plane)
        return some

    def entries(self) -> int:
        return int(_AS_ENTRIES * self.groups.size * self.bands.height * self.plane)

    def squares(self, weights: Vector) -> Vector:
        """A smooth estimate."""
        squares = self.rmatvec(weights)
        squares *= math.sqrt(_MEAN_SQUARE) if self.beam.fans else _MEAN_SQUARE
        return squares

    def matvec(self, x: Vector) -> Vector:
        x = np.ascontiguousarray(np.pad(x, self.skipped) if any(self.skipped) else x, _precision(x))
        volume, y = x.reshape(-1, self.beam.side, self.beam.side), np.zeros(self.shape[0], x.dtype)
        for stretch in self.stretches:
            self._forward(volume, stretch, y)
        return y

    def rmatvec(self, y: Vector) -> Vector:
        y = np.ascontiguousarray(y, _precision(y))
        volume = np.zeros((len(self.slices), self.beam.side, self.beam.side), y.dtype)
        for stretch in self.stretches:
            self._back(volume, stretch, y)
        return volume.ravel()[self.skipped[0] : volume.size - self.skipped[1]]

    @cached_property
    def stretches(self) -> list[Stretch]:
        found: list[Stretch] = []
        bands, views = np.divmod(self.groups, self.beam.angles.size)
        numbers, starts = np.unique(bands, return_index=True)
        for band, start, own in zip(numbers.tolist(), starts.tolist(), np.split(views, starts[1:])):
            last = found[-1] if found else None
            follows = last and last.bands.stop == band and len(last.bands) * self.bands.height < _TALLEST
            if last and follows and np.array_equal(last.views, own):
                found[-1] = last._replace(bands=range(last.bands.start, band + 1))
            else:
                found.append(Stretch(range(band, band + 1), own, start * self.row_group))
        return found

    def _of(self, groups: Array) -> "ConeProjector":
        return ConeProjector(self.beam, self.threads, groups)

    def _forward(self, volume: Array, stretch: Stretch, y: Vector) -> None:
        """Threads take views, so that no two add to one pixel."""
        seen, disc, tops = self._seen(stretch), self.beam.unknowns, np.arange(0, self.beam.side, TILE_LINES)
        angles, at = self.beam.angles[stretch.views], self._layout(stretch, True)

        def some_views(part: slice) -> None:
            views = self._empty_views(stretch, part.stop - part.start)
            project(True, volume[seen.start : seen.stop], views, angles[part], disc, tops, at)
            for plain, factors, first in self._parts(stretch, y):
                transpose(False, plain[part], factors, views, first)

        if seen:
            self.threads.map(some_views, self._split(angles.size))

    def _back(self, volume: Array, stretch: Stretch, y: Vector) -> None:
        """Threads take lines of the volume, so that no two add to one voxel."""
        seen, disc, angles = self._seen(stretch), self.beam.unknowns, self.beam.angles[stretch.views]
        views, at = self._empty_views(stretch, angles.size), self._layout(stretch, False)

        def some_views(part: slice) -> None:
            for plain, factors, first in self._parts(stretch, y):
                transpose(True, plain[part], factors, views[part], first)

        def some_lines(top: int) -> None:
            project(False, volume[seen.start : seen.stop], views, angles, disc, np.array([top]), at)

        if seen:
            self.threads.map(some_views, self._split(angles.size))
            self.threads.map(some_lines, range(0, self.beam.side, TILE_LINES))

    def _split(self, views: int) -> list[slice]:
        ends = np.unique(np.linspace(0, views, self.threads.count + 1).astype(int)).tolist()
        return [slice(*pair) for pair in zip(ends, ends[1:])]

    def _seen(self, stretch: Stretch) -> range:
        """The slices that its rays cross, counted among this operator's."""
        seen, offset = self.beam.slices_seen(self.bands.rows_of(stretch.bands)), self.beam.beyond[0] - self.slices.start
        return range(*np.clip([seen.start + offset, seen.stop + offset], 0, len(self.slices)).tolist())

    def _layout(self, stretch: Stretch, forward: bool) -> Layout:
        first_slice = self.slices.start + self._seen(stretch).start - self.beam.beyond[0]
        return layout(self.beam, self.bands.rows_of(stretch.bands).start, first_slice, forward)

    def _empty_views(self, stretch: Stretch, count: int) -> Array:
        return empty_views(count, len(self.bands.rows_of(stretch.bands)), self.beam.bins)

    def _parts(self, stretch: Stretch, y: Vector) -> Iterator[tuple[Array, Array, int]]:
        """For each band: its part of y as (view, row, bin), its rays' obliquity, and its first row in the stretch."""
        for i, plain in enumerate(self._by_band(stretch, y)):
            yield plain, self.beam.obliquity(self.bands.rows_of(stretch.bands[i : i + 1])), i * self.bands.height

    def _by_band(self, stretch: Stretch, y: Vector) -> Array:
        shape = (len(stretch.bands), stretch.views.size, self.bands.height, self.beam.bins)
        return y[stretch.start : stretch.start + math.prod(shape)].reshape(shape)


class OneBand:
    """The projector of a detector with few rows, as `fit` takes it."""

    def __init__(self, beam: ConeBeam, threads: Threads) -> None:
        self.beam, self.threads, self.angles = beam, threads, beam.angles

    def forward(self, volume: Array, views: Array) -> Array:
        projected = ConeProjector(self.beam, self.threads, views).matvec(volume.ravel())
        return projected.reshape(views.size, self.beam.rows, self.beam.bins)

    def back(self, sinogram: Array, views: Array) -> Array:
        return ConeProjector(self.beam, self.threads, views).rmatvec(sinogram.ravel()).reshape(self.beam.shape)


def _precision(values: Array) -> type:
    """The loops work in single precision, and answer in the precision that they were asked in."""
    return np.float32 if values.dtype == np.float32 else np.float64
