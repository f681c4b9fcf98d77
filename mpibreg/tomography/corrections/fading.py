"""A beam that fades or flickers adds one number to a whole view. The air beside the object shows which."""

import numpy as np

from mpibreg.arrays import Array, Vector
from mpibreg.tomography import signals
from mpibreg.tomography.sinograms import Sinograms, in_turn, top_of

_RIMS = (1 / 24, 0.0)  # the parts of the detector's width that are tried at each end; at least two bins
_FEWEST_VIEWS = 8
_SHADOW = 2.0  # a rim's slope varies by this many times what noise would make it, if the object passes through it
_NEAR_ZERO = 0.1  # of the object's contrast: air comes at least so near the flat field's level, in some view
_NEGLIGIBLE = 0.002  # of the object's contrast
_CHANCE = 4.0  # standard deviations
_ROUGHER = 1.2  # times as much may the views' means change from one to the next, once they are corrected
_STRAIGHT = 0.95  # the correlation with time of a beam that fades steadily
_EVEN = 0.008  # of a bath's level. A round body of under 2.5 detectors' width rises by more near the ends
_STANDS_OUT = 1.5  # times that level
_DEGREE = 3  # of the polynomial that follows a slow drift


def air_levels(data: Sinograms, angles: Vector, known_to_be_air: bool = False) -> Vector | None:
    """What to subtract from each view, or None if no air is in sight. The data must be mended."""
    values, bins = data.filled(), data.values.shape[2]
    if len(values) < _FEWEST_VIEWS:
        return None
    top, order = top_of(values), in_turn(angles)
    seen = data.weights.max(axis=(1, 2)) > 0
    for part in _RIMS:
        half = max(1, int(part * bins / 2))
        rims = np.concatenate([values[..., : 2 * half], values[..., : -2 * half - 1 : -1]], axis=1).astype(float)
        levels, slopes = rims.mean(axis=2), rims[..., half:].mean(axis=2) - rims[..., :half].mean(axis=2)
        noise = signals.SIGMAS * np.median(np.abs(np.diff(slopes[order], axis=0)), axis=0) / np.sqrt(2)
        reach = max(1, len(values) // 60)
        swing = signals.running_mean(signals.running_median(slopes[order], 1, 0), reach, 0).std(axis=0)
        typical = np.median(levels, axis=0)
        contrast = top - np.abs(typical)
        clear = swing <= _SHADOW * noise / np.sqrt(2 * reach + 1) + _NEGLIGIBLE / 4 * top
        clear &= np.abs(np.median(slopes, axis=0)) < _NEAR_ZERO / 4 * contrast + _CHANCE * noise / np.sqrt(len(values))
        if known_to_be_air:
            clear &= typical < typical.min() + _NEAR_ZERO * top
        else:
            clear &= signals.running_median(levels, 2, 0).min(axis=0) < _NEAR_ZERO * contrast
        if clear.any():
            steady = rims[:, clear].mean(axis=0)
            error = float(np.sqrt((noise[clear] ** 2).sum()) / 2 / clear.sum())
            series = levels[:, clear].mean(axis=1)
            drift = _drift(series, seen, error)
            # Two bins cannot tell air from an object that grazes them, so there a drift must show that it is one.
            if not (_is_of_the_beam(drift, values, seen) if drift.any() else part or known_to_be_air):
                continue
            offset = float(np.median(steady))
            if not drift.any() and abs(offset) < max(2 * signals.robust_size(steady - offset), _NEGLIGIBLE * top):
                offset = 0.0
            found = drift + offset
            return found * (np.abs(found).max() > _NEGLIGIBLE * top)
    return None


def bath_level(values: Array) -> float:
    """What lies evenly in front of the whole detector, beside an object that stands out from it; or 0."""
    half = values.shape[2] // 32
    if half < 2 or len(values) < _FEWEST_VIEWS:
        return 0.0
    rims = np.array([values[..., : 2 * half], values[..., : -2 * half - 1 : -1]], float).mean(axis=2)
    level, rise = float(rims.mean()), float(rims[..., half:].mean() - rims[..., :half].mean())
    swing = signals.running_mean(rims.mean(axis=2), len(values) // 12).std()
    return level if max(abs(rise), swing) < _EVEN * level and top_of(values) > _STANDS_OUT * level else 0.0


def _is_of_the_beam(drift: Vector, values: Array, seen: Array) -> bool:
    """The beam changes a whole view. An object that swings out over the detector's end changes only that end."""
    means, drift = values.mean(axis=(1, 2), dtype=float)[seen], drift[seen]
    if np.std(np.diff(means - drift)) > _ROUGHER * np.std(np.diff(means)):
        return False
    # About an offset axis the object changes the means too. But it comes round again, and a fading beam does not.
    return bool(
        np.std(means - drift) < np.std(means) or abs(np.corrcoef(drift, np.flatnonzero(seen))[0, 1]) > _STRAIGHT
    )


def _drift(series: Array, seen: Array, noise: float) -> Vector:
    """What the series does beyond its mean and its noise: a slow trend, and each view's own part if that is real."""
    powers = np.polynomial.legendre.legvander(np.linspace(-1, 1, series.size), _DEGREE)
    trend = powers @ np.linalg.lstsq(powers[seen], series[seen])[0]
    rest, count = (series - trend) * seen, int(seen.sum())
    trend -= series[seen].mean()
    spread = float(rest @ rest) / count
    slow = trend if (trend**2).sum() > (_CHANCE**2 + _DEGREE) * spread else np.zeros(series.size)
    return slow + (rest * (1 - noise**2 / spread) if spread > 2 * noise**2 else 0)
