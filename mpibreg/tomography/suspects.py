"""Why a scan's views contradict each other. Each likely cause is undone in turn, to see which leaves the least."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mpibreg.arrays import Array, Vector
from mpibreg.tomography import signals
from mpibreg.tomography.consistency import Moments
from mpibreg.tomography.sinograms import in_turn

_BINS, _VIEWS, _ORDERS = 96, 240, 24  # about as many are used
_FEWEST_VIEWS = 24
_STRETCHES_OF_VIEWS = 36  # in half a turn. Noise averages out in one, and contradictions do not
_ABOVE_NOISE = 1.3  # a mean square of the contradictions that noise cannot reach
_EXPLAINED = 0.7  # of what exceeds the noise, for a cause to be named
_SIMPLER = 1.3  # a cause that is tried later must leave less by this factor
_FANS = np.radians([6, 10, 14, 19, 25, 32, 40, 50])
_STRETCHES = (0.5, 2.0, 0.8, 0.85, 0.9, 0.925, 0.95, 0.975, 1.025, 1.05, 1.075, 1.1, 1.15, 1.2)

ANY_CAUSE = (
    "Likely causes are a wrong axis (--center, --tilt), wrong angles (--angles), a fan or cone beam (--source-axis, "
    "--source-detector), or a sample that moved."
)


class Suspicion(NamedTuple):
    cause: str = ""  # a sentence with the flag to try; empty if no single cause stands out
    size: float = 0.0  # of the contradictions, over the object's detail


def suspicion(views: Array, angles: Vector, center: float) -> Suspicion:
    """For the (view, bin) of an object that the detector sees whole."""
    if len(views) < _FEWEST_VIEWS:
        return Suspicion()
    order, size = in_turn(angles)[:: max(1, len(views) // _VIEWS)], max(1, views.shape[1] // _BINS)
    views, angles = signals.block_means(views[order].astype(float), size), angles[order]
    angles = angles[0] + (angles - angles[0]) % (2 * np.pi)
    center, bins = (center + 0.5) / size - 0.5, views.shape[1]
    moments = Moments(angles, bins, _ORDERS)
    forbidden = moments.forbidden(views, center)
    together = int(len(views) * min(np.pi / np.ptp(angles), 1) / _STRETCHES_OF_VIEWS) | 1
    left, noise = _slow(forbidden, together), float(np.diff(forbidden, 2, axis=0).var()) / 6 / together
    if left <= _ABOVE_NOISE * noise or not (detail := float((np.diff(views) ** 2).mean())):
        return Suspicion()

    def at_best(views: Array, angles: Vector, known: Moments | None = None) -> float:
        known = known or Moments(angles, bins, _ORDERS)
        return _slow(known.forbidden(views, known.best_center(views, center)[0]), together)

    def best_of(values: Array | tuple[float, ...], undone: Callable[[float], float]) -> tuple[float, float]:
        return min((undone(value), value) for value in values)

    fan = best_of(np.append(_FANS, -_FANS), lambda fan: at_best(*_as_parallel(views, angles, center, fan)))
    stretch = best_of(_STRETCHES, lambda factor: at_best(views, factor * angles))
    span = np.degrees(np.ptp(angles)) * stretch[1] * (1 + 1 / angles.size)
    trials = (
        (at_best(views, angles, moments), "The axis seems to be elsewhere: give another --center, or none."),
        (at_best(_steadied(views, center), angles, moments), "The sample seems to have moved during the scan."),
        (fan[0], "The beam seems to be a fan or a cone: give --source-axis and --source-detector."),
        (stretch[0], f"The views seem to span about {span:.0f}°: check --angles."),
    )  # fmt: skip
    least = min(each for each, _ in trials)
    cause = next(text for each, text in trials if each <= _SIMPLER * least)
    return Suspicion(
        cause * bool(left - least > _EXPLAINED * (left - noise)), float(np.sqrt((left - noise) / detail)) * size
    )


def _slow(forbidden: Array, together: int) -> float:
    """The mean square of the means of so many views."""
    return float((signals.running_mean(forbidden, together // 2, 0) ** 2).mean())


def _as_parallel(views: Array, angles: Vector, center: float, fan: float) -> tuple[Array, Vector]:
    """In a fan each bin looks from its own direction. Only the views that all bins have are kept."""
    bins = np.arange(views.shape[1])
    aside = np.arctan((bins - center) * np.tan(fan / 2) / (bins.size / 2))
    turned = np.stack([np.interp(angles + each, angles, line) for each, line in zip(aside, views.T)], axis=1)
    places = np.interp(bins, center + (bins - center) * np.cos(aside), bins)
    low = np.minimum(places.astype(int), bins.size - 2)
    kept = (angles > angles[0] + abs(fan) / 2) & (angles < angles[-1] - abs(fan) / 2)
    kept = kept if kept.sum() > _FEWEST_VIEWS // 2 else np.ones(angles.size, bool)
    return (turned[:, low] + (places - low) * np.diff(turned)[:, low])[kept], angles[kept]


def _steadied(views: Array, center: float) -> Array:
    """With the centre of mass on the axis in every view, which undoes any shift of the sample."""
    masses = views.sum(axis=1)
    places = np.divide(views @ np.arange(views.shape[1]), masses, out=np.full(len(views), center), where=masses > 0)
    return signals.shifted(views, center - np.clip(places, 0, views.shape[1]))
