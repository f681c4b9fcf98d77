"""The step of `fast`: limited-memory BFGS inside x > 0, scaled for count data."""

import numpy as np

from mpibreg.arrays import Vector
from mpibreg.methods.base import State
from mpibreg.model.objective import Sample
from mpibreg.model.roughness import Roughness
from mpibreg.model.totals import Totals

MEMORY = 8
_KEEP = 0.2  # an entry keeps at least this part of its value in one step
_FLOOR = 1e-16  # and at least this part of a typical entry
_RETRIES = 3  # failed trials after which the memory is dropped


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
        self.pairs: list[tuple[Vector, Vector]] = []
        self.scale, self.length, self.failures, self.learned = 0.0, 1.0, 0, False
        self.diagonal = self.curvature
        if "moves" in state:
            count, self.scale, self.length, failures, learned = state["descent"].tolist()
            self.failures, self.learned = int(failures), bool(learned)
            self.pairs = list(zip(state["moves"], state["changes"]))[: int(count)]

    def state(self) -> State:
        moves, changes = np.zeros((2, MEMORY, self.sums.size))
        for i, (move, change) in enumerate(self.pairs):
            moves[i], changes[i] = move, change
        numbers = np.array([len(self.pairs), self.scale, self.length, self.failures, self.learned])
        return {"moves": moves, "changes": changes, "descent": numbers}

    def stiffness(self) -> Vector:
        """The diagonal that currently stands in for the Hessian."""
        return self.diagonal / self.scale

    def propose(self, at: Sample, damping: Vector | float = 0.0) -> Vector:
        """The next point to try. `damping` is a diagonal in the Hessian that the memory leaves out."""
        x = at.x
        typical = (self.worth @ x / x.size) / self.worth
        lowest = np.maximum(_KEEP * x, np.minimum(x, _FLOOR * typical + 1e-150))
        while True:
            direction = self._direction(at, typical, np.maximum(at.gradient, 0) / x + damping)
            # Clipping can turn a good direction uphill. A shorter step is clipped less.
            for shorter in (1.0, 0.3, 0.1):
                trial = np.maximum(x - shorter * self.length * direction, lowest)
                if -np.inf < at.gradient @ (trial - x) < 0:
                    return trial
            if not self.pairs:
                return np.maximum(x - self.length * at.gradient / self.stiffness(), lowest)
            self.pairs = []

    def judge(self, old: Sample, new: Sample, damping: Vector | float = 0.0) -> bool:
        """Accept a point that falls enough, by Armijo's rule. Otherwise shorten the next step."""
        move = new.x - old.x
        slope = float(old.gradient @ move)
        rise, rounding = new.value - old.value, 2e-16 * (self.data + abs(old.value))
        if rise <= 1e-4 * slope + rounding:
            self.remember(move, new.gradient - old.gradient - damping * move)
            self.restore_length()
            return True
        best = -slope / (2 * (rise - slope)) if rise > slope else 0.0
        self.length = max(self.length * min(max(best, 0.1), 0.5), 1e-30)
        self.failures += 1
        if self.failures == _RETRIES:
            self.pairs = []
        return False

    def restore_length(self) -> None:
        self.length, self.failures = 1.0, 0

    def remember(self, move: Vector, change: Vector) -> None:
        if move @ change > 0:
            self.pairs = [*self.pairs[1 - MEMORY :], (move, change)]
            self.learned = True

    def _direction(self, at: Sample, typical: Vector, extra: Vector) -> Vector:
        """The two-loop recursion, for the Hessian plus the diagonal `extra`."""
        self.diagonal = self.curvature / np.sqrt(np.sqrt(at.x / typical + 1e-3))
        if self.roughness:
            self.diagonal += self.roughness.curvature(at.x)
        mass = float(self.sums @ at.x)
        self._rescale(mass, extra)

        q, steps = at.gradient.copy(), []
        for move, change in reversed(self.pairs):
            change = change + extra * move
            along = move @ change
            amount = move @ q / along
            q -= amount * change
            steps.append((move, change, along, amount))
        inverse = 1 / (self.stiffness() + extra)
        heavy = self.sums * inverse
        reach = float(self.sums @ heavy)
        direction = inverse * q - heavy * (heavy @ q / reach * max(0.0, 1 - mass / reach))
        for move, change, along, amount in reversed(steps):
            direction += (amount - change @ direction / along) * move
        return direction

    def _rescale(self, mass: float, extra: Vector) -> None:
        """Fit the diagonal's scale to the newest pair, leaving out the mass and the entries near zero."""
        if self.learned and self.pairs:
            move, change = self.pairs[-1]
            free = 1 / (self.diagonal + self.scale * extra)
            heavy = self.sums * free
            along = move @ change - (self.sums @ move) ** 2 / mass
            across = change @ (free * change) - (heavy @ change) ** 2 / (self.sums @ heavy)
            if along > 0 and across > 0:
                self.scale = min(float(along / across), 1e6)
        self.learned = False
        # At this scale the diagonal alone is as cautious as an EM step.
        self.scale = max(self.scale, min(1.0, mass / float(self.sums @ (self.sums / self.diagonal))))
