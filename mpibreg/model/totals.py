"""What the central machine knows about A and b."""

from dataclasses import dataclass

from mpibreg.arrays import Vector


@dataclass(frozen=True)
class Totals:
    """Sums over rows. Empty rows count in `constant` alone."""

    column_sums: Vector  # s = Aᵀ1
    curvature: Vector  # an estimate of the diagonal of the loss's Hessian at the solution
    data: float  # Σ b
    background: float  # Σ r
    constant: float  # the loss of the empty rows

    def __add__(self, other: "Totals") -> "Totals":
        return Totals(
            self.column_sums + other.column_sums,
            self.curvature + other.curvature,
            self.data + other.data,
            self.background + other.background,
            self.constant + other.constant,
        )
