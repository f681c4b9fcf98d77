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
        x, rough, bend = loss.x, 0.0, np.zeros_like(loss.x)
        if self.roughness:
            rough, bend = self.roughness.evaluate(x)
        elif self.certified:
            # The data say nothing about an empty column, and zero is always among its best values.
            x = np.where(totals.column_sums > 0, x, 0.0)
        value = loss.value + totals.constant + self.l1 * float(np.abs(x).sum()) + rough
        if not isinstance(self.loss, CountLoss):
            return x, value, np.nan
        bound = 0.0
        if not (self.l1 + bend[totals.column_sums == 0] < 0).any():
            dual = self.loss.dual_value(x, loss.value, loss.gradient, self.l1 + bend, totals)
            bound = max(bound, dual + rough - float(bend @ x))
        return x, value, bound + totals.constant

    def penalise(self, loss: Sample) -> Sample:
        """Add the penalties to a loss at some x ≥ 0, where λ‖x‖₁ is linear."""
        value, gradient = loss.value + self.l1 * float(loss.x.sum()), loss.gradient + self.l1
        if self.roughness:
            rough, bend = self.roughness.evaluate(loss.x)
            value, gradient = value + rough, gradient + bend
        return Sample(loss.x, value, gradient)
