"""The one correction of version 0.2, for logs that it began: they must be finished with the problem that they had."""

import numpy as np
from scipy import ndimage

from mpibreg.arrays import Array
from mpibreg.tomography.scan import Scan
from mpibreg.tomography.sinograms import Sinograms, mended

_GROUPS, _FEWEST_VIEWS = 12, 24
_FEWEST_BINS = 48  # on a narrower detector the object's own outline is as fine as a stripe
_DETAIL = 3.0  # bins: the σ of the blur that tells a stripe from the object's outline. A wider one takes too much of it
_NEIGHBOURS = 9
_OUTLIER = 4.0  # standard deviations
_SIGMAS = 1.4826  # in the median absolute deviation


def corrected(scan: Scan, center: float, first: int, last: int) -> Sinograms:
    data = mended(scan.read(first, last, keep_zingers=True), scan.angles)
    if not scan.flat or scan.options.keep_rings:
        return data
    sinogram = np.where(data.weights.any(axis=2, keepdims=True), data.filled(), 0.0)
    for view in np.flatnonzero(~data.weights.any(axis=(1, 2))):
        sinogram[view] = sinogram[view - 1]
    return data._replace(values=data.values - _stripes(sinogram, center))


def _stripes(sinogram: Array, center: float) -> Array:
    """Each pixel's offset, as (slice, bin). It is the fine detail that most directions share.

    Something round on the axis shows in all views too, but on both sides of it, and is left alone.
    """
    if len(sinogram) < _FEWEST_VIEWS or sinogram.shape[2] < _FEWEST_BINS:
        return np.zeros(sinogram.shape[1:])
    means = np.array([group.mean(axis=0) for group in np.array_split(sinogram, _GROUPS)])
    detail = means - ndimage.gaussian_filter1d(means, _DETAIL, mode="nearest")
    shared = np.median(detail, axis=0)
    shared -= ndimage.median_filter(shared, (1, _NEIGHBOURS), mode="nearest")
    # What noise and the object's own detail leave in a median of so many.
    chance = ndimage.uniform_filter1d(_size(detail - shared, axis=0)[0] ** 2, _NEIGHBOURS) * np.pi / 2 / _GROUPS
    with np.errstate(all="ignore"):
        drift = np.maximum(_size(shared) ** 2 - np.median(chance, axis=1, keepdims=True), 0)
        stands_out = shared**2 > _OUTLIER**2 * (chance + drift)
        trust = np.where(stands_out, 1.0, np.nan_to_num(drift / (drift + chance)))
    near = ndimage.maximum_filter1d(stands_out, 3)
    mirrored = np.rint(2 * center - np.arange(shared.shape[1])).astype(int)
    on_both_sides = (
        near & near[:, np.clip(mirrored, 0, shared.shape[1] - 1)] & (mirrored >= 0) & (mirrored < shared.shape[1])
    )
    return np.where(ndimage.maximum_filter1d(on_both_sides, _NEIGHBOURS), 0.0, trust * shared)


def _size(values: Array, axis: int = -1) -> Array:
    return _SIGMAS * np.median(np.abs(values), axis=axis, keepdims=True)
