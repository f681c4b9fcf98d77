"""What the central machine knows about A and b."""

import math
from dataclasses import dataclass, fields

from mpibreg.arrays import Vector

_LEAST_SIGNAL = 0.01  # of the counts, where the background alone would explain more than the rest


@dataclass(frozen=True)
class Totals:
    """Sums over rows. Empty rows count in `constant` alone."""

    column_sums: Vector  # s = Aᵀ1
    curvature: Vector  # an estimate of the diagonal of the loss's Hessian at the solution
    data: float = 0.0  # Σ b
    background: float = 0.0  # Σ r
    constant: float = 0.0  # the loss of the empty rows
    scale: float = 0.0  # the sum of the rows' scales; see Loss.scales
    scaled_rows: float = 0.0  # how many of those are above zero
    log_scale: float = 0.0  # and the sum of their logarithms
    offset: float = 0.0  # in list mode, about the size of the constant that keeps F above 0
    columns: float = 0.0  # of the whole of x, once the rows' totals are added up

    def __add__(self, other: "Totals") -> "Totals":
        return Totals(*(getattr(self, part.name) + getattr(other, part.name) for part in fields(self)))

    def numbers(self) -> tuple[float, ...]:
        return tuple(getattr(self, part.name) for part in fields(self)[2:])

    @property
    def typical_scale(self) -> float:
        """The geometric mean of the rows' scales, which a few bright rows hardly move."""
        return math.exp(self.log_scale / self.scaled_rows) if self.scaled_rows else 0.0

    @property
    def strictness(self) -> float:
        """The factor on a tolerance that is relative to F.

        In list mode F is nearly all constant. The same data in bins would have an F of about 1 for each unknown.
        """
        return min(1.0, self.columns / self.offset) if self.offset else 1.0

    @property
    def signal(self) -> float:
        """The counts that Ax has to explain."""
        return max(self.data - self.background, _LEAST_SIGNAL * self.data)
