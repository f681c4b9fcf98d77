"""The first phase of `fast` for least squares: the rounds of subset steps that `rounds` describes, central side.

A worker answers a step with AᵀA times the move from the anchor, on one subset of its rows. So it keeps nothing between
steps, and new workers can take over at any time. Where a worker is late, the step takes a whole gradient instead, for
which others can stand in.

Moves from the anchor are small, so a large problem keeps them in single precision and loses no accuracy in x.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from mpibreg.arrays import Array, Vector
from mpibreg.methods.base import SUBSET, Order, Reply, Setup, State
from mpibreg.methods.dispatch import Dispatcher, Phase, Task
from mpibreg.methods.rounds import GROUPS_IN_A_SUBSET, MOST_SUBSETS, STEPS, Rounds, Step, step_sizes
from mpibreg.methods.sweep import sweep
from mpibreg.methods.vectors import dot, each, larger, smaller
from mpibreg.model.objective import Sample
from mpibreg.model.roughness import Huber
from mpibreg.threads import Threads

FAR = 4.0
"""Times F at zero, from which a start is no use."""
_HITS = 32  # entries that a subset of single rows must have in a column
_AS_FEW_AS = 0.25  # entries of a column for each group. With fewer, most groups miss it, and do not count
_FEWEST_SUBSETS = 5  # with fewer, quasi-Newton steps take fewer passes
_LEAST_ENTRIES = 200_000  # below this, a step costs more than a whole gradient saves
_MOST_DENSITY = 0.1  # where rows overlap more, the mass sets the step, and the quasi-Newton step knows the mass
_LARGE = 500_000  # unknowns, from which the quasi-Newton pairs would double a process's memory
_ROUNDS, _ROUNDS_IF_SMOOTHED = 2, 15  # after which conjugate directions gain more than subsets do
_MOST_SETBACKS = 4
_RUNAWAY = 1e6  # times a typical entry of x
_SINGLE_RANGE = 1e12  # within this factor of 1, single precision holds the products of x and the Hessian
_CANCELLED = 2e-7  # of an entry: what rounding leaves of it after a move to zero
_NONE = np.zeros(0)


def worth_starting(setup: Setup, state: State) -> bool:
    """Quasi-Newton steps that have begun go on."""
    return "moves" not in state and subset_count(setup) > 0


def subset_count(setup: Setup) -> int:
    """Zero where subset steps do not pay, or where the diagonal that they need is not known."""
    sums, rows, roughness = setup.totals.column_sums, sum(setup.rows.values()), setup.objective.roughness
    columns = setup.objective.columns
    known = setup.anchored and (roughness is None or isinstance(roughness, Huber))
    if not known or setup.entries < _LEAST_ENTRIES or columns.least(sums.min()) < 0:
        return 0
    hits = setup.entries / columns.size(sums)
    count = min(setup.groups, hits / _AS_FEW_AS) / GROUPS_IN_A_SUBSET if setup.groups else hits / _HITS
    count = min(int(count), MOST_SUBSETS, setup.most_subsets, setup.own_groups or MOST_SUBSETS)
    if hits > _MOST_DENSITY * rows:
        return 0
    if _must_save_memory(setup):
        return max(count, 1)
    # On a quadratic F, conjugate directions take fewer passes than subsets of single rows do.
    gaining = setup.groups or (roughness is not None and not roughness.is_quadratic)
    return count if gaining and count >= _FEWEST_SUBSETS else 0


def _must_save_memory(setup: Setup) -> bool:
    """On a cluster, time matters more, and the central machine has a process to itself."""
    size = setup.objective.columns.size(setup.totals.column_sums)
    return len(setup.rows) == 1 and size >= _LARGE and bool(setup.objective.roughness)


def typical_sizes(setup: Setup) -> tuple[float, float]:
    """Of an entry of x, and of one on the diagonal of AᵀA."""
    diagonal, columns = setup.totals.curvature, setup.objective.columns
    mean = columns.mean(diagonal) or 1.0
    return (setup.totals.scale / mean / columns.size(diagonal)) ** 0.5 or 1.0, mean


class AnchoredSteps:
    def __init__(self, setup: Setup, dispatcher: Dispatcher, start: Vector, state: State) -> None:
        self.setup, self.objective, self.dispatcher, self.anchor = setup, setup.objective, dispatcher, start
        most, steps = state.get("rounds", np.array([MOST_SUBSETS, 0])).tolist()
        self.rounds = Rounds(min(subset_count(setup), most), steps)
        self.level, diagonal = typical_sizes(setup)
        in_range = all(1 / _SINGLE_RANGE < size < _SINGLE_RANGE for size in (self.level, diagonal))
        kind: Any = np.float32 if setup.threads and in_range else np.float64
        self.move, self.behind, self.change, self.known, self.sizes = (np.zeros(start.size, kind) for _ in range(5))
        """From the anchor to the point ahead, and to where the last step landed; what the workers said of that move;
        the loss's gradient at the anchor; and each entry's step."""
        self.least = 0.0 if self.objective.geometry.box == (0.0, np.inf) else -math.inf
        self.taken = 0
        """Steps since the anchor."""

    def point(self) -> Vector:
        if not self.taken:
            return self.anchor
        point = np.empty_like(self.anchor)
        sweep(locate, self.setup.threads, point.size, 0, self.anchor, self.move, point, self.least)
        return point

    def state(self) -> State:
        return {"x": self.point(), "rounds": np.array([self.rounds.subsets, self.rounds.steps])}

    def run(self, report: Callable[[Sample], float]) -> Phase[Vector]:
        """`report` takes the loss at a point, and returns F there. The result is the best point."""
        value = report((yield from self._loss_at(self.anchor, self.known)))
        if not value <= FAR * self.setup.totals.scale:
            self.anchor = np.zeros_like(self.anchor)
            value = report((yield from self._loss_at(self.anchor, self.known)))
        yield from self._find_step_sizes()
        while self._is_gaining():
            for step in self.rounds.next_round():
                if self.taken and not (yield from self._ask_subset(step.subset)):
                    yield from self._ask_all(self.point())
                self._advance(step)
                if not self.taken:  # it ran away
                    break
            point, after = self.point(), math.inf
            if self.taken:
                after = report((yield from self._loss_at(point, self.change)))
            if self.rounds.accepts(value, after):
                self.anchor, value, self.known, self.change = point, after, self.change, self.known
                self.behind -= self.move
            else:
                self.behind[:] = 0
            self.move[:], self.change[:], self.taken = 0, 0, 0
            del point
        return self.anchor

    def _is_gaining(self) -> bool:
        rounds = self.rounds
        if rounds.setbacks >= _MOST_SETBACKS:
            return False
        most = _ROUNDS_IF_SMOOTHED if self.objective.roughness else _ROUNDS
        return _must_save_memory(self.setup) or (rounds.subsets >= _FEWEST_SUBSETS and rounds.steps < most * STEPS)

    def _loss_at(self, x: Vector, gradient: Array) -> Phase[Sample]:
        """It also copies the gradient to `gradient`, since the penalty's will be added to the sample's."""
        loss = (yield from self.dispatcher.evaluate(x)).sample()
        gradient[:] = loss.gradient
        return loss

    def _find_step_sizes(self) -> Phase[None]:
        """AᵀA times ones lies above AᵀA if no entry is negative. Any other A shows itself by rounds that fail."""
        roughness = self.objective.roughness
        yield from self._ask_all(self.objective.confine(self.anchor + self.level))
        self.change /= self.level
        np.maximum(self.change, self.setup.totals.curvature, out=self.change, casting="same_kind")
        self.sizes = step_sizes(self.change, 4 * sum(roughness.weights()) if roughness else 0.0)
        if self.objective.support is not None:
            self.sizes *= self.objective.support
        self.change[:] = 0

    def _ask_all(self, x: Vector) -> Phase[None]:
        gradient = (yield from self.dispatcher.evaluate(x)).sample().gradient
        np.subtract(gradient, self.known, out=self.change, casting="same_kind")

    def _ask_subset(self, index: int) -> Phase[bool]:
        """Return False if it would have to wait for a worker that others can stand in for."""
        dispatcher, count, rows = self.dispatcher, self.rounds.subsets, self.setup.rows
        waiting = set(dispatcher.everyone)

        def is_held_up() -> bool:
            return dispatcher.movable and bool(waiting & (dispatcher.late | dispatcher.slow))

        def task(worker: int) -> Task:
            def done(reply: Reply) -> None:
                if worker in waiting:
                    waiting.remove(worker)
                    boost = rows[worker] / max(reply.value, 1.0) if self.setup.groups else count
                    if (own := self.change[reply.span]).size:
                        sweep(add, self.setup.threads, own.size, 0, own, reply.first, float(boost))

            order = Order(worker, SUBSET, self.move, None, (index, count, False, True), 1 / count)
            return Task(order, done, lambda: worker in waiting)

        if count == 1 or is_held_up():
            return False
        for worker in sorted(waiting):
            dispatcher.post(task(worker))
        dispatcher.copying, absent = dispatcher.movable, dispatcher.late | dispatcher.slow
        dispatcher.awaited = lambda: waiting if dispatcher.movable and dispatcher.able - waiting - absent else ()
        while waiting and not is_held_up():
            yield
        complete, dispatcher.awaited, dispatcher.copying = not waiting, tuple, False
        waiting.clear()
        return complete

    def _advance(self, step: Step) -> None:
        """A move that runs away goes back to the anchor, before a worker is blamed for it."""
        penalty = self.objective.penalty(self.point())
        arrays = (self.anchor, self.move, self.behind, self.change, self.known, self.sizes)
        numbers = (step.momentum, step.length, float(self.objective.l1), self.least)
        size = sweep(
            advance, self.setup.threads, self.move.size, 1, *arrays, penalty.gradient if penalty else _NONE, numbers
        )[0]
        limit = self.objective.columns.size(self.move) * (_RUNAWAY * self.level) ** 2
        self.taken = self.taken + 1 if self.objective.columns.sum(float(size)) < limit else 0


def load_loops(threads: Threads) -> None:
    x, moves = np.ones(2), np.zeros((5, 2), np.float32)
    sweep(locate, threads, 2, 0, x, moves[0], x.copy(), 0.0)
    sweep(add, threads, 2, 0, moves[0], x, 1.0)
    sweep(advance, threads, 2, 1, x, *moves, x, (0.0,) * 4)


def locate(i: int, j: int, _: Vector, arguments: tuple) -> None:
    anchor, move, point, least = arguments
    anchor, move, point = anchor[i:j], move[i:j], point[i:j]
    for k in each(j - i):
        moved = anchor[k] + move[k]
        point[k] = larger(moved * (np.abs(moved) > _CANCELLED * np.abs(anchor[k])), least)


def add(i: int, j: int, _: Vector, arguments: tuple) -> None:
    total, more, factor = arguments
    total, more = total[i:j], more[i:j]
    for k in each(j - i):
        total[k] += factor * more[k]


def advance(i: int, j: int, totals: Vector, arguments: tuple) -> None:
    anchor, move, behind, change, known, sizes, slopes, numbers = arguments
    momentum, length, l1, least = numbers
    anchor, move, behind, change, known, sizes = (
        anchor[i:j],
        move[i:j],
        behind[i:j],
        change[i:j],
        known[i:j],
        sizes[i:j],
    )
    slopes = slopes[i:j] if slopes.size else np.zeros(j - i)
    for k in each(j - i):
        step = length * np.float64(sizes[k])
        wish = anchor[k] + move[k] - step * (slopes[k] + change[k] + known[k])
        landing = larger(larger(wish - step * l1, 0.0) + smaller(wish + step * l1, 0.0), least) - anchor[k]
        move[k] = larger(landing + momentum * (landing - behind[k]), least - anchor[k])
        behind[k], change[k] = landing, 0.0
    totals[0] += dot(move, move)
