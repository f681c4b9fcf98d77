"""The objective F = loss(Ax + r, b) + λ‖x‖₁ + R(x), and its certificate."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mpibreg.arrays import Vector
from mpibreg.model.geometries import Geometry
from mpibreg.model.losses import CountLoss, Loss
from mpibreg.model.roughness import Roughness
from mpibreg.model.totals import Totals


class Sample(NamedTuple):
    """A function's value and gradient at one point."""

    x: Vector
    value: float
    gradient: Vector


@dataclass(frozen=True)
class Objective:
    loss: Loss
    geometry: Geometry
    l1: float = 0.0
    roughness: Roughness | None = None

    @property
    def certified(self) -> bool:
        return isinstance(self.loss, CountLoss)

    def assess(self, loss: Sample, totals: Totals) -> tuple[Vector, float, float]:
        """From the loss of all rows at one point: a point, F there, and a lower bound on min F or NaN."""
        x, rough, tangent = loss.x, 0.0, 0.0
        price: Vector | float = self.l1
        if self.roughness:
            rough, bend = self.roughness.evaluate(x)
            price, tangent = self.l1 + bend, rough - float(bend @ x)
        elif self.certified and not totals.column_sums.all():
            # The data say nothing about an empty column, and zero is always among its best values.
            x = np.where(totals.column_sums > 0, x, 0.0)
        value = loss.value + totals.constant + self._l1_term(x) + rough
        if not isinstance(self.loss, CountLoss):
            return x, value, np.nan
        with np.errstate(all="ignore"):
            dual = self.loss.dual_value(x, loss.value, loss.gradient, price, totals) + tangent
        return x, value, (dual if 0 < dual < np.inf else 0.0) + totals.constant

    def _l1_term(self, x: Vector) -> float:
        return self.l1 * float(np.abs(x).sum()) if self.l1 else 0.0

    def penalise(self, loss: Sample) -> Sample:
        """Add the penalties to a loss at some x ≥ 0, where λ‖x‖₁ is linear."""
        value, gradient = loss.value + self._l1_term(loss.x), loss.gradient + self.l1
        if self.roughness:
            rough, bend = self.roughness.evaluate(loss.x)
            value, gradient = value + rough, gradient + bend
        return Sample(loss.x, value, gradient)
