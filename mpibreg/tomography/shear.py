"""The quick parallel-beam projector, in single precision. It is as quick on one slice as on many.

In one view, every line of the image falls on the detector with the same spacing, and differs from the next only by a
shift. Split that shift into whole pixels and a fraction, its *phase*. Lines with nearly the same phase are added up as
they lie in memory, each moved by its whole pixels, into one *table*. Only the few tables are then shared out among the
bins, by the rule of `Projector`. So nearly all of the work is the adding of contiguous runs, which any processor does
with its widest instructions. Views that look along the lines take the columns as their lines.

The price is that a line is misplaced by up to a sixteenth of a pixel, with a mean of zero. The adjoint is exact.
"""

import math
from itertools import pairwise

import numpy as np

from mpibreg.arrays import Array
from mpibreg.threads import Threads
from mpibreg.tomography import ramp
from mpibreg.tomography.beam import ParallelBeam
from mpibreg.tomography.shear_loops import BAND, GAP, RUN, Plan, project

_PHASES = 8
_EXACT_UP_TO = 48  # lines. So few cost little, and have too few errors to cancel, so each gets a phase of its own
_ALIGNED = 8  # entries of a table, at multiples of which its runs begin
_GROUP = 32  # views whose tables are held at one time
_ITEMS = 2  # for each thread, so that a slow one can take fewer


class ShearProjector:
    """A volume is (slice, row, column), and a sinogram is (view, slice, bin). `views` picks some by their numbers."""

    def __init__(self, beam: ParallelBeam, threads: Threads) -> None:
        self.beam, self.angles, self.threads = beam, beam.angles, threads
        self.turned = np.abs(np.sin(beam.angles)) > np.abs(np.cos(beam.angles))
        """For each view, whether it takes the columns as its lines."""
        self.plan = _plan(beam, self.turned)

    def forward(self, volume: Array, views: Array | None = None) -> Array:
        views = np.arange(self.angles.size) if views is None else views
        volume = np.ascontiguousarray(volume, np.float32)
        sinogram = np.empty((len(views), len(volume), self.beam.bins), np.float32)
        groups = self._groups(views, min(_GROUP, -(-len(views) * len(volume) // self.threads.count)))

        def work(item: tuple[tuple[Array, Array, bool], tuple[int, int]]) -> None:
            project(True, volume, sinogram, *item[0], (*item[1], 0, self.beam.side), self.plan)

        ranges = _ranges(len(volume), self._items())
        self.threads.map(work, [(group, slices) for slices in ranges for group in groups])
        return sinogram

    def back(self, sinogram: Array, views: Array | None = None) -> Array:
        """Views that are wider than the detector reach equally far beyond both of its ends."""
        views, side = np.arange(self.angles.size) if views is None else views, self.beam.side
        sinogram = np.ascontiguousarray(sinogram, np.float32)
        volume = np.zeros((sinogram.shape[1], side, side), np.float32)
        slices = _ranges(len(volume), self._items())
        # Each range of lines makes the tables again, so a slice is shared only by threads that would be idle.
        bands = _ranges(-(-side // BAND), -(-self.threads.count // len(slices)))
        boxes = [(*some, BAND * top, min(BAND * end, side)) for some in slices for top, end in bands]
        groups = self._groups(views, _GROUP)
        turns = [groups] if len(bands) == 1 else [[each for each in groups if each[2] == way] for way in (False, True)]
        for chosen in turns:  # a range of rows and a range of columns overlap

            def work(box: tuple[int, ...], chosen: list[tuple[Array, Array, bool]] = chosen) -> None:
                for group in chosen:
                    project(False, volume, sinogram, *group, box, self.plan)

            self.threads.map(work, boxes)
        return volume

    def filtered_back_projection(self, sinogram: Array, softness: float = 0.0) -> Array:
        """`softness` is the σ of a blur, in bins."""
        beam = self.beam
        reach = max(0, math.ceil(beam.radius + 2 - min(beam.center, beam.bins - 1 - beam.center)))
        return self.back(ramp.filtered(sinogram, beam, reach, self.threads.count, softness))

    def _items(self) -> int:
        return 1 if self.threads.count == 1 else _ITEMS * self.threads.count

    def _groups(self, views: Array, most: int) -> list[tuple[Array, Array, bool]]:
        """Views that take the same lines: where they are among `views`, their numbers, and which lines."""
        groups = []
        for way in (False, True):
            rows = np.flatnonzero(self.turned[views] == way)
            parts = (rows[first:last] for first, last in _ranges(rows.size, -(-rows.size // most)))
            groups += [(part, np.asarray(views, np.int64)[part], way) for part in parts]
        return groups


def _plan(beam: ParallelBeam, turned: Array) -> Plan:
    cos, sin, side, lines = np.cos(beam.angles), np.sin(beam.angles), beam.side, np.arange(beam.side)
    along, down, middle = np.where(turned, -sin, cos), np.where(turned, cos, -sin), (side - 1) / 2
    # A table reaches this far to each side of the axis: across the disc, and a run beyond it.
    half = np.ceil((beam.radius + 1) / np.abs(along)) + RUN + _ALIGNED
    length = _ALIGNED * math.ceil((2 * half.max() + 1) / _ALIGNED)
    reach = math.ceil(beam.radius + RUN + 2 * _ALIGNED - min(beam.center, beam.bins - 1 - beam.center))
    geometry = np.stack([along, reach + beam.center - along * half, 2 * half + 1], axis=1)
    widths = beam.disc().sum(axis=1)
    spans = np.stack([(side - widths) // 2, (side + widths) // 2], axis=1)

    places = (half - middle)[:, None] + (down / along)[:, None] * (lines - middle)
    shifts = np.floor(places).astype(np.int32)
    count, phases = _PHASES, np.minimum(((places - shifts) * _PHASES).astype(np.int32), _PHASES - 1)
    if side <= _EXACT_UP_TO:
        count, phases[:] = side, lines
    views, bands = np.arange(along.size)[:, None], -(-side // BAND)
    labels, size = (views * count + phases).ravel(), count * along.size
    offsets = np.bincount(labels, (places - shifts).ravel(), size) / np.maximum(np.bincount(labels, minlength=size), 1)

    labels = (lines // BAND * count + phases).astype(np.uint16)
    in_band = np.take_along_axis(lines % BAND * (side + GAP) + GAP - shifts, np.argsort(labels, kind="stable"), 1)
    labels, size = (views * bands * count + labels).ravel(), size * bands
    ends, low, high = np.cumsum(np.bincount(labels, minlength=size)), np.full(size, length), np.zeros(size, int)
    np.minimum.at(low, labels, (shifts + spans[:, 0]).ravel())
    np.maximum.at(high, labels, (shifts + spans[:, 1]).ravel())
    groups = np.stack([np.append(0, ends[:-1]), ends, low // _ALIGNED * _ALIGNED, high], axis=1)
    in_tables, in_band = phases * length + shifts, in_band.astype(np.int32).ravel()
    return Plan(geometry, offsets.reshape(-1, count), spans, in_tables, in_band, groups, length, beam.bins + 2 * reach)


def _ranges(size: int, most: int) -> list[tuple[int, int]]:
    count = min(size, most)
    return list(pairwise(size * i // max(count, 1) for i in range(count + 1)))
