"""The grid of unknowns: the frame that the user gets, and a margin around it on which the data also depend."""

import math
from dataclasses import dataclass, replace

import numpy as np

from mpibreg.arrays import Array, Vector


@dataclass(frozen=True)
class Grid:
    frame: tuple[int, ...]
    margins: tuple[tuple[int, int], ...]  # before and after the frame, along each axis
    axis_weights: tuple[float, ...] = ()  # of the smoothness penalty
    in_margined: bool = False  # it is a part of a grid that has a margin, though it may have none itself

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(size + sum(margin) for size, margin in zip(self.frame, self.margins))

    @property
    def has_margin(self) -> bool:
        return self.in_margined or self.shape != self.frame

    def part(self, columns: slice) -> "Grid":
        """Those columns, which are whole planes along the first axis."""
        first, last = (at // math.prod(self.shape[1:]) for at in columns.indices(math.prod(self.shape))[:2])
        start, stop = (min(max(at, first), last) for at in (self.margins[0][0], self.margins[0][0] + self.frame[0]))
        margins = ((start - first, last - stop), *self.margins[1:])
        return replace(self, frame=(stop - start, *self.frame[1:]), margins=margins, in_margined=self.has_margin)

    def frame_of(self, x: Vector) -> Vector:
        return x.reshape(self.shape)[self._inside()].ravel()

    def margin_of(self, x: Vector) -> Vector:
        return x[self._outside()]

    def join(self, frame: Vector, margin: Vector) -> Vector:
        x, outside = np.empty(math.prod(self.shape)), self._outside()
        x[~outside], x[outside] = frame, margin
        return x

    def extend(self, frame: Array) -> Array:
        """Fill the margin from the frame's edge."""
        return np.pad(frame.reshape(self.frame), self.margins, "edge").ravel()

    def _inside(self) -> tuple[slice, ...]:
        return tuple(slice(before, before + size) for size, (before, _) in zip(self.frame, self.margins))

    def _outside(self) -> Array:
        outside = np.ones(math.prod(self.shape), bool)
        outside.reshape(self.shape)[self._inside()] = False
        return outside
