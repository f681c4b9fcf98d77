"""The quasi-Newton step of `fast`: limited-memory BFGS inside x > 0, scaled for count data.

The initial inverse Hessian has three parts: a diagonal from the data; a term g⁺/x that makes entries on their way to
zero shrink in proportion; and the curvature along the total mass s·x, which is known and far larger than any other.
"""

import math

import numpy as np

from mpibreg.arrays import ROUNDING, Vector
from mpibreg.methods import descent_kernels as kernels
from mpibreg.methods.base import Setup, State
from mpibreg.methods.pairs import Pairs, pair_count
from mpibreg.methods.sweep import sweep
from mpibreg.model.losses import CountLoss
from mpibreg.model.objective import Sample, ray_step

ARMIJO = 1e-4  # the part of the promised fall that a trial must deliver
SHORTER = (0.1, 0.5)  # the least and the most of its length that the step after a failed trial keeps
_LEAST_LENGTH = 1e-30
UNCLIPPED = (1.0, 0.3, 0.1)  # clipping can turn a good direction uphill, and a shorter step is clipped less
_RETRIES = 3  # failed trials after which the memory is dropped
_NEGLIGIBLE = 1e-17  # an entry stops shrinking once all such entries together could change F by only this part
_RAY = 3.0  # x is only rescaled if that promises so many times the fall of the quasi-Newton step
_MOST_SCALE = 1e6

# The diagonal is kept above a part of EM's, which lies above the Hessian. Dropping the memory raises that part
# tenfold, and each step that succeeds at once lowers it, since a high floor keeps small entries from growing back.
_LEAST_FLOOR, _FIRST_FLOOR, _FLOOR_RISE, _FLOOR_FALL = 1e-9, 0.01, 10.0, 0.3

_NONE = np.zeros(0)


class Descent:
    """Proposes a point from a sample, and learns from how the point turned out."""

    def __init__(self, setup: Setup, curvature: Vector, x: Vector, state: State) -> None:
        objective, totals = setup.objective, setup.totals
        assert isinstance(objective.loss, CountLoss)
        self.threads, self.counts, self.smoothed = setup.threads, totals.data, bool(objective.roughness)
        self.sums, self.curvature = objective.loss.at_minimum(totals.column_sums, curvature, objective.l1)
        self.columns = columns = objective.columns
        self.mean_sum, self.size = columns.mean(self.sums), columns.size(x)
        level = columns.dot(self.sums, x) / (self.mean_sum * self.size)
        shape = (pair_count(self.size, setup.entries), x.size)
        self.pairs = Pairs(shape, (level or 1.0, self.mean_sum), setup.threads, state, columns)
        self.diagonal, self.extra, self.direction = np.ones((3, x.size))
        self.scale, self.length, self.floor, failures, learned = state.get(
            "descent", np.array([0.0, 1, 0, 0, 0])
        ).tolist()
        self.failures, self.learned, self.slope = int(failures), bool(learned), 0.0

    def state(self) -> State:
        return self.pairs.state() | {
            "descent": np.array([self.scale, self.length, self.floor, self.failures, self.learned])
        }

    def stiffness(self) -> Vector:
        """The diagonal that currently stands in for the Hessian."""
        return self.diagonal / self.scale

    def propose(self, at: Sample, damping: Vector = _NONE) -> Vector:
        """The next point to try. `damping` is a diagonal in the Hessian that the memory leaves out."""
        trial = self._quasi_newton(at, damping)
        # Heavy smoothing fills the diagonal, but does not resist a change of x's overall size.
        if self.smoothed and not self.failures and not damping.size:
            growth, slope = ray_step(at, self.mass, self.columns)
            if slope < _RAY * self.slope:
                trial, self.slope = at.x * (1 + growth), slope
        return trial

    def _quasi_newton(self, at: Sample, damping: Vector) -> Vector:
        trial = np.empty_like(at.x)
        while True:
            second, along_mass = self._two_loops(at, damping)
            for shorter in UNCLIPPED:
                if -math.inf < self._step(at, trial, shorter * self.length, second, along_mass) < 0:
                    return trial
            if not self.pairs:  # the scaled gradient alone is always downhill
                self.direction[:] = at.gradient / self.stiffness()
                self._step(at, trial, self.length, second, 0.0)
                return trial
            self.pairs.forget()

    def _step(self, at: Sample, trial: Vector, length: float, second: Vector, along_mass: float) -> float:
        arrays = (
            at.x,
            at.gradient,
            self.sums,
            self.diagonal,
            self.extra,
            self.direction,
            trial,
            self.pairs.moves,
            second,
        )
        numbers = (
            length,
            self.scale,
            along_mass,
            _NEGLIGIBLE * float(at.value) / self.size,
            self.mean_sum * self.smoothed,
        )
        self.slope = self.columns.sum(float(sweep(kernels.step, self.threads, trial.size, 1, *arrays, numbers)[0]))
        return self.slope

    def judge(self, old: Sample, new: Sample, damping: Vector = _NONE) -> bool:
        """Accept the proposed point if it falls enough, by Armijo's rule. Otherwise shorten the next step."""
        rise, size = new.value - old.value, abs(old.value)
        if rise <= ARMIJO * self.slope + 2 * ROUNDING * (size + math.sqrt(size) * math.sqrt(self.counts)):
            if not self.failures:
                self.floor = self.floor * _FLOOR_FALL if self.floor > _LEAST_FLOOR else 0.0
            self.remember(old, new, damping)
            return True
        lowest_at = -self.slope / (2 * (rise - self.slope)) if rise > self.slope else 0.0
        self.length = max(self.length * min(max(float(lowest_at), SHORTER[0]), SHORTER[1]), _LEAST_LENGTH)
        self.failures += 1
        if self.failures == _RETRIES and self.pairs:
            self.pairs.forget()
            self.length, self.floor = 1.0, min(max(_FLOOR_RISE * self.floor, _FIRST_FLOOR), 1.0)
        return False

    def remember(self, old: Sample, new: Sample, damping: Vector = _NONE) -> None:
        self.pairs.add(old, new, damping)
        self.learned = True
        self.restore_length()

    def restore_length(self) -> None:
        self.length, self.failures = 1.0, 0

    def _two_loops(self, at: Sample, damping: Vector) -> tuple[Vector, float]:
        """The recursion for the pairs (s, y + extra·s), with each loop as a triangular solve.

        The direction is `self.direction`, plus the moves with the weights returned, less a multiple of the mass's.
        """
        pairs, used = self.pairs, len(self.pairs)
        self.mass = self.columns.dot(self.sums, at.x)
        sums = self._set_diagonal(at, damping)
        products = (pairs.products[:used, :used] + sums[used:].reshape(used, used)) * pairs.ordered[:used, :used]
        curvatures = products.diagonal()
        roots = np.sqrt(curvatures)
        sizes = roots * roots[:, None]
        inverse = np.linalg.inv(products / sizes) / sizes
        first = inverse @ sums[:used]

        arrays = (at.gradient, self.sums, self.diagonal, self.extra, self.direction, pairs.moves, pairs.changes, first)
        sums = sweep(kernels.scale_residual, self.threads, at.x.size, 2 + 2 * used, *arrays, pairs.ratio, self.scale)
        along, reach = (sums := self.columns.sum(sums))[:2]
        along_mass = float(max(0.0, 1 - self.mass / reach) / reach * along)
        return (curvatures * first - sums[2 : 2 + used] + along_mass * sums[2 + used :]) @ inverse, along_mass

    def _set_diagonal(self, at: Sample, damping: Vector) -> Vector:
        """Set the diagonal, its scale and `extra`. Return the moves' products with g, and with each other by that."""
        pairs, size, used = self.pairs, at.x.size, len(self.pairs)
        # An entry's share of the mass says whether it is small. With smoothing, its neighbours do, so its value counts.
        typical = self.mass / self.size or 1.0
        by_sum, by_value = (0.0, self.mean_sum / typical) if self.smoothed else (1 / typical, 0.0)
        # With nothing learned, the step is an EM step.
        floor, cap = (max(self.floor, _LEAST_FLOOR), 1.0 if self.floor else 1e100) if used else (1.0, 1.0)
        if used < 2:  # the scale so far belongs to another diagonal
            self.scale = 0.0
        newest, bends = pairs.newest if self.learned else -1, _NONE if at.curvature is None else at.curvature
        arrays = (at.x, at.gradient, self.sums, self.curvature, bends, damping, self.diagonal, self.extra)
        rest = (pairs.moves, pairs.changes, newest, (by_sum, by_value, floor, cap, self.scale))
        sums = self.columns.sum(sweep(kernels.set_diagonal, self.threads, size, 5 + used * (used + 1), *arrays, *rest))
        reach, moved_mass, across, tilt, free_reach = sums[:5]
        if newest >= 0:  # fit the scale to the newest pair, leaving out the mass and the entries near zero
            along = pairs.products[newest, newest] - moved_mass**2 / self.mass
            across = pairs.ratio**2 * (across - tilt**2 / free_reach)
            if along > 0 and across > 0:
                self.scale = min(float(along / across), _MOST_SCALE)
        self.learned = False
        # At this scale the diagonal alone is as cautious as an EM step.
        self.scale = max(self.scale, min(1.0, float(self.mass / reach))) or 1.0
        return sums[5:]
