"""The smoothness penalties on an image or a volume: sums over the pairs of neighbours along each axis."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from mpibreg.arrays import Array, Vector
from mpibreg.model.columns import Columns
from mpibreg.model.pair_costs import huber, relative
from mpibreg.threads import Threads

Sides = tuple[slice, ...]


class Penalty(NamedTuple):
    value: float
    gradient: Vector
    curvature: Vector  # the diagonal of the Hessian, or of a quadratic that lies above R


@dataclass(frozen=True, kw_only=True, eq=False)
class Roughness(ABC):
    formula: ClassVar[Any]

    shape: tuple[int, ...]
    weight: float  # β
    axis_weights: tuple[float, ...] = ()  # for voxels that are not cubes; all 1 if empty
    ends: tuple[Vector | None, Vector | None] = field(default=(None, None), repr=False)
    """Where x is a part of a larger volume: the fixed planes before its first and after its last."""
    threads: Threads | None = field(default=None, repr=False)  # given where the compiled loops are wanted

    @property
    @abstractmethod
    def parameters(self) -> tuple[float, float]: ...

    @property
    def is_quadratic(self) -> bool:
        return False

    @abstractmethod
    def _highest(self, level: float, budget: float, length: float) -> float:
        """How high x can climb from `level` along a path of `length` pairs, whose costs add up to `budget`."""

    def ceiling(self, level: float, value: float) -> float:
        """An upper bound on every entry of an x that has one entry at most `level`, and R(x) at most `value`."""
        length = sum((size - 1) / weight for size, weight in zip(self.shape, self.weights()))
        return self._highest(level, value, length)

    def weights(self) -> tuple[float, ...]:
        """β for the pairs along each axis."""
        return tuple(self.weight * each for each in self.axis_weights or (1.0,) * len(self.shape))

    def evaluate(self, x: Vector) -> Penalty:
        value, gradient, curvature = self._inside(x)
        for at, plane in zip((0, -1), self.ends):
            if plane is not None:
                seam = self.across(x.reshape(self.shape[0], -1)[at], plane)
                value += seam.value
                gradient.reshape(self.shape[0], -1)[at] += seam.gradient
                curvature.reshape(self.shape[0], -1)[at] += seam.curvature
        return Penalty(value, gradient, curvature)

    def in_parts(self, x: Vector, columns: Columns) -> Penalty:
        """R's whole value, and its derivatives in the planes that this central machine holds."""
        planes = x.reshape(-1, math.prod(self.shape[1:]))
        before, after = columns.neighbours(planes[0], planes[-1])
        penalty = replace(self, shape=(len(planes), *self.shape[1:]), ends=(before, after)).evaluate(x)
        twice = 0.0 if before is None else self.across(planes[0], before).value  # the neighbour counts these pairs too
        return penalty._replace(value=columns.sum(penalty.value - twice))

    def across(self, plane: Vector, neighbour: Vector) -> Penalty:
        """The pairs between two planes along the first axis, as a function of the first."""
        cost, slope, bend = type(self).formula(plane, neighbour, *self.parameters)
        weight = self.weights()[0]
        return Penalty(weight * float(cost.sum()), weight * slope, weight * bend)

    def _inside(self, x: Vector) -> Penalty:
        if self.threads:
            from mpibreg.model.roughness_loops import evaluate

            formula = (type(self).formula is huber, *map(float, self.parameters))
            return Penalty(*evaluate(x, self.shape, self.weights(), formula, self.threads))
        image, value, formula = x.reshape(self.shape), 0.0, type(self).formula
        gradient, curvature = np.zeros(self.shape), np.zeros(self.shape)
        for weight, low, high in self.sides():
            for own, other in ((low, high), (high, low)):
                cost, slope, bend = formula(image[own], image[other], *self.parameters)
                gradient[own] += weight * slope
                curvature[own] += weight * bend
            value += weight * float(cost.sum())
        return Penalty(value, gradient.ravel(), curvature.ravel())

    def sides(self) -> Iterator[tuple[float, Sides, Sides]]:
        """For each axis: β, and where the first and the second members of its pairs are."""
        for axis, weight in enumerate(self.weights()):
            before = (slice(None),) * axis
            yield weight, (*before, slice(None, -1)), (*before, slice(1, None))


@dataclass(frozen=True, kw_only=True, eq=False)
class Huber(Roughness):
    """β Σ φ(d) over the differences d, where φ is ½d² up to δ and straight beyond."""

    formula = huber
    edge: float = math.inf  # δ

    @property
    def parameters(self) -> tuple[float, float]:
        return self.edge, 0.0

    @property
    def is_quadratic(self) -> bool:
        return math.isinf(self.edge)

    def _highest(self, level: float, budget: float, length: float) -> float:
        return level + math.sqrt(2 * length * budget) + 2 * budget / (min(self.weights()) * self.edge)

    def pairs(self, x: Vector, sign: int = -1) -> Vector:
        """The difference of each pair of neighbours, or with sign=1 their sum, axis after axis."""
        image, combine = x.reshape(self.shape), np.add if sign > 0 else np.subtract
        return np.concatenate([combine(image[high], image[low]).ravel() for _, low, high in self.sides()])

    def spread(self, on_pairs: Vector) -> Vector:
        """The adjoint of `pairs`."""
        image, used = np.zeros(self.shape), 0
        for _, low, high in self.sides():
            part = on_pairs[used : used + image[low].size].reshape(image[low].shape)
            image[high] += part
            image[low] -= part
            used += part.size
        return image.ravel()

    def pair_weights(self) -> Array:
        size = math.prod(self.shape)
        return np.repeat(self.weights(), [size - size // length for length in self.shape])


@dataclass(frozen=True, kw_only=True, eq=False)
class RelativeDifference(Roughness):
    """β Σ d² / (p + q + γ|d| + ε) over the pairs p, q with d = p − q, for x ≥ 0 (Nuyts and others, 2002)."""

    formula = relative
    gamma: float = 2.0
    epsilon: float | None = None  # None until the data have been seen

    @property
    def parameters(self) -> tuple[float, float]:
        assert self.epsilon is not None
        return self.gamma, self.epsilon

    def _highest(self, level: float, budget: float, length: float) -> float:
        # No denominator is above (2 + γ)·top + ε, so (top − level)² ≤ length·budget·((2 + γ)·top + ε).
        gamma, epsilon = self.parameters
        room = length * budget
        return level + room * (2 + gamma) + math.sqrt(room * ((2 + gamma) * level + epsilon))
