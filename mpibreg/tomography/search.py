"""The choice of β for a scan: fit a few slices without some of the views, and see which β predicts those best.

Whole views are held out, since a detector's blur ties the noise of neighbouring pixels together, but not that of views.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mpibreg.arrays import Array, Vector
from mpibreg.methods.tuning import FOLDS, Guess, Path
from mpibreg.threads import Threads
from mpibreg.tomography.fit import Effort, Fit, Point, Prior, Views

USUAL_ROUNDS = 8
"""For three points of the path."""
_STRENGTH = 0.7  # the best βδ on phantoms, as a part of the noise in one entry of the gradient
# What pixels cannot show of a sharp edge, as a part of the line integrals, times the bins. Neighbouring views share
# that error, so holding some out does not see it, and β is kept high enough for it.
_MISMATCH = 0.75
# The held-out loss weighs coarse errors more than an image does, so its best β is a little low. The error also grows
# much faster below the best β than above it.
_MARGIN = 1.25
_TELLING = 2000  # held-out rays that say as much about β as the guess does
_SECOND_DIFFERENCES = 1.65  # their median size, in standard deviations of the noise
_MEDIAN_SIZE = 0.675  # of a normal number
_OUTLYING = 10.0  # standard deviations, beyond which a residual counts by its size and not by its square
# Each point of the path starts from an earlier one. Solved more roughly, as at 0.5, the later points of a measured scan
# win just by having had more steps.
_TOL = 0.1
_MOST_SUBSETS = 64  # small subsets add about 1% to the error, which is the same at each point
_FEWEST_VIEWS = 4  # with fewer, none can be spared
_SEARCHED_VOXELS, _SEARCHED_SLICES = 300_000, (2, 8)  # enough to tell one β from the next, and to feel the next slice


class Choice(NamedTuple):
    smooth: float  # β
    path: dict[float, float]  # the loss of the held-out views at each β that was tried
    ran_out: bool = False  # the loss was still falling where the search gave up


def slices_for(side: int) -> int:
    return int(np.clip(_SEARCHED_VOXELS // side**2, *_SEARCHED_SLICES))


def guess(values: Array, weights: Array, angles: Vector, edge: float) -> Guess:
    """Huber's penalty does best when the most that it pulls on a pixel is about as much as the noise does."""
    in_turn, factors = np.argsort(angles), np.sqrt(weights, dtype=float)
    used = (factors[in_turn][2:] > 0) & (factors[in_turn][1:-1] > 0) & (factors[in_turn][:-2] > 0)
    rough = (np.abs(np.diff(values[in_turn], 2, axis=0)) * factors[in_turn][1:-1])[used]
    noise = np.median(rough) / _SECOND_DIFFERENCES if rough.size else 0
    mismatch = _MISMATCH / values.shape[2] * np.sqrt(np.mean((factors * values) ** 2))
    per_noise = _STRENGTH * np.sqrt(np.mean(factors**2) * in_turn.size) / edge
    return Guess(float(per_noise * max(noise, mismatch)), float(per_noise * mismatch))


def search(
    projector: Views,
    values: Array,
    weights: Array,
    start: Callable[[Array], Array],
    prior: Prior,
    threads: Threads,
    effort: Effort | None = None,
    is_cut_off: bool = False,
) -> Choice:
    """`start` makes a filtered back-projection, so `values` must be filled in where they have no weight.

    `is_cut_off` says that the object is wider than the detector.
    """
    effort, first = effort or Effort(), guess(values, weights, projector.angles, prior.edge)
    in_turn = np.argsort(projector.angles % (2 * np.pi), kind="stable")
    in_turn = in_turn[weights.max(axis=(1, 2))[in_turn] > 0]
    if in_turn.size < _FEWEST_VIEWS or not first.first:
        return Choice(first.first, {})
    places = np.arange(min(FOLDS, in_turn.size) // 2, in_turn.size - 1, FOLDS)
    unseen, seen = in_turn[places], np.sort(np.delete(in_turn, places))
    # The start must not know the held-out views either, or the β that changes it least would win.
    blind = np.array(values, np.float32)
    blind[unseen] = (blind[in_turn[places - 1]] + blind[in_turn[places + 1]]) / 2
    # The guess is seldom too high, and a large object does best with twice as much.
    fit, path = Fit(projector, values, weights, prior, threads, seen, _MOST_SUBSETS), Path(first, {}, upwards=True)
    rough = start(blind)
    fit.prepare(rough.shape, effort)
    best: Array | Point = rough
    del blind, rough
    factors, limit = np.sqrt(weights[unseen], dtype=float), 0.0
    while (beta := path.next()) and effort.goes_on(effort):
        point = fit.solve(best, beta, _TOL, effort, is_close=bool(path.points))[0]
        sizes = np.abs(factors * (projector.forward(point.x, unseen) - values[unseen]))[factors > 0]
        limit = limit or _OUTLYING * max(float(np.median(sizes)) / _MEDIAN_SIZE, float(sizes.mean()))
        clipped = np.minimum(sizes, limit)
        path.points[beta] = float(clipped @ (sizes - clipped / 2))
        if path.points[beta] == min(path.points.values()):  # the path always goes on from its best point
            best = point
        del point
    rays = np.count_nonzero(factors)
    trust = rays / (rays + _TELLING) if path.points else 0.0
    smooth = first.first * ((path.choice() if path.points else 1.0) / first.first) ** trust
    # Where the views leave much of x open, no view can tell how well that part is filled in.
    return Choice(_MARGIN * max(smooth, first.first * is_cut_off), path.points, path.ran_out())
