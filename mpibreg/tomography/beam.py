"""Where a scan's rays go. Another geometry is a class like this one, with a projector of its own."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mpibreg.arrays import Array, Vector

WIDEST_GAP = 0.5  # radians between views, for a scan to count as going all the way round


@dataclass(frozen=True, eq=False)
class ParallelBeam:
    """The pixel at (row, column) from the middle of the grid falls on the bin column·cos − row·sin + `center`.

    Pixels are as wide as bins. The *frame* is the square that the user gets.
    """

    angles: Vector  # radians
    bins: int
    center: float
    margin: float = 0.0  # pixels of unknowns beyond the field of view, for an object that is wider
    wide: bool = False  # the frame holds all the field of view of an offset axis. If not, it is as wide as the detector

    @cached_property
    def field_of_view(self) -> float:
        """Its radius. Over a whole turn, an axis to one side widens it."""
        whole_turn = gaps(self.angles, 2 * np.pi).max() < WIDEST_GAP
        return self.bins / 2 + whole_turn * abs(self.center - (self.bins - 1) / 2)

    @property
    def radius(self) -> float:
        return self.field_of_view + self.margin

    @property
    def side(self) -> int:
        return self._side_around(self.radius)

    @property
    def frame_side(self) -> int:
        return self._side_around(self.field_of_view) if self.wide else self.bins

    def _side_around(self, radius: float) -> int:
        return self.bins + 2 * math.ceil(radius - self.bins / 2 - 0.5)

    def disc(self, radius: float | None = None) -> Array:
        """The pixels of the grid within a radius; by default, those that are unknowns."""
        axis = np.arange(self.side) - (self.side - 1) / 2
        return np.hypot(axis, axis[:, None]) <= (radius or self.radius)

    def views(self, which: Array) -> "ParallelBeam":
        some = replace(self, angles=self.angles[which])
        vars(some)["field_of_view"] = self.field_of_view
        return some

    @cached_property
    def frame(self) -> tuple[slice, slice]:
        start = (self.side - self.frame_side) // 2
        return (slice(start, start + self.frame_side),) * 2

    @cached_property
    def outside(self) -> Array:
        """The unknowns that the user does not get: those beyond the frame or the field of view."""
        shown = np.zeros((self.side, self.side), bool)
        shown[self.frame] = self.disc(self.field_of_view)[self.frame]
        return self.disc() & ~shown

    def split(self, plane: Array) -> tuple[Array, Array]:
        """The frame and the margin."""
        return np.where(self.outside, 0, plane)[self.frame], plane[self.outside]

    def join(self, frame: Array, margin: Array) -> Array:
        plane = np.zeros((self.side, self.side))
        plane[self.frame] = frame
        plane[self.outside] = margin
        return plane


def gaps(angles: Vector, period: float) -> Vector:
    """From each view to the next round the circle, in the order of `np.argsort(angles % period)`."""
    around = np.sort(angles % period)
    return np.diff(around, append=around[0] + period)
