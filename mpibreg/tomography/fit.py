"""The quick solver for slices that one process holds: ½ Σ w (Ax − p)² + β Σ Huber(differences), in single precision.

It takes the rounds of `methods.rounds` with no messages in between, and the penalty is worked into each step.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from mpibreg.arrays import Array, Vector
from mpibreg.methods.rounds import GROUPS_IN_A_SUBSET, MOST_SUBSETS, STEPS, Rounds, Step, step_sizes
from mpibreg.threads import Threads, spans
from mpibreg.tomography import fit_loops

USUAL_ROUNDS = 3
"""From a filtered back-projection to the default --tol."""
_STILL = 0.1  # of --tol: the most that F may fall in the last third of a solve that has settled
_MOST_SETBACKS = 8  # in a row. By then the steps are whole gradients and short, so only rounding can have raised F
_LINES = 4  # times the usual span for a thread, since an entry costs a nanosecond
_NO_PLANE = np.zeros((0, 0), np.float32)


class Views(Protocol):
    """A projector from (slice, row, column) to (view, row, bin). `views` has the numbers of those that are wanted."""

    angles: Vector

    def forward(self, volume: Array, views: Array) -> Array: ...

    def back(self, sinogram: Array, views: Array) -> Array:
        """A new array, which the caller may write to."""


@dataclass(frozen=True)
class Prior:
    """What is known of x apart from the data, and from β."""

    edge: float = math.inf  # Huber's δ
    support: Array | None = None  # true for the unknowns, in one plane or in all
    nonnegative: bool = False
    ends: tuple[Array | None, Array | None] = (None, None)  # the fixed planes before the first slice and after the last


class Point(NamedTuple):
    x: Array
    value: float  # F
    predicted: Array  # Ax, in the views that are fitted


@dataclass
class _Motion:
    """Each step makes a new point ahead, and only this holds the old one, so that it is freed at once."""

    x: Array
    ahead: Array


@dataclass
class Effort:
    """What a solve has taken so far. `goes_on` is asked before each step, and may report progress."""

    goes_on: Callable[["Effort"], bool] = lambda effort: True
    steps: int = 0
    passes: float = 0.0
    values: list[tuple[float, float]] = field(default_factory=list)
    """The passes and F after each round that was kept."""


class Fit:
    """`values` and `weights` are (view, row, bin). Only `views` are fitted, if they are given."""

    def __init__(
        self,
        projector: Views,
        values: Array,
        weights: Array,
        prior: Prior,
        threads: Threads,
        views: Array | None = None,
        most_subsets: int = MOST_SUBSETS,
    ) -> None:
        self.projector, self.prior, self.threads, self.most_subsets = projector, prior, threads, most_subsets
        self.views = np.arange(len(values)) if views is None else views
        self.values, self.weights = (
            np.asarray(each if views is None else each[views], np.float32) for each in (values, weights)
        )
        self.in_turn = np.argsort(projector.angles[self.views] % np.pi, kind="stable")
        self.ends = tuple(_NO_PLANE if end is None else np.ascontiguousarray(end, np.float32) for end in prior.ends)
        self.kept_bound: Array | None = None

    def prepare(self, shape: tuple[int, ...], effort: Effort) -> None:
        """Before several solves for an x of this shape. It saves each a pass, and costs the memory of one x."""
        self.kept_bound = self._bound(shape, effort)

    def solve(
        self, start: Array | Point, beta: float, tol: float, effort: Effort, is_close: bool = False
    ) -> tuple[Point, bool]:
        """The best point, and whether it has settled. A start that `is_close` to the minimum saves a round.

        A `Point` must come from this fit, at any β, and saves a projection.
        """
        x, predicted = (start.x.copy(), start.predicted) if isinstance(start, Point) else (self._admitted(start), None)
        del start
        sizes, rounds = self._step_sizes(x, beta, effort), self._rounds()
        # A rough start's gradient is soon out of date, so the first round does as well without it.
        best, motion, is_anchor = self.evaluate(x.copy(), beta, effort, predicted), _Motion(x, x.copy()), is_close
        effort.values.append((effort.passes, best.value))
        while rounds.setbacks < _MOST_SETBACKS:
            steps_before, subsets = effort.steps, rounds.subsets
            self._round(motion, best if is_anchor else None, sizes, beta, subsets, rounds.next_round(), effort)
            if effort.steps == steps_before:
                return best, False
            new, done, is_anchor = self.evaluate(x, beta, effort), rounds.steps / STEPS, True
            change = abs(best.value - new.value) * max(1.0, done / USUAL_ROUNDS)
            if rounds.accepts(best.value, new.value):
                best.x[:] = x
                best = new._replace(x=best.x)
                effort.values.append((effort.passes, best.value))
            else:
                x[:] = motion.ahead[:] = best.x
            if effort.steps - steps_before < STEPS:
                return best, False
            if done >= USUAL_ROUNDS - is_close and change <= _STILL * tol * best.value:
                break
        return best, True

    def evaluate(self, x: Array, beta: float, effort: Effort, known: Array | None = None) -> Point:
        """`known` is Ax."""
        predicted, edge = self.projector.forward(x, self.views) if known is None else known, np.float32(self.prior.edge)
        effort.passes += 0.5 * (known is None)

        def misfit(span: tuple[int, int]) -> float:
            residuals = np.subtract(predicted[slice(*span)], self.values[slice(*span)], dtype=float)
            return float(np.einsum("ijk,ijk,ijk", residuals, residuals, self.weights[slice(*span)].astype(float)))

        loss = sum(self.threads.map(misfit, spans(len(predicted), predicted[0].size))) / 2
        penalty = sum(self.threads.map(lambda span: fit_loops.roughness(*span, x, self.ends, edge), _lines(x)))
        return Point(x, loss + beta * penalty, predicted)

    def _round(
        self,
        motion: _Motion,
        anchor: Point | None,
        sizes: Array,
        beta: float,
        subsets: int,
        steps: list[Step],
        effort: Effort,
    ) -> None:
        projector, least = self.projector, 0.0 if self.prior.nonnegative else -np.inf
        if anchor is None or subsets == 1:
            known, at_anchor = self.values, np.zeros_like(motion.x)
        else:
            known, slopes = anchor.predicted, anchor.predicted - self.values
            at_anchor = projector.back(np.multiply(slopes, self.weights, out=slopes), self.views)
            effort.passes += 0.5
            del slopes
        for subset, momentum, length in steps:
            if not effort.goes_on(effort):
                break
            rows = self.in_turn[subset::subsets]
            slopes = (projector.forward(motion.ahead, self.views[rows]) - known[rows]) * self.weights[rows]
            change, part = projector.back(slopes, self.views[rows]), rows.size / self.views.size
            numbers = np.array([1 / part, beta, self.prior.edge, momentum, length, least], np.float32)
            self._step((motion.x, motion.ahead, change, at_anchor, sizes), numbers)
            motion.ahead, effort.steps, effort.passes = change, effort.steps + 1, effort.passes + part

    def _step(self, arrays: tuple[Array, ...], numbers: Array) -> None:
        self.threads.map(lambda span: fit_loops.step(*span, arrays, self.ends, numbers), _lines(arrays[0]))

    def _rounds(self) -> Rounds:
        return Rounds(min(max(self.views.size // GROUPS_IN_A_SUBSET, 1), self.most_subsets))

    def _admitted(self, start: Array) -> Array:
        x = np.array(start, np.float32, order="C")
        if self.prior.support is not None:
            x *= self.prior.support
        return np.maximum(x, 0, out=x) if self.prior.nonnegative else x

    def _bound(self, shape: tuple[int, ...], effort: Effort) -> Array:
        """AᵀWA times ones, which lies above that matrix since no entry is negative."""
        lengths = self.projector.forward(np.ones(shape, np.float32), self.views)
        effort.passes += 1
        return self.projector.back(np.multiply(lengths, self.weights, out=lengths), self.views)

    def _step_sizes(self, x: Array, beta: float, effort: Effort) -> Array:
        bound = self._bound(x.shape, effort) if self.kept_bound is None else self.kept_bound
        across = min(2, len(x) - 1 + sum(end is not None for end in self.prior.ends))
        sizes = step_sizes(bound, 2 * float(beta) * (4 + across))  # twice β for each neighbour
        if self.prior.support is not None:
            sizes *= self.prior.support
        return sizes


def _lines(x: Array) -> list[tuple[int, int]]:
    return spans(x.shape[0] * x.shape[1], -(-x.shape[2] // _LINES))
