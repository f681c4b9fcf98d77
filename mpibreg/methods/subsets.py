"""The first phase of `fast`: accelerated steps on subsets of the rows, with variance reduction.

Each worker keeps the slope that each row had when it was last visited, and answers with Aᵀ(slope now − kept slope) on
a subset. Scaled up, and added to the gradient of the slopes kept when the epoch began, that estimates the gradient.
The same answers add up to the next epoch's gradient, so no pass is spent on a full one and nobody has to be waited for.

The constants come from a search on PET slices over a range of counts and penalties.
"""

import itertools
import math
from functools import lru_cache

import numpy as np

from mpibreg.arrays import Array, Vector
from mpibreg.methods.base import SUBSET, Order, Reply, Setup, State
from mpibreg.methods.dispatch import Dispatcher, Phase, Task
from mpibreg.methods.sweep import sweep
from mpibreg.methods.vectors import each, larger, smaller
from mpibreg.model.losses import CountLoss

_MOST_SUBSETS, _FEWEST_SUBSETS = 48, 16
_FEWEST_THAT_GAIN = 8  # where groups of rows or messages allow no more. With fewer, the phase saves no passes
_HITS = 4  # entries that a subset must have in a column
_QUIET_HITS = 8  # with fewer than these its gradient is noisy, and the steps after the first epoch shrink in proportion
_LEAST_ENTRIES = 200_000  # below this, a step costs more than a whole gradient saves
_LEAST_LOAD = 2  # entries of a worker for each column; below this, a message costs more than its whole gradient
_MOST_DENSITY = 0.1  # where rows overlap more, subsets mostly measure the mass, which the quasi-Newton step knows

# Step lengths are in units of an EM step. In the warm-up the slopes change too quickly to be worth keeping.
_WARM_UP = 0.35  # passes
# Up to the end of the first epoch there is no momentum, and the step falls from the first of these to the second.
_FIRST_STEPS = (2.9, 0.2)
# After that each step has two parts. The short one is taken at once, and damps the stiff directions that momentum would
# make ring. The long one feeds the momentum, and falls from its first length to its second over `_FALLING` epochs.
_SHORT_STEP, _LONG_STEPS, _FALLING = 0.95, (2.6, 0.75), 1.5
_FRICTION, _AVERAGING = 3.4, 2.8  # how fast the momentum fades and the average follows x, as rates for an epoch

# The preconditioner scales each entry by its size, which mixes x with its running average.
_FOLLOW = 0.33  # x's weight in that mix
_LIFT = 0.08  # this part of a typical entry is added to it, so that entries near zero can grow
_BENDS = 1.35  # the weight of R's curvature in the preconditioner
_KEEP, _MOST_GROWTH = 0.05, 4.0  # the limits on an entry in one step, as multiples of itself
_LEAST = 1e-9  # no entry falls below this part of a typical one

_EPOCHS = (4, 12)  # the fewest and the most
# Between those, the phase goes on while an epoch moves the average by more than the first of these parts of it, and by
# less than the second part of the move before.
_MOVING, _SLOWING = 0.002, 0.6
# If rows cannot move, it also goes on until the slowest worker has been over its rows so often, up to an epoch limit.
_SLOW_SWEEPS, _PATIENT_EPOCHS = 1.4, 40
_RESUMED_UNTIL = 2.5  # passes, after which a resumed run goes straight to the quasi-Newton steps


def subset_count(setup: Setup) -> int:
    """Zero where subset steps do not pay."""
    entries, columns = setup.entries, setup.objective.columns.size(setup.totals.column_sums)
    count = min(entries // (_HITS * columns), _MOST_SUBSETS)
    enough = entries >= max(_LEAST_ENTRIES, _LEAST_LOAD * columns * len(setup.rows))
    sparse = entries <= _MOST_DENSITY * columns * sum(setup.rows.values())
    gaining = count >= _FEWEST_SUBSETS and setup.most_subsets >= _FEWEST_THAT_GAIN
    count = min(count, setup.most_subsets)
    if (groups := setup.own_groups) > count > 0:  # a step takes as long as its largest subset, so they are made even
        count = max(math.ceil(groups / math.ceil(groups / count)), min(count, _FEWEST_SUBSETS))
    return count if enough and sparse and gaining else 0


def worth_resuming(setup: Setup, steps: int) -> bool:
    """New workers have no kept slopes, so the phase would begin its epochs again."""
    return 0 <= steps < _RESUMED_UNTIL * subset_count(setup)


class SubsetSteps:
    def __init__(self, setup: Setup, dispatcher: Dispatcher, start: Vector, steps: int) -> None:
        """`steps` were taken by other workers, whose slopes are gone."""
        objective, self.dispatcher, self.count = setup.objective, dispatcher, subset_count(setup)
        assert isinstance(objective.loss, CountLoss)
        self.objective, self.threads, self.rows = objective, setup.threads, sum(setup.rows.values())
        self.sums = objective.loss.at_minimum(setup.totals.column_sums, None, objective.l1)[0]
        self.quiet = min(1.0, setup.entries / (_QUIET_HITS * self.count * objective.columns.size(start)))
        groups = setup.own_groups
        self.size = math.ceil(groups / self.count) / groups if groups else 1 / self.count
        """The largest subset, as a part of a worker's rows."""
        self.warm_up = round(_WARM_UP * self.count)
        self.steps = min(steps, self.warm_up)
        self.lost = steps - self.steps
        self.x, self.average, self.velocity = start.copy(), start.copy(), np.zeros_like(start)
        self.columns = columns = objective.columns
        level, mean_sum = columns.dot(self.sums, start) / columns.total(self.sums), columns.mean_above_zero(self.sums)
        self.lift = objective.confine(_LIFT * level * mean_sum / np.maximum(self.sums, mean_sum))
        self.kept = objective.confine(np.full(start.size, objective.l1))
        """The gradient of λ‖x‖₁, and of the slopes that were kept when the epoch began."""
        self.renewed, self.change = np.zeros((2, start.size))
        """The answers of this epoch, and of this step."""
        self.flat = np.zeros(start.size)  # in place of R
        self.visits = dict.fromkeys(setup.rows, 0)
        self.waiting: set[int] = set()
        self.answered = 0.0  # rows

    def state(self) -> State:
        return {"x": self.average, "subset_steps": np.array([self.lost + self.steps])}

    def run(self) -> Phase[Vector]:
        self.dispatcher.awaited = lambda: self.waiting - self.dispatcher.late if self.answered else ()
        while self.steps < self.warm_up:
            yield from self._step()
        last_move = math.inf
        for epoch in itertools.count(1):
            before = self.average.copy()
            for _ in range(self.count):
                yield from self._step()
            self.kept += self.renewed
            self.renewed[:] = 0
            move = self.columns.dot(self.sums, np.abs(self.average - before)) / (
                self.columns.dot(self.sums, before) or math.nan
            )
            gaining = epoch < _EPOCHS[0] or (epoch < _EPOCHS[1] and _MOVING < move < _SLOWING * last_move)
            unseen = not self.dispatcher.movable and min(self.visits.values()) < _SLOW_SWEEPS * self.count
            if not (gaining or (unseen and epoch < _PATIENT_EPOCHS)) or not math.isfinite(move):
                break
            last_move = move
        self.dispatcher.awaited = tuple
        return self.average

    def _step(self) -> Phase[None]:
        """Every idle worker brings a subset. The round closes without those that are slow or late."""
        dispatcher, keep = self.dispatcher, self.steps >= self.warm_up
        self.answered, asked = 0.0, sorted(dispatcher.everyone - dispatcher.busy.keys())
        self.waiting = set(asked)
        for worker in asked:
            place = self.visits[worker] if keep else (self.steps - self.warm_up) % self.count
            self.visits[worker] += keep
            details = (_shuffled(self.count, place // self.count)[place % self.count], self.count, keep)
            order = Order(worker, SUBSET, self.x, None, details, self.size)
            dispatcher.post(Task(order, lambda reply, worker=worker: self._take(worker, reply, keep)))  # type: ignore[misc]
        while True:
            yield
            if not self.waiting or (self.answered and self.waiting <= dispatcher.late | dispatcher.slow):
                break
        self._move(keep)
        self.steps += 1

    def _take(self, worker: int, reply: Reply, keep: bool) -> None:
        if worker in self.waiting:
            self.waiting.remove(worker)
            self.change[reply.span] += reply.first
            self.answered += reply.value
        elif keep:  # too late for its step, but the worker has kept the slopes
            self.kept[reply.span] += reply.first

    def _move(self, keep: bool) -> None:
        plain = self.warm_up + self.count
        if self.steps < plain:
            short, long = _between(_FIRST_STEPS, self.steps / plain), 0.0
        else:
            short, long = _SHORT_STEP, _between(_LONG_STEPS, (self.steps - plain) / self.count / _FALLING)
            short, long = self.quiet * short, self.quiet * long
        penalty = self.objective.penalty(self.x)
        slopes, bends = (penalty.gradient, penalty.curvature) if penalty else (self.flat, self.flat)
        arrays = (self.x, self.average, self.velocity, self.change, self.kept, self.renewed, self.sums, self.lift)
        numbers = (self.rows / max(self.answered, 1.0), float(keep), short, long, 1 / self.count)
        sweep(update, self.threads, self.x.size, 0, *arrays, slopes, bends, numbers)


@lru_cache(maxsize=16)
def _shuffled(count: int, epoch: int) -> Array:
    return np.random.default_rng(epoch).permutation(count)


def _between(ends: tuple[float, float], part: float) -> float:
    return float(ends[0] * (ends[1] / ends[0]) ** min(part, 1.0))


def update(i: int, j: int, _: Vector, arguments: tuple) -> None:
    x, average, velocity, change, kept, renewed, sums, lift, slopes, bends, numbers = arguments
    boost, keep, short, long, part = numbers
    x, average, velocity, change = x[i:j], average[i:j], velocity[i:j], change[i:j]
    kept, renewed, sums, lift, slopes, bends = kept[i:j], renewed[i:j], sums[i:j], lift[i:j], slopes[i:j], bends[i:j]
    friction, stiffness, scaled, size = _FRICTION * part, max(_BENDS, short), np.empty(j - i), np.empty(j - i)
    for k in each(j - i):
        size[k] = _FOLLOW * x[k] + (1 - _FOLLOW) * average[k] + lift[k]
    for k in each(j - i):
        gradient = boost * change[k] + kept[k] + slopes[k]
        scaled[k] = size[k] * gradient / (sums[k] + stiffness * bends[k] * size[k] + 1e-300)
    for k in each(j - i):
        velocity[k] = (1 - friction) * velocity[k] - long * friction * scaled[k]
        scaled[k] = x[k] + velocity[k] - short * scaled[k]  # now the point that it wishes for
    for k in each(j - i):
        x[k] = smaller(larger(scaled[k], _KEEP * x[k] + _LEAST * lift[k]), _MOST_GROWTH * size[k])
    for k in each(j - i):
        velocity[k] *= x[k] == scaled[k]
        average[k] += _AVERAGING * part * (x[k] - average[k])
    for k in each(j - i):
        renewed[k] += keep * change[k]
        change[k] = 0.0
