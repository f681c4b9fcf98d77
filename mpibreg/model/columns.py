"""The columns of x that one central machine holds.

Methods work entry by entry on their own columns. Whatever they add up or compare over all of x goes through `Columns`,
so that one text serves one central machine or several. With several, each must make the same calls in the same order.
"""

from typing import TypeVar

import numpy as np

from mpibreg.arrays import Array, Vector

Part = TypeVar("Part", float, Array)


class Columns:
    """This class holds all of them. The engine has a subclass for several central machines."""

    count = 1  # of central machines
    own = slice(0, None)

    def sum(self, part: Part) -> Part:
        """Over the central machines, of a number or of a short array."""
        return part

    def most(self, part: float) -> float:
        return float(part)

    def neighbours(self, first: Vector, last: Vector) -> tuple[Vector | None, Vector | None]:
        """Trade the planes at the two ends of the own columns for those just before and just after them."""
        return None, None

    def size(self, vector: Array) -> int:
        """Of the whole vector that this is a part of."""
        return vector.size

    def least(self, part: float) -> float:
        return -self.most(-part)

    def any(self, flags: Array) -> bool:
        return self.most(float(flags.any())) > 0

    def are_finite(self, vector: Array) -> bool:
        return self.least(float(np.isfinite(vector).all())) > 0

    def total(self, vector: Array) -> float:
        return self.sum(float(vector.sum()))

    def mean(self, vector: Array) -> float:
        return self.total(vector) / self.size(vector)

    def mean_above_zero(self, vector: Array) -> float:
        chosen = vector[vector > 0]
        return self.total(chosen) / (self.sum(float(chosen.size)) or np.nan)

    def dot(self, u: Array, v: Array) -> float:
        return self.sum(float(u @ v))


ALL = Columns()
