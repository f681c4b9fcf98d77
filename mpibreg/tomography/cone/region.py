"""The part of a scan that the wanted slices depend on: its rows of the detector, and its grid of unknowns."""

import functools
import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from mpibreg.arrays import Array, Vector
from mpibreg.model.grid import Grid
from mpibreg.threads import Threads
from mpibreg.tomography.calibration import Calibration
from mpibreg.tomography.cone.bands import Bands
from mpibreg.tomography.cone.beam import ConeBeam
from mpibreg.tomography.cone.calibration import ConeCalibration
from mpibreg.tomography.corrections.steps import Tally
from mpibreg.tomography.seams import is_loose
from mpibreg.tomography.sinograms import Sinograms, stacked
from mpibreg.tomography.volume import Volume, on_the_grid

if TYPE_CHECKING:
    from mpibreg.tomography.cone.projector import ConeProjector
    from mpibreg.tomography.shear import ShearProjector

START_SOFTNESS = 0.7
"""Bins: the blur of the start, which takes out most of the noise that smoothing will."""
_KEPT_BYTES = 1 << 28  # of corrected rows, so that a small scan is corrected only once
_VOXELS_AT_A_TIME, _FEWEST_SLICES = 1 << 24, 32  # of FDK. Thin slabs would filter the same rows again and again


@dataclass(frozen=True)
class RoundGrid(Grid):
    """The corners of its frame, which lie beyond the field of view, are shown as zero."""

    radius: float = math.inf

    def part(self, columns: slice) -> Grid:
        return RoundGrid(**vars(super().part(columns)), radius=self.radius)

    def frame_of(self, x: Vector) -> Vector:
        return (x.reshape(self.shape)[self._inside()] * self._in_view()).ravel()

    def _in_view(self) -> Array:
        axis = np.arange(self.frame[-1]) - (self.frame[-1] - 1) / 2
        return np.hypot(axis, axis[:, None]) <= self.radius


class Region:
    """Rows and slices are numbered from the first row that is used, so the grid's first slices may be negative."""

    def __init__(self, volume: Volume, found: Calibration) -> None:
        self.volume, self.found, self.scan = volume, found, volume.scan
        whole, wanted = whole_beam(volume, found), volume.scan.slices
        self.margin = whole.margin
        if volume.options.quick:
            whole = replace(whole, margin=min(whole.margin, 0.0))
        used = whole.rows_on_the_detector(wanted)
        seen, tall = whole.slices_seen(used), found.tall if isinstance(found, ConeCalibration) else (False, False)
        # An object that stays within the rows in every view lies within their slices.
        first = seen.start if tall[0] else max(seen.start, 0)
        last = seen.stop if tall[1] else min(seen.stop, whole.rows)
        beyond = (used.start - min(first, wanted.start), max(last, wanted.stop) - used.stop)
        self.beam = replace(whole, rows=len(used), middle=whole.middle - used.start, beyond=beyond)
        self.first_row, self.bands = used.start, Bands(whole.angles.size, len(used), whole.bins)
        self.slices = range(-beyond[0], len(used) + beyond[1])
        self.wanted = range(wanted.start - used.start, wanted.stop - used.start)
        around = (self.beam.side - self.beam.frame_side) // 2
        ends = (self.wanted.start - self.slices.start, self.slices.stop - self.wanted.stop)
        frame = (len(wanted), self.beam.frame_side, self.beam.frame_side)
        self.grid = Grid(frame, (ends, (around, around), (around, around)))
        if self.beam.radius > self.beam.field_of_view:
            self.grid = RoundGrid(frame, self.grid.margins, in_margined=True, radius=self.beam.field_of_view)
        self.tallies: dict[int, Tally] = {}
        """Of the bands that this process has read."""
        self.band = functools.lru_cache(max(1, _KEPT_BYTES // (8 * whole.angles.size * self.bands.group)))(self._band)

    def _band(self, number: int) -> Sinograms:
        rows = self.bands.rows_of(range(number, number + 1))
        data, self.tallies[number] = self.volume.corrected(
            self.found, self.first_row + rows.start, self.first_row + rows.stop
        )
        return data

    def projector(self, threads: Threads, groups: Array | None = None) -> "ConeProjector":
        from mpibreg.tomography.cone.parallel import ParallelBands
        from mpibreg.tomography.cone.projector import ConeProjector

        shear = shear_for(self.volume, self.found, threads)
        return ParallelBands(self.beam, shear, groups) if shear else ConeProjector(self.beam, threads, groups)

    def tally(self) -> Tally:
        """Nothing, if this process has not corrected every row, as when it resumes a run."""
        return sum(self.tallies.values(), Tally()) if len(self.tallies) == self.bands.count else Tally()

    def read(self, rows: range) -> Sinograms:
        height = self.bands.height
        numbers = range(rows.start // height, -(-rows.stop // height))
        return stacked(
            [self.band(i).rows(slice(max(rows.start - i * height, 0), rows.stop - i * height)) for i in numbers]
        )

    def given(self, role: str, slices: range) -> Array:
        """The user's support or x0 in these slices of the grid."""
        numbers = np.clip(np.array(slices) + self.first_row, 0, self.scan.rows - 1)
        return on_the_grid(self.scan.planes(role, numbers[0], numbers[-1] + 1), self.beam.side)[numbers - numbers[0]]

    def support(self, slices: range) -> Array:
        support = np.broadcast_to(self.beam.unknowns, (len(slices), self.beam.side, self.beam.side))
        return support & (self.given("support", slices) != 0) if "support" in self.scan.others else support

    def framed(self, planes: Array) -> Array:
        """What the user gets of some slices of the grid."""
        frame = (len(planes), *self.grid.frame[1:])
        return (
            replace(self.grid, frame=frame, margins=((0, 0), *self.grid.margins[1:]))
            .frame_of(planes.ravel())
            .reshape(frame)
        )

    @property
    def thickness(self) -> int:
        return max(_VOXELS_AT_A_TIME // self.beam.side**2, _FEWEST_SLICES)

    def quickly(self, slices: range, threads: Threads, softness: float = 0.0) -> Array:
        """These slices by FDK."""
        from mpibreg.tomography.cone.fdk import fdk

        shear = shear_for(self.volume, self.found, threads)
        x = np.empty((len(slices), self.beam.side, self.beam.side), np.float32)
        for at in range(0, len(slices), self.thickness):
            some = slices[at : at + self.thickness]
            views = self.read(self.beam.rows_on_the_detector(some)).filled()
            if shear:
                planes = shear.filtered_back_projection(views, softness)
            else:
                planes = fdk(self.beam, views, some, threads, softness, self.margin)
            x[at : at + len(some)] = planes * self.support(some)
        return np.maximum(x, 0, out=x) if self.volume.options.nonnegative else x


def whole_beam(volume: Volume, found: Calibration) -> ConeBeam:
    if isinstance(found, ConeCalibration):
        return found.cone(volume.scan)
    scan, parallel = volume.scan, found.beam(volume.scan)
    place = (math.inf, parallel.center, 0.0)
    return ConeBeam(scan.angles, scan.rows, scan.bins, *place, parallel.margin, fans=True, wide=parallel.wide)


def shear_for(volume: Volume, found: Calibration, threads: Threads) -> "ShearProjector | None":
    """If the beam is parallel, and --tol allows its small errors."""
    from mpibreg.tomography.shear import ShearProjector

    if isinstance(found, ConeCalibration) or not is_loose(volume.whole):
        return None
    return ShearProjector(found.beam(volume.scan), threads)
