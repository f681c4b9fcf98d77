"""Where the rotation axis falls on the detector, and whether the object fits. Arrays are (view, slice, bin)."""

import numpy as np
from scipy import fft, ndimage

from mpibreg.arrays import Array, Vector
from mpibreg.tomography.beam import gaps

_NEAR = 3.0  # usual gaps between views, up to which a view is interpolated or extrapolated
_BLUR = 1.0  # bins; it rounds the best match off, so that a parabola fits it
_LEAST_OVERLAP = (0.5, 0.1)  # of the detector, between a view and its opposite: for half a turn, and for a whole one
# The squared difference of opposite views, over their variance. Past the first, one pair is too noisy to beat the
# centre of mass. Past the second, even many pairs do not show the axis.
_CLOSE_MATCH, _POOR_MATCH = 0.003, 0.2
_FEW_PAIRS = 3
_RIM, _WIDEST_RIM = 0.015, 3  # each end of the detector: a part of its width, and in bins
_CUT_OFF = 0.01  # of the highest line integral: what an end must see for there to be a margin
_CHANCE = 3.0  # standard deviations of the noise there
_MARGINS = (0.03, 0.3)  # of the detector's width; between these, the margin is that part


def find_center(sinogram: Array, angles: Vector) -> tuple[float, bool]:
    """In bins, and whether it is sure. Opposite views are mirror images, and the centre of mass moves on a sine."""
    center, mismatch, bins = 0.0, np.inf, sinogram.shape[2]
    if pairs := _opposite_views(sinogram, angles):
        center, mismatch = _mirror(*pairs, _LEAST_OVERLAP[len(pairs[0]) > angles.size / 2])
    whole, views = not margin(sinogram), sinogram.sum(axis=1)
    if pairs and mismatch < (_CLOSE_MATCH if whole and len(pairs[0]) < _FEW_PAIRS else _POOR_MATCH):
        return center, True
    if (masses := views.sum(axis=1)).min() > 0 and angles.size > 2 and (whole or not pairs):
        sines = np.stack([np.ones_like(angles), np.cos(angles), np.sin(angles)], axis=1)
        if 0 <= (center := float(np.linalg.lstsq(sines, views @ np.arange(bins) / masses)[0][0])) <= bins - 1:
            return center, whole
    return (center if pairs and 0 < center < bins - 1 else (bins - 1) / 2), False


def margin(sinogram: Array, both_sides: bool = True) -> float:
    """The pixels of unknowns that are needed around the field of view, from what the detector's ends see."""
    rim = int(np.clip(_RIM * sinogram.shape[2], 1, _WIDEST_RIM))
    ends = np.array([sinogram[..., :rim].mean(axis=2), sinogram[..., -rim:].mean(axis=2)])
    together = max(1, len(sinogram) // 12)
    noise = _CHANCE * np.median(np.abs(np.diff(ends, axis=1))) / np.sqrt(together)
    ends = ndimage.uniform_filter1d(ends, together, axis=1).max(axis=(1, 2)) - noise
    top = float(np.quantile(sinogram[:: max(1, len(sinogram) // 32)], 0.99))
    part = float(ends.max() if both_sides else ends.min()) / top if top > 0 else 0.0
    return float(np.ceil(np.clip(part, *_MARGINS) * sinogram.shape[2])) if part > _CUT_OFF else 0.0


def _opposite_views(sinogram: Array, angles: Vector) -> tuple[Array, Array] | None:
    turns, first = np.unique((angles % (2 * np.pi)).round(6), return_index=True)
    views, after = sinogram[first], gaps(turns, 2 * np.pi)
    near = _NEAR * np.median(after)
    below = np.searchsorted(turns, (turns + np.pi) % (2 * np.pi), "right") - 1
    beyond = (turns + np.pi - turns[below]) % (2 * np.pi)
    if (seen := (after[below] <= min(near, 1.0)) | (beyond < 1e-5)).any():
        part = (beyond / after[below])[seen, None, None]
        return views[seen], (1 - part) * views[below[seen]] + part * views[(below[seen] + 1) % turns.size]
    # Half a turn stops just short of its first view. Both ends are carried on to the middle of the gap.
    last, count = int(after.argmax()), turns.size
    half = (after[last] - np.pi) / 2
    if count < 4 or abs(half) > near / 2:
        return None
    ends = ((last, last - 1, after[last - 1]), ((last + 1) % count, (last + 2) % count, after[(last + 1) % count]))
    one, other = (views[end] + min(half / step, _NEAR) * (views[end] - views[inner]) for end, inner, step in ends)
    return one[None], other[None]


def _mirror(these: Array, those: Array, least_overlap: float) -> tuple[float, float]:
    """The axis about which they match best, and the mismatch there. A convolution tries every axis at once."""
    bins = these.shape[2]
    these, those = (ndimage.gaussian_filter1d(each.reshape(-1, bins), _BLUR) for each in (these, those))

    def convolved(one: Array, other: Array) -> Array:
        return fft.irfft(fft.rfft(one, 2 * bins) * fft.rfft(other, 2 * bins))[..., :-1]

    ones = np.ones(bins)
    overlap, squares = convolved(ones, ones), convolved((these**2 + those**2).sum(axis=0), ones)
    differences = squares - 2 * convolved(these, those).sum(axis=0)
    variance = squares - (convolved(these + those, ones) ** 2).sum(axis=0) / (2 * overlap)
    usable = (overlap >= least_overlap * bins) & (variance > 1e-9 * squares.max())
    mismatch = np.where(usable, differences / np.where(usable, variance, 1), np.inf)
    at = int(mismatch.argmin())
    if not (0 < at < mismatch.size - 1 and usable[at - 1 : at + 2].all()):
        return at / 2, np.inf
    low, middle, high = mismatch[at - 1 : at + 2]
    return (at + (low - high) / (2 * (low + high - 2 * middle) or 1.0)) / 2, float(middle)
