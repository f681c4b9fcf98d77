"""Where the rays of a fan or a cone go, and the grid of voxels that they cross."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mpibreg.arrays import Array, Vector
from mpibreg.tomography.beam import WIDEST_GAP, gaps

NEAREST = 0.75
"""No voxel lies further from the axis than this part of the source's distance."""
_FEW_GAPS = 2.5  # times the usual gap between views, up to which a scan with few of them still goes all the way round


@dataclass(frozen=True, eq=False)
class ConeBeam:
    """Lengths are in voxels, and a voxel is as large as the detector's pixel appears at the axis.

    With x to the right and y up, let t = x cos a + y sin a and d = y cos a − x sin a. A point lands at t·m from the
    bin `center` and at z·m from the row `middle`, where m = source / (source + d). On the axis, slice k meets row k.
    """

    angles: Vector  # radians
    rows: int
    bins: int
    source: float  # its distance from the axis
    center: float
    middle: float
    margin: float = 0.0  # voxels of unknowns beyond the field of view, for an object that is wider
    beyond: tuple[int, int] = (0, 0)  # slices of unknowns before the first row and after the last
    fans: bool = False
    """Each row is a fan that crosses only its own slice. With an infinite source, that is a parallel beam."""
    wide: bool = False  # the user gets all the field of view of an offset axis, and not just the detector's width

    @cached_property
    def whole_turn(self) -> bool:
        between = gaps(self.angles, 2 * np.pi)
        few = min(_FEW_GAPS * np.median(between), np.pi / 2) if math.isfinite(self.source) else 0.0
        return bool(between.max() < max(WIDEST_GAP, few))

    @property
    def half_width(self) -> float:
        """From the axis to the end of the detector. Over a whole turn, the further end counts."""
        return self.bins / 2 + self.whole_turn * abs(self.center - (self.bins - 1) / 2)

    @property
    def field_of_view(self) -> float:
        """The radius of the circle that the outermost rays touch."""
        return min(self.half_width / math.hypot(1, self.half_width / self.source), NEAREST * self.source)

    @property
    def radius(self) -> float:
        return min(self.field_of_view + self.margin, NEAREST * self.source)

    @property
    def frame_side(self) -> int:
        """Of the slices that the user gets."""
        return self._side_around(self.field_of_view) if self.wide else self.bins

    @property
    def side(self) -> int:
        return self._side_around(self.radius)

    def _side_around(self, radius: float) -> int:
        return self.bins + 2 * max(0, math.ceil(radius - self.bins / 2 - 0.5))

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.rows + sum(self.beyond), self.side, self.side

    @cached_property
    def unknowns(self) -> Array:
        """Which voxels of a slice are."""
        return self.disc(self.radius)

    def disc(self, radius: float) -> Array:
        axis = np.arange(self.side) - (self.side - 1) / 2
        return np.hypot(axis, axis[:, None]) <= radius

    def within_the_rows(self, slice_: int) -> Array:
        """Which voxels of a slice fall between the first row and the last in every view."""
        height = slice_ - self.middle
        room = self.rows - 0.5 - self.middle if height > 0 else self.middle + 0.5
        return self.disc(math.inf if self.fans else self.source * (1 - abs(height) / max(room, 1e-9)))

    def slices_seen(self, rows: range) -> range:
        """Those that the rays to these rows cross, numbered as the rows are. They may lie beyond the grid."""
        return self._spread(rows, [1 + sign * self.radius / self.source for sign in (-1, 1)])

    def rows_seeing(self, slices: range) -> range:
        """The reverse. They may lie beyond the detector."""
        return self._spread(slices, [1 / (1 + sign * self.radius / self.source) for sign in (-1, 1)])

    def rows_on_the_detector(self, slices: range) -> range:
        """Those of `rows_seeing` that there are, or else the nearest one."""
        rows = self.rows_seeing(slices)
        first = min(max(rows.start, 0), self.rows - 1)
        return range(first, max(min(rows.stop, self.rows), first + 1))

    def _spread(self, span: range, factors: list[float]) -> range:
        if self.fans:
            return span
        level = self.middle + 0.5
        ends = [level + (edge - level) * factor for edge in (span.start, span.stop) for factor in factors]
        return range(math.floor(min(ends)), math.ceil(max(ends)))

    def obliquity(self, rows: range) -> Array:
        """(row, bin): the length of each ray for a unit of its way along the central ray."""
        across = np.arange(self.bins) - self.center
        along = (np.arange(rows.start, rows.stop) - self.middle) * (not self.fans)
        return np.sqrt(1 + (across**2 + along[:, None] ** 2) / self.source**2).astype(np.float32)

    def as_fans(self, rows: int) -> "ConeBeam":
        """Rows near the middle are nearly a stack of fans, which is far cheaper to try things on."""
        return replace(self, rows=rows, middle=0.0, beyond=(0, 0), fans=True)
