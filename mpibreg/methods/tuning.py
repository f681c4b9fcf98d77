"""The choice of β: solve without a tenth of the measurements, along a path, and see which β predicts them best."""

import math
from typing import NamedTuple

import numpy as np

from mpibreg.arrays import Array, Vector
from mpibreg.model.objective import Objective, Sample
from mpibreg.model.roughness import RelativeDifference
from mpibreg.model.totals import Totals

FOLDS = 10
FEWEST_ROWS = 2 * FOLDS
_MIXED_BITS = 24  # the upper ones of a product, which depend on all of its factors' bits
_RATIO = 3.0  # between neighbours on the path
_MOST_POINTS = 14
_FLAT = 1e-4  # a relative gain in the held-out loss that is not worth another point
# At the first β, R's curvature is a set part of the loss's. For counts that part is `_FIRST` times this power of the
# counts for each unknown, which is a fit to the best β on photographs.
_FIRST, _COUNTS_POWER = 20.0, -0.8
_FIRST_WITHOUT_COUNTS = 0.1

# A point of the path is solved until F has fallen by less than this part over so many evaluations.
_FALL, _OVER = 3e-4, 3
_FALL_BY_TOL = 0.03  # or by this part of a loose --tol
_MOST_EVALUATIONS = 60


def held_out(numbers: Array) -> Array:
    """One row in every ten, at a place that has no pattern."""
    return _mixed(numbers // FOLDS) % np.uint64(FOLDS) == numbers % FOLDS


def held_out_counts(numbers: Array, counts: Vector) -> Vector:
    """For events: each count is held out by its own chance, so that the two parts are independent Poisson data.

    Whole rows would not do. Events on one line may be listed together or merged, and lines with none are not listed.
    """
    from scipy.stats import binom

    chances, whole = (_mixed(numbers) + 0.5) / 2**_MIXED_BITS, np.maximum(np.rint(counts), 1)
    parts, several = 1.0 * (chances > 1 - 1 / FOLDS), whole > 1
    parts[several] = binom.ppf(chances[several], whole[several], 1 / FOLDS) / whole[several]
    return parts * counts


def _mixed(numbers: Array) -> Array:
    mixed = (numbers + 1).astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ (mixed >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15)
    return mixed >> np.uint64(64 - _MIXED_BITS)


class Guess(NamedTuple):
    """What a problem knows of its β. Zero is nothing."""

    first: float = 0.0
    least: float = 0.0


def completed(guess: Guess, objective: Objective, totals: Totals) -> Guess:
    """With a first β from the totals, if the problem knows none."""
    assert objective.roughness
    sums, neighbours = totals.column_sums, 2 * sum(objective.roughness.weights()) / objective.roughness.weight
    whole, size = objective.columns.total(sums), objective.columns.size(sums)
    level = abs(totals.signal / (whole or 1.0)) or 1.0
    if objective.of_counts:
        first = _FIRST * max(totals.signal / size, 10.0) ** _COUNTS_POWER * whole / size / level / neighbours
    else:
        first = _FIRST_WITHOUT_COUNTS * objective.columns.mean(totals.curvature) / neighbours
    first *= level if isinstance(objective.roughness, RelativeDifference) else 1.0
    return Guess(guess.first or first, guess.least)


class Path:
    """It walks downhill in the held-out loss, and ends between the best point and its two neighbours."""

    def __init__(self, guess: Guess, points: dict[float, float], upwards: bool = False) -> None:
        """The second point is above the first if it is to go `upwards`, and otherwise below it."""
        (self.first, self.least), self.upwards = guess, upwards
        self.points = points
        """The held-out loss at each β so far."""

    def ran_out(self) -> bool:
        """Whether it took as many points as it may, and the best is the last."""
        betas = sorted(self.points)
        return len(betas) >= _MOST_POINTS and min(betas, key=self.points.__getitem__) in (betas[0], betas[-1])

    def next(self) -> float | None:
        """None once the path has ended."""
        betas = sorted(self.points)
        if len(betas) < 2:
            up = self.upwards or self.first <= _RATIO * self.least
            return betas[0] * _RATIO ** (1 if up else -1) if betas else self.first
        best = min(betas, key=self.points.__getitem__)
        if len(betas) >= _MOST_POINTS or best not in (betas[0], betas[-1]):
            return None
        neighbour = betas[1] if best == betas[0] else betas[-2]
        if len(betas) > 3 and self.points[neighbour] - self.points[best] <= _FLAT * abs(self.points[best]):
            return None
        return best * best / neighbour if neighbour < best or best > self.least else None

    def choice(self) -> float:
        """For all the measurements, which weigh a ninth more than those that the path saw."""
        betas = sorted(self.points)
        at = min(range(len(betas)), key=lambda i: self.points[betas[i]])
        shift = 0.0
        if 0 < at < len(betas) - 1:
            low, middle, high = (self.points[beta] for beta in betas[at - 1 : at + 2])
            shift = (
                (low - high) / (2 * (low + high - 2 * middle))
                if math.isfinite(low + high) and low + high > 2 * middle
                else 0.0
            )
        return max(betas[at] * _RATIO**shift * FOLDS / (FOLDS - 1), self.least)


class Stage:
    """One point of the path, which needs far less accuracy than the answer."""

    def __init__(self, tol: float, strictness: float = 1.0) -> None:
        self.fall = strictness * max(_FALL, _FALL_BY_TOL * tol)
        self.best: Sample | None = None
        self.values: list[float] = []
        self.evaluations = 0

    def is_over_after(self, at: Sample) -> bool:
        self.evaluations += 1
        if self.best is None or at.value <= self.best.value:
            self.best = at
            self.values.append(at.value)
        settled = len(self.values) > _OVER + 1 and self.values[-_OVER - 1] - self.values[-1] <= self.fall * abs(
            self.values[-1]
        )
        return settled or self.evaluations >= _MOST_EVALUATIONS
