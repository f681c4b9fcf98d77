"""Limited-memory BFGS with no bounds, and with a preconditioner that is applied once for each step."""

from collections import deque
from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

from mpibreg.arrays import Array

_PAIRS = 4  # more save few steps behind a good preconditioner, and each costs three vectors
_ARMIJO = 1e-4  # the part of the promised fall that a trial must deliver
_TRIALS = 12  # each at most half as long as the last. After that only rounding is left
_RENEWALS = (8, 40)  # steps before which the preconditioner is made again, since the curvature changes early on


class Point(NamedTuple):
    unknowns: Array
    value: float
    gradient: Array
    penalty: float  # the part of the value that is not the loss
    bending: float  # as `Hessian` measures it


class Smooth(Protocol):
    def evaluate(self, unknowns: Array) -> Point: ...

    def preconditioner(self, at: Point) -> Callable[[Array], Array]: ...


class _Pair(NamedTuple):
    move: Array
    change: Array  # of the gradient
    scaled_change: Array  # the same through the preconditioner
    product: float


def descend(function: Smooth, start: Array) -> Iterator[Point]:
    """The start, and then ever lower points, until no step lowers the value."""
    here, steps = function.evaluate(start), 0
    pairs: deque[_Pair] = deque(maxlen=_PAIRS)
    while True:
        yield here
        if not steps or steps in _RENEWALS:
            precondition = function.preconditioner(here)
            scaled = precondition(here.gradient)
            pairs.clear()
        there = _search(function, here, _direction(here.gradient, scaled, pairs))
        if there is None and pairs:
            pairs.clear()
            there = _search(function, here, scaled)
        if there is None:
            return
        before, scaled = scaled, precondition(there.gradient)
        move, change = there.unknowns - here.unknowns, there.gradient - here.gradient
        if (product := float(move @ change)) > 0:
            pairs.append(_Pair(move, change, scaled - before, product))
        here, steps = there, steps + 1


def _direction(gradient: Array, scaled: Array, pairs: deque[_Pair]) -> Array:
    """The two-loop recursion. The preconditioner is linear, so its result is kept up to date beside the residual."""
    residual, direction, weights = gradient.copy(), scaled.copy(), []
    for pair in reversed(pairs):
        weights.append(float(pair.move @ residual) / pair.product)
        residual -= weights[-1] * pair.change
        direction -= weights[-1] * pair.scaled_change
    if pairs and (across := float(pairs[-1].change @ pairs[-1].scaled_change)) > 0:
        direction *= pairs[-1].product / across
    for pair, weight in zip(pairs, reversed(weights)):
        direction += (weight - float(pair.change @ direction) / pair.product) * pair.move
    return direction


def _search(function: Smooth, here: Point, direction: Array) -> Point | None:
    slope, length = float(here.gradient @ direction), 1.0
    for _ in range(_TRIALS if slope > 0 else 0):
        there = function.evaluate(here.unknowns - length * direction)
        rise = there.value - here.value
        if rise < -_ARMIJO * length * slope:
            return there
        lowest_at = length * slope / (2 * (rise + length * slope))
        length *= min(lowest_at, 0.5) if lowest_at > 0.1 else 0.1
    return None
