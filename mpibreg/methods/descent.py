"""The step of `fast`: limited-memory BFGS inside x > 0, scaled for count data."""

import numpy as np

from mpibreg.arrays import Vector
from mpibreg.methods.base import State
from mpibreg.methods.memory import Memory
from mpibreg.model.objective import Sample
from mpibreg.model.roughness import Roughness
from mpibreg.model.totals import Totals

_KEEP = 0.2  # an entry keeps at least this part of its value in one step
_FLOOR = 1e-16  # and stops shrinking at this part of a typical entry
_RETRIES = 3  # failed trials after which the memory is dropped
_FIRST_DOUBT = (
    0.01  # the part of EM's diagonal that is then a floor under the estimated one; it grows tenfold each time
)


class Descent:
    """Proposes a point from a sample, and learns from how the point turned out.

    The initial inverse Hessian has three parts: a diagonal from the data; a term g⁺/x that makes
    entries on their way to zero shrink in proportion; and the curvature along the total mass s·x,
    which is known and far larger than any other.
    """

    def __init__(self, totals: Totals, roughness: Roughness | None, state: State) -> None:
        self.sums, self.roughness, self.data = totals.column_sums, roughness, totals.data
        seen = self.sums > 0
        self.curvature = np.where(totals.curvature > 0, totals.curvature, 0 if roughness else 1.0)
        # An entry's share of the mass says whether it is small, whatever the scale of its column.
        self.worth = np.where(seen, self.sums, self.sums[seen].mean())
        if roughness:
            self.worth = np.full(seen.size, self.sums.mean())
        self.memory, self.diagonal = Memory(seen.size, state), self.curvature
        self.scale, self.length, self.doubt, failures, learned = state.get(
            "descent", np.array([0.0, 1, 0, 0, 0])
        ).tolist()
        self.failures, self.learned = int(failures), bool(learned)

    def state(self) -> State:
        return self.memory.state() | {
            "descent": np.array([self.scale, self.length, self.doubt, self.failures, self.learned])
        }

    def stiffness(self) -> Vector:
        """The diagonal that currently stands in for the Hessian."""
        return self.diagonal / self.scale

    def propose(self, at: Sample, damping: Vector | float = 0.0) -> Vector:
        """The next point to try. `damping` is a diagonal in the Hessian that the memory leaves out."""
        x = at.x
        size = x * self.worth
        size *= x.size / size.sum()  # of each entry, against a typical one
        lowest = np.where((size > _FLOOR) & (x > 1e-150), _KEEP * x, x)
        extra = np.maximum(at.gradient, 0) / x + damping
        while True:
            direction = self._direction(at, size, extra)
            # Clipping can turn a good direction uphill. A shorter step is clipped less.
            for shorter in (1.0, 0.3, 0.1):
                trial = np.maximum(x - shorter * self.length * direction, lowest)
                if -np.inf < at.gradient @ (trial - x) < 0:
                    return trial
            if not self.memory.count:
                return np.maximum(x - self.length * at.gradient / self.stiffness(), lowest)
            self.memory.count = 0

    def judge(self, old: Sample, new: Sample, damping: Vector | None = None) -> bool:
        """Accept a point that falls enough, by Armijo's rule. Otherwise shorten the next step."""
        move = new.x - old.x
        slope = float(old.gradient @ move)
        rise, rounding = new.value - old.value, 2e-16 * (self.data + abs(old.value))
        if rise <= 1e-4 * slope + rounding:
            change = new.gradient - old.gradient
            self.remember(move, change if damping is None else change - damping * move)
            self.restore_length()
            return True
        best = -slope / (2 * (rise - slope)) if rise > slope else 0.0
        self.length = max(self.length * min(max(best, 0.1), 0.5), 1e-30)
        self.failures += 1
        if self.failures == _RETRIES and self.memory.count:
            self.memory.count, self.length = 0, 1.0
            self.doubt = min(max(10 * self.doubt, _FIRST_DOUBT), 1.0)
        return False

    def restore_length(self) -> None:
        self.length, self.failures = 1.0, 0

    def remember(self, move: Vector, change: Vector) -> None:
        if move @ change > 0:
            self.memory.add(move, change)
            self.learned = True

    def _direction(self, at: Sample, size: Vector, extra: Vector) -> Vector:
        self.diagonal = self.curvature / np.sqrt(np.sqrt(np.minimum(size, 1.0) + 1e-3))
        if self.doubt or not self.memory.count:
            # EM's diagonal lies above the Hessian. With nothing learned, the step is an EM step.
            safe = np.where(self.sums > 0, self.sums / at.x, self.curvature)
            self.diagonal = np.clip(self.diagonal, self.doubt * safe, safe) if self.memory.count else safe
        if self.memory.count < 2:  # the scale so far belongs to another diagonal
            self.scale = 0.0
        if self.roughness:
            self.diagonal += self.roughness.curvature(at.x)
        mass = float(self.sums @ at.x)
        self._rescale(mass, extra)
        inverse = 1 / (self.stiffness() + extra)
        heavy = self.sums * inverse
        reach = float(self.sums @ heavy)
        excess = max(0.0, 1 - mass / reach) / reach
        return self.memory.apply(at.gradient, extra, lambda q: inverse * q - heavy * (excess * (heavy @ q)))

    def _rescale(self, mass: float, extra: Vector) -> None:
        """Fit the diagonal's scale to the newest pair, leaving out the mass and the entries near zero."""
        if self.learned and self.memory.count:
            move, change = self.memory.newest()
            free = 1 / (self.diagonal + self.scale * extra)
            heavy = self.sums * free
            along = move @ change - (self.sums @ move) ** 2 / mass
            across = change @ (free * change) - (heavy @ change) ** 2 / (self.sums @ heavy)
            if along > 0 and across > 0:
                self.scale = min(float(along / across), 1e6)
        self.learned = False
        # At this scale the diagonal alone is as cautious as an EM step.
        self.scale = max(self.scale, min(1.0, mass / float(self.sums @ (self.sums / self.diagonal))))
