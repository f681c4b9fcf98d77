"""The grid of unknowns: the frame that the user gets, and a margin around it on which the data also depend."""

import math
from dataclasses import dataclass

import numpy as np

from mpibreg.arrays import Array, Vector


@dataclass(frozen=True)
class Grid:
    frame: tuple[int, ...]
    margins: tuple[tuple[int, int], ...]  # before and after the frame, along each axis
    axis_weights: tuple[float, ...] = ()  # of the smoothness penalty

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(size + sum(margin) for size, margin in zip(self.frame, self.margins))

    @property
    def has_margin(self) -> bool:
        return self.shape != self.frame

    def frame_of(self, x: Vector) -> Vector:
        return x.reshape(self.shape)[self._inside()].ravel()

    def margin_of(self, x: Vector) -> Vector:
        return x[self._outside()]

    def join(self, frame: Vector, margin: Vector) -> Vector:
        x = self.extend(frame)
        x[self._outside()] = margin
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
