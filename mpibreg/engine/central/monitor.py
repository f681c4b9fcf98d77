"""The best point, the proven gap, and the decision to stop."""

import math
from collections import deque

import numpy as np

from mpibreg.arrays import Array, Vector
from mpibreg.settings import Settings

_FEWEST_EVALUATIONS = 16
_MARKS = 64


class Monitor:
    def __init__(self, settings: Settings, start: Vector) -> None:
        self.tol, self.fast = settings.limits.tol, settings.method.algorithm == "fast"
        self.may_diverge = not self.fast and (settings.method.algorithm == "piag" or settings.method.step >= 1)
        self.x, self.best, self.bound, self.first = start, math.nan, math.nan, math.nan
        self.count = self.rises = 0
        self.marks: deque[tuple[float, float]] = deque()
        """The best F after some of the evaluations in the second half of the run."""

    @property
    def scale(self) -> float:
        return max(abs(self.best), 1e-3 * abs(self.first), 1e-300)

    @property
    def gap(self) -> float:
        return max(self.best - self.bound, 0.0) / self.scale

    def observe(self, x: Vector, value: float, bound: float) -> str | None:
        """Take one evaluation. Return a status if the run is over."""
        if not math.isfinite(value):
            return None if self.fast and self.count else "diverged"
        if not self.count:
            self.first = value
        if self.fast and value > self.best + self.tol / 10 * self.scale:
            # A trial that the line search throws away is no sign that F has stopped falling.
            self.bound = min(max(self.bound, bound), self.best)
            return "converged" if self.tol and self.gap <= self.tol else None
        self.count += 1
        if not value >= self.best:
            self.x, self.best = x, value
        # Rounding can lift the bound a hair over F at the very minimum.
        self.bound = float(np.minimum(np.fmax(self.bound, bound), self.best))
        if not self.marks or self.count >= 1.02 * self.marks[-1][0]:
            self.marks.append((self.count, self.best))
        while len(self.marks) > 1 and self.marks[1][0] <= self.count / 2:
            self.marks.popleft()

        self.rises = self.rises + 1 if value > max(self.first, self.best + self.scale) else 0
        if self.may_diverge and (self.rises >= 10 or value > 1e12 * max(self.first, 1.0)):
            return "diverged"
        if self.tol and self.gap <= self.tol:
            return "converged"
        return "settled" if self.tol and self._settled(value) else None

    def _settled(self, latest: float) -> bool:
        halfway = self.marks[0][1]
        fall = halfway - self.best
        if self.count < _FEWEST_EVALUATIONS or fall >= self.tol / 10 * self.scale:
            return False
        # Tiny steps also lower F by little, but at an even rate. An oscillating run leaves the best F alone.
        slowing = self.fast or fall <= 0.1 * (self.first - halfway) + 1e-14 * self.scale
        return slowing and latest - self.best <= self.tol * self.scale

    def state(self) -> dict[str, Array]:
        marks = np.zeros((_MARKS, 2))
        marks[: len(self.marks)] = np.reshape(self.marks, (-1, 2))
        return {"monitor": np.array([self.best, self.bound, self.first, self.count]), "marks": marks}

    def restore(self, state: dict[str, Array]) -> None:
        self.best, self.bound, self.first, count = state["monitor"].tolist()
        self.x, self.count = state["solution"], int(count)
        self.marks = deque((count, best) for count, best in state["marks"].tolist() if count)
