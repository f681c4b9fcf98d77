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
            # Two bins cannot tell air from an object that grazes them, so the rest of the view must agree.
            means = values.mean(axis=(1, 2), dtype=float)[seen]
            if not (part or known_to_be_air or np.std(means - drift[seen]) < np.std(means)):
                return None
            offset = float(np.median(steady))
            if not drift.any() and abs(offset) < max(2 * signals.robust_size(steady - offset), _NEGLIGIBLE * top):
                offset = 0.0
            found = drift + offset
            return found * (np.abs(found).max() > _NEGLIGIBLE * top)
    return None


def _drift(series: Array, seen: Array, noise: float) -> Vector:
    """What the series does beyond its mean and its noise: a slow trend, and each view's own part if that is real."""
    powers = np.polynomial.legendre.legvander(np.linspace(-1, 1, series.size), _DEGREE)
    trend = powers @ np.linalg.lstsq(powers[seen], series[seen])[0]
    rest, count = (series - trend) * seen, int(seen.sum())
    trend -= series[seen].mean()
    spread = float(rest @ rest) / count
    slow = trend if (trend**2).sum() > (_CHANCE**2 + _DEGREE) * spread else np.zeros(series.size)
    return slow + (rest * (1 - noise**2 / spread) if spread > 2 * noise**2 else 0)
