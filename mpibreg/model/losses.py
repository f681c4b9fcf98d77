"""Losses: sums over rows of a function of the prediction z = Ax + r and the data b."""

from abc import ABC, abstractmethod
from typing import Protocol

import numpy as np

from mpibreg.arrays import Vector
from mpibreg.model.totals import Totals

_CACHED = 16384  # entries at a time, so that temporaries stay in the cache


class Rows(Protocol):
    """What a loss may ask about one worker's rows."""

    def column_sums(self) -> Vector: ...

    def squared_norm(self) -> float: ...

    def squared_row_norms(self) -> Vector: ...


class Loss(ABC):
    """A loss that is a sum over the rows. Subclass it to solve with your own.

    Attributes
    ----------
    name : str
        What the run log calls it.
    geometries : tuple of str
        The built-in geometries for which `smoothness` holds. The first is the default.
    """

    name = "custom"
    geometries: tuple[str, ...] = ("euclidean",)

    @abstractmethod
    def value(self, z: Vector, b: Vector) -> float:
        """The loss, summed over the rows."""

    @abstractmethod
    def slope(self, z: Vector, b: Vector) -> Vector:
        """The derivative of each row's loss in z."""

    @abstractmethod
    def smoothness(self, rows: Rows, b: Vector) -> float:
        """An L for which L·h − f is convex, where f is the loss of these rows."""

    def start(self, totals: Totals) -> float:
        """The value of every entry of the default starting point."""
        return 0.0

    def weights(self, b: Vector) -> Vector:
        """An estimate of each row's second derivative at the solution."""
        return np.ones_like(b)


class CountLoss(Loss):
    """A divergence between nonnegative z and b. These losses have `fast` and a certificate."""

    def start(self, totals: Totals) -> float:
        signal = max(totals.data - totals.background, 0.01 * totals.data)
        return (signal or 1.0) / float(totals.column_sums.sum())

    def weights(self, b: Vector) -> Vector:
        # Where z is near b the second derivative is 1/b. The offset keeps zero counts finite.
        return 1 / (b + (0.02 * b.mean() if b.any() else 1.0))

    @abstractmethod
    def dual_value(self, x: Vector, value: float, gradient: Vector, price: Vector | float, totals: Totals) -> float:
        """A lower bound on loss + price·x over x ≥ 0, from the loss's value and gradient at one x.

        The sums over rows in the usual form of the bound all follow from these two.
        """


class KullbackLeibler(CountLoss):
    """Σ z log(z/b) − z + b, the paper's loss."""

    name = "kl"
    geometries = ("entropy",)

    def value(self, z: Vector, b: Vector) -> float:
        return _divergence(z, b)

    def slope(self, z: Vector, b: Vector) -> Vector:
        return np.log(z / b)

    def smoothness(self, rows: Rows, b: Vector) -> float:
        return float(rows.column_sums().max())

    def dual_value(self, x: Vector, value: float, gradient: Vector, price: Vector | float, totals: Totals) -> float:
        # An empty column gives 0/0, which fmin passes over, or an infinity of the right sign.
        shift = -np.fmin.reduce((gradient + price) / totals.column_sums)
        predicted = totals.column_sums @ x + totals.background
        if totals.background:  # any larger shift is feasible too, and this one is the best
            shift = max(shift, np.log(totals.background / predicted))
        bound = totals.data - np.exp(shift) * predicted
        if totals.background:
            bound += value + predicted - totals.data - x @ gradient + shift * totals.background
        return float(bound)


class Poisson(CountLoss):
    """Σ b log(b/z) − b + z, the negative log-likelihood of counts."""

    name = "poisson"
    geometries = ("burg",)

    def value(self, z: Vector, b: Vector) -> float:
        return _divergence(b, z)

    def slope(self, z: Vector, b: Vector) -> Vector:
        return 1 - b / np.maximum(z, 1e-300)

    def smoothness(self, rows: Rows, b: Vector) -> float:
        return float(b.sum())

    def dual_value(self, x: Vector, value: float, gradient: Vector, price: Vector | float, totals: Totals) -> float:
        pull, room = totals.column_sums - gradient, totals.column_sums + price
        if room.min() < 0:
            return -np.inf
        if totals.data == 0:
            return totals.background
        scale = 1 / np.fmax.reduce(pull / room)  # an empty column gives 0/0, which fmax passes over
        rest = max(totals.data - float(x @ pull), 0.0) if totals.background else 0.0  # r·(b/z)
        if scale * rest > totals.data:  # any smaller scale is feasible too, and this one is the best
            scale = totals.data / rest
        return float(value + totals.data * (1 + np.log(scale)) - totals.column_sums @ x - scale * rest)


class LeastSquares(Loss):
    """½‖z − b‖²."""

    name = "least-squares"
    geometries = ("euclidean", "hellinger")

    def value(self, z: Vector, b: Vector) -> float:
        return float((z - b) @ (z - b)) / 2

    def slope(self, z: Vector, b: Vector) -> Vector:
        return z - b

    def smoothness(self, rows: Rows, b: Vector) -> float:
        return rows.squared_norm()


class Phase(Loss):
    """¼ Σ (z² − b)², for phase retrieval. It is not convex."""

    name = "phase"
    geometries = ("quartic",)

    def value(self, z: Vector, b: Vector) -> float:
        return float(np.sum((z * z - b) ** 2)) / 4

    def slope(self, z: Vector, b: Vector) -> Vector:
        return (z * z - b) * z

    def smoothness(self, rows: Rows, b: Vector) -> float:
        norms = rows.squared_row_norms()
        return float(norms @ (3 * norms + np.abs(b)))

    def start(self, totals: Totals) -> float:
        # Zero is a stationary point, so start at the norm that b implies: Σb ≈ ‖A‖²_F ‖x‖² / n.
        return float(np.sqrt(abs(totals.data / totals.curvature.sum()))) or 1.0


def _divergence(u: Vector, v: Vector) -> float:
    """Σ u log(u/v) − u + v, term by term so that large counts cancel before they are summed."""
    total = 0.0
    for start in range(0, u.size, _CACHED):
        top, bottom = u[start : start + _CACHED], v[start : start + _CACHED]
        logs = np.log(np.maximum(top / np.maximum(bottom, 1e-300), 1e-300))
        total += float((top * logs - top + bottom).sum())
    return total


LOSSES: dict[str, Loss] = {loss.name: loss for loss in (Poisson(), KullbackLeibler(), LeastSquares(), Phase())}
