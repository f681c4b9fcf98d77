"""A penalty on the second differences of an image or a volume, with a little of its first and third.

It takes the flat array as one ring, in which the end of a line is next to the start of the following line. So each
difference is one pass over memory. The caller leaves a margin in which the ends can meet without harm.
"""

import math
from dataclasses import dataclass
from functools import reduce
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from mpibreg.arrays import Array

_FIRST = 0.1  # the weight of squared first differences. They keep flat regions flat, which helps photographs
_THIRD = 0.25  # and of third differences, without which a smooth ridge gets a crease along its top
_ROUNDING = 0.05  # δ at β = 1, for values whose noise is ½. A scene that needs a smaller β bends more, and δ grows


class Bending(NamedTuple):
    value: float
    gradient: Array
    size: float  # the mean of the square root, over which β is the penalty's typical stiffness


@dataclass(frozen=True, eq=False)
class Hessian:
    """β Σ (√(δ² + |Hv|² + 0.1 |∇v|² + 0.25 |∇Δv|²) − δ), with δ = 0.05 / √β."""

    shape: tuple[int, ...]
    weight: float  # β
    axis_weights: tuple[float, ...]  # of a squared difference along each axis

    def evaluate(self, v: Array) -> Bending:
        steps = [math.prod(self.shape[axis + 1 :]) for axis in range(len(self.shape))]
        scales, pairs = self.axis_weights, list(combinations_with_replacement(range(len(steps)), 2))
        first = [_ahead(v, step) for step in steps]
        second = [(_behind if i == j else _ahead)(first[i], steps[j]) for i, j in pairs]
        laplacian = reduce(np.add, (scales[i] * each for (i, j), each in zip(pairs, second) if i == j))
        third = [_ahead(laplacian, step) for step in steps]
        shares = [_FIRST * scale for scale in scales] + [scales[i] * scales[j] * (1 + (i != j)) for i, j in pairs]
        terms = list(zip(first + second + third, shares + [_THIRD * scale for scale in scales]))

        delta = _ROUNDING / math.sqrt(self.weight)
        sizes, scratch = np.full_like(v, delta**2), np.empty_like(v)
        for difference, share in terms:
            np.multiply(difference, difference, out=scratch)
            if share != 1:
                scratch *= share
            sizes += scratch
        size = float(np.sqrt(sizes, out=sizes).mean(dtype=float))
        stiffness = np.divide(self.weight, sizes, out=sizes)
        for difference, share in terms:
            difference *= stiffness
            if share != 1:
                difference *= share

        # Back through the differences. The adjoint of one that looks ahead is minus the one that looks behind.
        laplacian = reduce(np.add, map(_behind, third, steps))
        for (i, j), each in zip(pairs, second):
            if i == j:
                each -= scales[i] * laplacian
            first[i] -= (_ahead if i == j else _behind)(each, steps[j], scratch)
        gradient = np.zeros_like(v)
        for each, step in zip(first, steps):
            gradient -= _behind(each, step, scratch)
        return Bending(self.weight * (size - delta) * v.size, gradient, size)


def response(laplacian: Array) -> Array:
    """The sum under the root for a wave of unit power, given minus the eigenvalue of the Laplacian for that wave."""
    return laplacian * (_FIRST + laplacian * (1 + _THIRD * laplacian))


def _ahead(values: Array, step: int, out: Array | None = None) -> Array:
    out = np.empty_like(values) if out is None else out
    np.subtract(values[step:], values[:-step], out=out[:-step])
    np.subtract(values[:step], values[-step:], out=out[-step:])
    return out


def _behind(values: Array, step: int, out: Array | None = None) -> Array:
    out = np.empty_like(values) if out is None else out
    np.subtract(values[step:], values[:-step], out=out[step:])
    np.subtract(values[:step], values[-step:], out=out[:step])
    return out
