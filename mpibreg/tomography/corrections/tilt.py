"""Views are resampled to stand a tilted axis upright, by filters that leave the noise of neighbours independent."""

import math
from dataclasses import dataclass

import numpy as np

from mpibreg.arrays import Array
from mpibreg.tomography import signals
from mpibreg.tomography.sinograms import Sinograms

_LOBES = 3  # of the Lanczos filter across the rows


@dataclass(frozen=True)
class Axis:
    center: float  # its bin in the detector's middle row
    slope: float = 0.0  # the bins that it gains with each row
    turned: bool = True  # the slices are at right angles to it. If not, they stay the detector's rows, shifted

    def rows_needed(self, first: int, last: int, rows: int, bins: int) -> range:
        reach = math.ceil(np.abs(self._rises(bins)).max()) + _LOBES if self.slope and self.turned else 0
        return range(max(first - reach, 0), min(last + reach, rows))

    def _rises(self, bins: int) -> Array:
        """How many rows a slice is above its own, at each bin."""
        return (self.center - np.arange(bins)) * self.slope / (1 + self.slope**2)


def upright(data: Sinograms, axis: Axis, held: range, first: int, last: int, rows: int) -> Sinograms:
    """Slices first to last, with the axis at `axis.center` in each. `data` is mended, and has the rows `held`."""
    if not axis.slope:
        return data
    bins = data.values.shape[2]
    shifts = axis.slope * ((rows - 1) / 2 - np.array(held))
    sources = np.rint(np.arange(bins) - shifts[:, None]).astype(int)
    values, weights = np.empty_like(data.values), np.empty_like(data.weights)
    for row, shift in enumerate(shifts):
        values[:, row] = signals.shifted(data.filled()[:, row], shift)
        weights[:, row] = data.weights[:, row].take(sources[row], axis=1, mode="clip")
    weights *= (sources >= 0) & (sources < bins)
    if not axis.turned:
        return Sinograms(values, weights)
    # A slice that leaves the detector at the top or the bottom is carried on with the outermost row.
    places = np.clip(np.arange(first, last)[:, None] + axis._rises(bins) - held.start, 0, len(held) - 1)
    taps = np.floor(places).astype(int) + np.arange(1 - _LOBES, _LOBES + 1)[:, None, None]
    kernel = np.sinc(places - taps) * np.sinc((places - taps) / _LOBES)
    kernel = (kernel / kernel.sum(axis=0)).astype(values.dtype)

    def picked(frames: Array, at: Array) -> Array:
        return frames.reshape(len(frames), -1).take(np.clip(at, 0, len(held) - 1) * bins + np.arange(bins), axis=1)

    total = picked(values, taps[0]) * kernel[0]
    for tap, part in zip(taps[1:], kernel[1:]):
        total += picked(values, tap) * part
    return Sinograms(total, picked(weights, np.rint(places).astype(int)))
