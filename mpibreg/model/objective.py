"""The objective F = loss(Ax + r, b) + λ‖x‖₁ + R(x)."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mpibreg.arrays import Array, Vector
from mpibreg.model.columns import ALL, Columns
from mpibreg.model.geometries import Euclidean, Geometry
from mpibreg.model.losses import CountLoss, LeastSquares, Loss
from mpibreg.model.roughness import Penalty, RelativeDifference, Roughness
from mpibreg.model.totals import Totals
from mpibreg.threads import spans

_EPSILON = 0.01  # the default ε of the relative difference penalty, as a part of the constant x that fits the data


class Sample(NamedTuple):
    """A function's value and gradient at one point."""

    x: Vector
    value: float
    gradient: Vector
    curvature: Vector | None = None  # R's, on the diagonal


def ray_step(at: Sample, mass: float, columns: Columns) -> tuple[float, float]:
    """The part by which a cautious Newton step would lengthen x, and F's slope over it. R bends there by at most 2F."""
    slope = columns.dot(at.gradient, at.x)
    growth = -slope / (mass + 2 * abs(at.value) + abs(slope) or 1.0)
    return growth, growth * slope


@dataclass(frozen=True, eq=False)
class Objective:
    loss: Loss
    geometry: Geometry
    l1: float = 0.0
    roughness: Roughness | None = None
    support: Array | None = None  # true where x may be other than zero
    columns: Columns = ALL  # those that its vectors have

    @property
    def of_counts(self) -> bool:
        return isinstance(self.loss, CountLoss)

    @property
    def of_squares(self) -> bool:
        return type(self.loss) is LeastSquares and type(self.geometry) is Euclidean

    def on(self, columns: Columns) -> "Objective":
        """As one of several central machines sees it."""
        return replace(self, support=None if self.support is None else self.support[columns.own], columns=columns)

    def fitted_to(self, totals: Totals) -> "Objective":
        """Fill in what depends on the data."""
        roughness, support, sums = self.roughness, self.support, totals.column_sums
        if isinstance(roughness, RelativeDifference) and roughness.epsilon is None:
            level = abs(totals.signal / whole) if (whole := self.columns.total(sums)) else 0.0
            roughness = replace(roughness, epsilon=_EPSILON * float(level))
        if self.of_counts and not roughness and not sums.all():
            # The data say nothing about an empty column, and zero is always among its best values.
            support = sums > 0
        return replace(self, roughness=roughness, support=support)

    def confine(self, vector: Vector) -> Vector:
        return vector if self.support is None else np.where(self.support, vector, 0.0)

    def penalty(self, x: Vector) -> Penalty | None:
        """R at a point that is zero outside the support."""
        if self.roughness is None:
            return None
        penalty = self.roughness.evaluate(x) if self.columns.count == 1 else self.roughness.in_parts(x, self.columns)
        if self.support is not None:
            np.multiply(penalty.gradient, self.support, out=penalty.gradient)
        return penalty

    def penalise(self, loss: Sample) -> Sample:
        """F, from the loss at a point that is zero outside the support. The loss's gradient is written over.

        But for the count losses, λ‖x‖₁ is in the value alone, since it has no gradient where x changes sign.
        """
        x, value, gradient, _ = loss
        if self.l1 and self.of_counts:
            value += self.l1 * self.columns.total(x)
            gradient += self.l1 if self.support is None else self.l1 * self.support
        elif self.l1:
            value += self.l1 * self.columns.total(np.abs(x))
        if penalty := self.penalty(x):
            gradient += penalty.gradient
            return Sample(x, value + penalty.value, gradient, penalty.curvature)
        return Sample(x, value, gradient)

    def promise(self, at: Sample, curvature: Vector, sums: Vector) -> float:
        """The most that F would fall by a Newton step in one entry or in x's size. 0 if its curvature is unknown."""
        if self.geometry.box is None or not (self.of_counts or type(self.loss) is LeastSquares):
            return 0.0
        along_ray = 0.0
        x, gradient, l1 = at.x, at.gradient, 0.0 if self.of_counts else self.l1
        if isinstance(self.loss, CountLoss):  # EM's diagonal lies above the Hessian
            sums, curvature = self.loss.at_minimum(sums, curvature, self.l1)
            along_ray = -ray_step(at, self.columns.dot(sums, x), self.columns)[1] / 2
            curvature = np.minimum(curvature, (sums + np.maximum(-gradient, 0)) / np.maximum(x, 1e-200))
        falls = []
        for start, stop in spans(x.size):  # whole vectors here would be the peak of a run's memory
            own, slopes = x[start:stop], gradient[start:stop]
            bends = np.maximum(
                curvature[start:stop] + (0 if at.curvature is None else at.curvature[start:stop]), 1e-200
            )
            wish = own - slopes / bends
            new = np.clip(np.sign(wish) * np.maximum(np.abs(wish) - l1 / bends, 0), *self.geometry.box)
            fall = (own - new) * (slopes + bends * (new - own) / 2) + l1 * (np.abs(own) - np.abs(new))
            falls.append(np.fmax.reduce(fall))
        return max(self.columns.most(np.fmax.reduce(falls)), along_ray)
