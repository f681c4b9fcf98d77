"""A proven lower bound on min F, for the count losses.

F is convex, so each evaluation gives a plane c + g·x below it, and so does any average of such planes. The minimiser
lies in a set that is known: x ≥ 0, with a mass (s + λ)·x of at most M, and with smoothing no entry above a ceiling.
The bound is the lowest that a plane gets on that set.
"""

import math
from typing import NamedTuple

import numpy as np

from mpibreg.arrays import ROUNDING, Vector
from mpibreg.model.losses import CountLoss
from mpibreg.model.objective import Objective, Sample
from mpibreg.model.totals import Totals

_WEAK = 0.01  # of the mean column sum; the mass says little about such a column, and the ceiling more
_MARGIN = 4 * ROUNDING  # of the counts and the mass: each row's slope is rounded
_NEAR = 0.05  # the relative gap from which averaging planes is worth its cost
_CACHED = 16384  # entries at a time, so that their product stays in the cache
_BLENDS = (0.1, 0.3, 0.6)  # the newest plane's weights to try


class _Plane(NamedTuple):
    height: float  # at x = 0
    slopes: Vector


class Certificate:
    def __init__(self, objective: Objective, totals: Totals) -> None:
        assert isinstance(objective.loss, CountLoss)
        self.loss, self.roughness, self.totals = objective.loss, objective.roughness, totals
        worth = totals.column_sums + objective.l1
        self.whole_worth = float(worth.sum())
        weak = (worth < _WEAK * worth.mean()) & (self.roughness is not None)
        self.weak = np.flatnonzero(weak)
        self.weak_worth = np.maximum(worth[weak], 1e-300)
        self.prices = np.divide(1.0, worth, out=np.zeros_like(worth), where=(worth > 0) & ~weak)
        self.blocks = [slice(start, start + _CACHED) for start in range(0, worth.size, _CACHED)]
        self.least = math.inf
        self.average: _Plane | None = None

    def bound(self, at: Sample) -> float:
        """Take F and its gradient at one more point. F leaves out the constant of the empty rows."""
        height = at.value - float(at.gradient @ at.x)
        if not math.isfinite(height):
            return 0.0
        self.least = min(self.least, at.value)
        # The height is a difference, and is rounded as its terms are.
        newest = _Plane(height - _MARGIN * (abs(at.value) + abs(height)), at.gradient)
        best, bound = newest, self._lowest(newest)
        if self.average and bound > (1 - _NEAR) * self.least:
            # Gradients swing to and fro about zero, so an average of them is flatter than any one.
            change = newest.slopes - self.average.slopes
            for blend in _BLENDS:
                height = (1 - blend) * self.average.height + blend * newest.height
                plane = _Plane(height, self.average.slopes + blend * change)
                if (lowest := self._lowest(plane)) > bound:
                    best, bound = plane, lowest
        if bound > (1 - _NEAR) * self.least:
            self.average = best
        return bound if bound > 0 else 0.0

    def _lowest(self, plane: _Plane) -> float:
        mass = self.loss.most_mass(self.least, self.totals)
        steepest = 0.0
        for part in self.blocks:
            steepest = max(steepest, -float(np.minimum.reduce(plane.slopes[part] * self.prices[part])))
        drop = mass * steepest
        if self.roughness and self.weak.size and (falls := np.maximum(-plane.slopes[self.weak], 0.0)).any():
            ceiling = self.roughness.ceiling(mass / self.whole_worth, self.least)
            by_mass = mass * max(steepest, float((falls / self.weak_worth).max())) if mass else math.inf
            drop = min(by_mass, drop + ceiling * float(falls.sum()))
        return plane.height - drop - _MARGIN * (mass + self.totals.data)
