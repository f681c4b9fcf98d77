"""Measurements that their neighbours contradict: zingers, and whole views that went wrong."""

import numpy as np

from mpibreg.arrays import Array, Vector
from mpibreg.tomography import signals
from mpibreg.tomography.sinograms import Sinograms, in_turn, noise_of, top_of

_FEWEST_VIEWS = 8
_OUTLIER = 5.0  # standard deviations of the noise
_ABOVE_DETAIL = 5.0  # times the usual change from view to view at that place
_REACH = 4  # bins on each side. A zinger may be as wide as this
_GLARING, _GLARING_REACH = 0.3, 12  # one that is this part of the largest line integrals may be so wide
# What a spike must exceed, as parts of the largest line integrals. A small dense grain can move by more than its own
# width between views, and then looks like a dark spike. Zingers are bright.
_LEAST_BRIGHT, _LEAST_DARK = 0.03, 1.0
_BEAM_OFF = 0.15  # of the light that a view usually has
_ODD_VIEW, _ODD_PART = (
    5.0,
    0.1,
)  # a view is this many times as far from its neighbours as usual, and this part of its size


def zingers(data: Sinograms, angles: Vector) -> tuple[Array, ...]:
    """The places of spikes that neither the next views nor the next bins share. The data must be mended."""
    values, every, found = data.values, in_turn(angles), [(np.zeros(0, int),) * 3]
    for row in range(values.shape[1]):
        # What stands in for a lost view has its neighbours' zingers, and would vouch for them.
        order = every[data.weights[:, row].max(axis=1)[every] > 0]
        if order.size < _FEWEST_VIEWS:
            continue
        turns = signals.padded(order, 2)
        own, lines = data.rows(slice(row, row + 1)), values[turns, row]
        noise, top = noise_of(own, angles), top_of(own.values)
        excess = lines[2:-2] - _median_of_five(lines)
        turn, bin_ = np.nonzero((excess < -_LEAST_BRIGHT * top) | (excess > _LEAST_DARK * top))
        # A zinger's weight is its own count, so the weights of the views beside it say what noise to expect.
        weight = np.maximum(*(data.weights[turns[turn + step], row, bin_] for step in (1, 3)))
        weight = np.where(weight > 0, weight, data.weights[order[turn], row, bin_])
        size = excess[turn, bin_]
        large = (size**2 * weight > (_OUTLIER * noise) ** 2) & (data.weights[order[turn], row, bin_] > 0)
        if not large.any():
            continue
        turn, bin_, size = turn[large], bin_[large], size[large]
        near, far = (_around(bin_, reach, values.shape[2]) for reach in (_REACH, _GLARING_REACH))
        patch = lines[turn[:, None, None] + np.arange(5)[:, None], near[:, None]]
        along = lines[turn + 2, bin_] - np.median(patch[:, 2], axis=1)
        detail = np.median(np.abs(np.diff(patch, axis=1)), axis=(1, 2))
        wide = lines[turn + 2, bin_] - np.median(lines[turn[:, None] + 2, far], axis=1)
        along = np.where(size < -_GLARING * top, np.minimum(along, wide), along)
        spike = (along / size > 0.5) & (np.abs(size) > _ABOVE_DETAIL * detail)
        found.append((order[turn[spike]], np.full(spike.sum(), row), bin_[spike]))
    return tuple(map(np.concatenate, zip(*found)))


def _around(places: Array, reach: int, bins: int) -> Array:
    """Windows that stay on the detector, since a mirrored zinger would fill half of one."""
    width = min(2 * reach + 1, bins)
    return np.clip(places - reach, 0, bins - width)[:, None] + np.arange(width)


def _median_of_five(lines: Array) -> Array:
    """Running down the first axis. It takes a few comparisons, where a sort would take ten times as long."""
    low, high = np.minimum(lines[:-1], lines[1:]), np.maximum(lines[:-1], lines[1:])
    one, other = np.maximum(low[:-3], low[3:]), np.minimum(high[:-3], high[3:])
    return np.maximum(np.minimum(one, other), np.minimum(np.maximum(one, other), lines[2:-2]))


def unlit_views(data: Sinograms) -> Array:
    """Of a transmission scan: whether the beam was off in each."""
    light = np.where(data.weights > 0, np.exp(-data.values), 0).reshape(len(data.values), -1)
    brightest = np.quantile(light[:, :: max(1, light.shape[1] // 512)], 0.9, axis=1)
    return brightest < _BEAM_OFF * np.quantile(brightest, 0.75)


def odd_views(data: Sinograms, angles: Vector) -> Array:
    """Whether each is unlike the views beside it. The data must be mended."""
    order, odd = in_turn(angles), np.zeros(angles.size, bool)
    if angles.size >= _FEWEST_VIEWS:
        lines = data.values[signals.padded(order, 2)].reshape(angles.size + 4, -1)
        apart = np.abs(lines[2:-2] - _median_of_five(lines)).mean(axis=1)
        usual = signals.running_median(np.abs(np.diff(lines[2:-1], axis=0)).mean(axis=1), min(7, angles.size // 2))
        odd[order] = (apart > _ODD_VIEW * usual) & (apart > _ODD_PART * np.abs(lines).mean())
    return odd
