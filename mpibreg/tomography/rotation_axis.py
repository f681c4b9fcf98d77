"""Where the rotation axis falls on the detector, in each of some rows. Arrays are (view, row, bin)."""

from typing import NamedTuple

import numpy as np

from mpibreg.arrays import Array, Vector
from mpibreg.tomography import signals
from mpibreg.tomography.beam import gaps
from mpibreg.tomography.consistency import Moments
from mpibreg.tomography.sinograms import in_turn

SURE = 0.5
"""The standard error, in bins, of an axis that is not in doubt."""
_NEAR = 3.0  # usual gaps between views, up to which a view is interpolated or extrapolated
_BLUR = 1.0  # bins; it rounds the best match off, so that a parabola fits it
_PRECISE = 0.1  # bins. If one pair of views leaves a larger error, more views and more blur are tried
_IN_NOISE = ((5, 1.5), (11, 2.5))
_LEAST_OVERLAP = 0.5  # of the detector, between a view and its opposite, in half a turn
_FEWEST_SHARED = 5  # bins that they share, in a whole turn
_MOST_PAIRS = 128
_POOR_MATCH = 0.2  # the squared difference of opposite views, over their variance
_RIVAL = 1.5  # the match elsewhere is so many times worse, for a poor one to show the axis all the same
_LEAST_ERROR = 0.015  # bins: what stripes and the detector's sampling leave of it in any case
_AGREEMENT = 2.0  # standard errors
_LEAST_SHIFT = 0.1  # by which a tilt must move some pixel to count
_CHANCE = 4.0  # standard errors


class Sighting(NamedTuple):
    """For each row: the axis, its standard error, and what the best axis leaves unexplained."""

    centers: Vector
    errors: Vector
    misfits: Vector


class Line(NamedTuple):
    center: float  # in row 0
    slope: float
    sure: bool


def sight(sinogram: Array, angles: Vector, is_whole: bool) -> Sighting:
    """Opposite views are mirror images. If few are opposite, the moments of an object that `is_whole` say more."""
    order = in_turn(angles)
    sinogram, angles = sinogram[order], angles[order]
    if not (pairs := _opposite_views(sinogram, angles)):
        return _by_moments(sinogram, angles, is_whole)
    if len(pairs[0]) > angles.size / 4:
        return _mirror(*pairs, _BLUR, many=True)
    mirrored = _mirror(*pairs, _BLUR, many=False)
    for count, blur in _IN_NOISE:
        if mirrored.errors.max() > _PRECISE and angles.size > 8 * count and (more := _ends(sinogram, angles, count)):
            other = _mirror(*more, blur, many=False)
            centers, errors = np.where(other.errors < mirrored.errors, other[:2], mirrored[:2])
            mirrored = Sighting(centers, errors, mirrored.misfits)
    if not is_whole:
        return mirrored
    # Moments are the more precise, but a flat field that has drifted smoothly misleads them.
    moments = _by_moments(sinogram, angles, is_whole)
    apart = np.maximum(np.abs(moments.centers - mirrored.centers) - _AGREEMENT * mirrored.errors, 0)
    weights = 1 / np.hypot([np.hypot(moments.errors, apart), mirrored.errors], _LEAST_ERROR) ** 2 + 1e-300
    centers = np.average([moments.centers, mirrored.centers], axis=0, weights=weights)
    return Sighting(
        centers, np.where(weights.sum(axis=0) > 1e-200, weights.sum(axis=0) ** -0.5, np.inf), moments.misfits
    )


def _by_moments(sinogram: Array, angles: Vector, is_whole: bool) -> Sighting:
    bins, found = sinogram.shape[2], []
    moments, sines = Moments(angles, bins), np.stack([np.ones_like(angles), np.cos(angles), np.sin(angles)], axis=1)
    for views in np.moveaxis(sinogram, 1, 0).astype(float):
        masses = views.sum(axis=1)
        if angles.size < 4 or masses.min() <= 0:
            found.append(((bins - 1) / 2, np.inf, 0.0))
            continue
        start = np.linalg.lstsq(sines, views @ np.arange(bins) / masses)[0][0]  # the centre of mass moves on a sine
        center, error, left = moments.best_center(views, float(np.clip(start, 0, bins - 1)))
        found.append((center, error if is_whole else max(error, bins), left))
    return Sighting(*np.array(found).T)


def line_through(seen: Sighting, rows: Array, bins: int, slope: float | None = None, is_tilted: bool = False) -> Line:
    """A fit that a few wrong rows do not move. Unless the slope is given, it is zero where it could be chance.

    Less proof is asked of what is left of a tilt, where the axis `is_tilted` and the rows were shifted already.
    """
    usable = np.isfinite(seen.errors)
    if not usable.any():
        return Line((bins - 1) / 2 - (slope or 0.0) * float(np.mean(rows)), slope or 0.0, False)
    centers, rows, errors = seen.centers[usable], rows[usable], np.hypot(seen.errors[usable], _LEAST_ERROR)
    if slope is None:
        slope = 0.0
        if rows.size > 1:
            first, second = np.triu_indices(rows.size, 1)
            apart = rows[second] - rows[first]
            start = _weighted_median(
                (centers[second] - centers[first]) / apart, apart / np.hypot(errors[first], errors[second])
            )
            weights, spread = _trusted(centers - start * rows, errors)
            off = rows - np.average(rows, weights=weights)
            fitted = float((weights * off) @ centers / (weights @ off**2))
            error = spread / np.sqrt(weights @ off**2) * (1 + 16 / rows.size**2)  # few rows say little of the spread
            if abs(fitted) > max((1 if is_tilted else _CHANCE) * error, 2 * _LEAST_SHIFT / max(np.ptp(rows), bins)):
                slope = fitted
    weights, spread = _trusted(centers - slope * rows, errors)
    center = float(np.average(centers - slope * rows, weights=weights))
    return Line(center, slope, bool(spread / np.sqrt(weights.sum()) < SURE))


def _trusted(centers: Vector, errors: Vector) -> tuple[Vector, float]:
    """Their weights, and by how many times they scatter more than their errors say."""
    off = (centers - _weighted_median(centers, 1 / errors)) / errors
    spread = max(signals.robust_size(off), 1.0)
    return 1 / errors**2 / (1 + (off / (3 * spread)) ** 4), spread


def _weighted_median(values: Vector, weights: Vector) -> float:
    order = np.argsort(values)
    return float(values[order[np.searchsorted(np.cumsum(weights[order]), weights.sum() / 2)]])


def _opposite_views(sinogram: Array, angles: Vector) -> tuple[Array, Array] | None:
    turns, first = np.unique((angles % (2 * np.pi)).round(6), return_index=True)
    views, after = sinogram[first], gaps(turns, 2 * np.pi)
    near = _NEAR * np.median(after)
    below = np.searchsorted(turns, (turns + np.pi) % (2 * np.pi), "right") - 1
    beyond = (turns + np.pi - turns[below]) % (2 * np.pi)
    if (seen := (after[below] <= min(near, 1.0)) | (beyond < 1e-5)).any():
        part = (beyond / after[below])[seen, None, None].astype(views.dtype)
        return views[seen], (1 - part) * views[below[seen]] + part * views[(below[seen] + 1) % turns.size]
    return _ends(sinogram, angles, 2)


def _ends(sinogram: Array, angles: Vector, count: int) -> tuple[Array, Array] | None:
    """Half a turn stops just short of its first view. A line through `count` views carries each end half way on."""
    turns = (angles - angles[0]) % (2 * np.pi)
    half = (np.pi - turns[-1]) / 2
    if angles.size < 2 * count or abs(half) > _NEAR * np.median(np.diff(turns)) / 2:
        return None
    ends = []
    for some, to in ((slice(count), -half), (slice(-count, None), turns[-1] + half)):
        off, beyond = turns[some] - turns[some].mean(), to - turns[some].mean()
        parts = 1 / count + off * np.clip(
            beyond / (off @ off or 1.0), *np.array([-_NEAR, _NEAR]) / (np.ptp(off) or 1.0)
        )
        ends.append(np.tensordot(parts, sinogram[some], 1)[None])
    return ends[0], ends[1]


def _mirror(these: Array, those: Array, blur: float, many: bool) -> Sighting:
    """The axis about which they match best. A convolution tries every axis at once."""
    bins, together = these.shape[2], -(-len(these) // _MOST_PAIRS)
    these, those = (
        signals.blurred(signals.block_means(each, together, 0).astype(float), blur) for each in (these, those)
    )
    size = signals.quick_length(2 * bins)

    def convolved(one: Array, other: Array) -> Array:
        """Summed over the pairs."""
        return np.fft.irfft((np.fft.rfft(one, size) * np.fft.rfft(other, size)).sum(axis=0), size)[:, : 2 * bins - 1]

    def within(values: Array) -> Array:
        """The sum over the bins that are shared about each axis."""
        sums = np.cumsum(values, axis=-1)
        return np.concatenate([sums, sums[..., -1:] - sums[..., :-1]], axis=-1)

    count = len(these) * within(np.ones(bins))
    squares, sums = within((these**2 + those**2).sum(axis=0)), within((these + those).sum(axis=0))
    # The beam may have changed between the views, so a constant difference does not count.
    differences = (squares - 2 * convolved(these, those) - within((these - those).sum(axis=0)) ** 2 / count) / count
    variance = (squares - sums**2 / (2 * count)) / count
    shared = count >= len(these) * (_FEWEST_SHARED if many else _LEAST_OVERLAP * bins)
    found = []
    for own, spread in zip(np.maximum(differences, 0), variance):
        usable = shared & (spread > 1e-9 * spread.max())
        mismatch = np.where(usable, own / np.where(usable, spread, 1), np.inf)
        at = int(mismatch.argmin())
        while 0 < at < own.size - 1 and usable[at] and min(own[at - 1], own[at + 1]) < own[at]:
            at += 1 if own[at + 1] < own[at - 1] else -1
        if not (0 < at < own.size - 1 and usable[at - 1 : at + 2].all()) or not (
            bend := own[at - 1 : at + 2] @ (1, -2, 1)
        ):
            found.append(((bins - 1) / 2, np.inf, 0.0))
            continue
        rival = mismatch[np.abs(np.arange(own.size) - at) > max(8, bins // 8)].min(initial=np.inf)
        clear = mismatch[at] < _POOR_MATCH or (many and rival > _RIVAL * mismatch[at])
        # The blur ties about this many bins' noise together.
        error = np.sqrt(2 * np.sqrt(np.pi) * blur * own[at] / (2 * bend * count[at]))
        found.append(
            ((at + (own[at - 1] - own[at + 1]) / (2 * bend)) / 2, error if clear else max(error, bins), own[at])
        )
    return Sighting(*np.array(found).T)
