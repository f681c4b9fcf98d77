"""Line integrals with their weights, which is what every correction takes and gives."""

from typing import NamedTuple

import numpy as np

from mpibreg.arrays import Array, Vector
from mpibreg.tomography import signals

_SAMPLES = 5_000  # in each row, from which the noise is measured


class Sinograms(NamedTuple):
    """As (view, row, bin). A weight is one over the noise's variance, up to a factor, and 0 for what is left out."""

    values: Array
    weights: Array
    background: Array = np.zeros(1, "f4")

    def filled(self) -> Array:
        """For the steps that cannot leave a measurement out, once `mended` has put a guess in its place."""
        return self.values - self.background if self.background.any() else self.values

    def rows(self, which: slice | Array) -> "Sinograms":
        return Sinograms(*(each[:, which] if each.ndim == 3 else each for each in self))


def stacked(bands: list[Sinograms]) -> Sinograms:
    return Sinograms(*(np.concatenate(parts, axis=1) if parts[0].ndim == 3 else parts[0] for parts in zip(*bands)))


def in_turn(angles: Vector) -> Array:
    """The order of the views round the circle, starting after the widest gap."""
    order = np.argsort(angles % (2 * np.pi), kind="stable")
    around = angles[order] % (2 * np.pi)
    return np.roll(order, -1 - int(np.diff(around, append=around[0] + 2 * np.pi).argmax()))


def mended(data: Sinograms, angles: Vector) -> Sinograms:
    """Interpolate what has no weight along its line, or from the next views if the whole line is lost. In place."""
    values, missing = data.values, data.weights == 0
    if not missing.any():
        return data
    lost = missing.all(axis=2)
    view, line, bin_ = np.nonzero(missing & ~lost[..., None])
    if view.size:
        begins = np.append(True, (np.diff(bin_) != 1) | (np.diff(line) != 0) | (np.diff(view) != 0))
        gap = np.cumsum(begins) - 1
        before, after = bin_[begins][gap] - 1, bin_[np.append(begins[1:], True)][gap] + 1
        part = (bin_ - before) / (after - before)
        before, after = np.where(before < 0, after, before), np.where(after == values.shape[2], before, after)
        values[view, line, bin_] = (1 - part) * values[view, line, before] + part * values[view, line, after]
    order = in_turn(angles)
    for row in np.flatnonzero(lost.any(axis=0)).tolist():
        known, unknown = np.flatnonzero(~lost[order, row]), np.flatnonzero(lost[order, row])
        if not known.size:
            values[:, row] = 0
            continue
        place = np.interp(unknown, known, np.arange(known.size))
        low, high = (values[order[known[each.astype(int)]], row] for each in (np.floor(place), np.ceil(place)))
        values[order[unknown], row] = low + (place % 1)[:, None] * (high - low)
    return data


def noise_of(data: Sinograms, angles: Vector) -> float:
    """The standard deviation of a value whose weight is 1.

    It is measured from view to view, since a detector's blur ties the noise of neighbouring bins together. Views that
    are far apart differ by more than noise, and differences along the bins then take most of the object out.
    """
    order, (views, _, bins) = in_turn(angles), data.values.shape
    if views < 3:
        return 0.0
    three = order[np.arange(0, views - 2, max(1, views * bins // _SAMPLES)) + np.arange(3)[:, None]]
    values, weights = (each[three].reshape(3, -1, bins) for each in data[:2])
    bends = (values[0] - 2 * values[1] + values[2]) * np.sqrt(weights.mean(axis=0) / 6)
    bends[(weights.min(axis=0) == 0) | (bends == 0)] = np.nan  # air that was set to zero says nothing about the noise
    # Bins that are two apart share little noise.
    twice = (bends[:, :-4] - 2 * bends[:, 2:-2] + bends[:, 4:]) / np.sqrt(6)
    return min(signals.robust_size(each[np.isfinite(each)]) for each in (bends, twice if bins > 4 else bends))


def top_of(values: Array) -> float:
    """The size of the largest line integrals, leaving out a few."""
    return float(np.quantile(np.abs(values[:: max(1, len(values) // 16)]), 0.99))
