"""From a detector's counts to line integrals and their weights. Arrays are (view, slice, bin)."""

import numpy as np

from mpibreg.arrays import Array

_DEAD = 0.02  # of the typical flat field
_STUCK, _STUCK_FROM = 0.8, 8  # a pixel repeats its value in this part of at least so many views; its neighbours do not


def line_integrals(counts: Array, flat: Array, dark: Array) -> tuple[Array, Array]:
    """The variance of −log of a count is one over the count. What carries no information gets no weight."""
    beam, passed = np.broadcast_to(flat - dark, counts.shape[1:]), counts - dark
    lit = beam[np.isfinite(beam) & (beam > 0)]
    alive = np.isfinite(beam) & (beam > _DEAD * (np.median(lit) if lit.size else 0)) & ~_stuck(counts)
    usable = alive & np.isfinite(passed) & (passed > 0)
    ratios = np.divide(beam, passed, out=np.ones(counts.shape), where=usable)
    return np.log(ratios, out=ratios), np.where(usable, passed, 0.0)


def _stuck(counts: Array) -> Array:
    still = ((counts[1:] == counts[:-1]).mean(axis=0) > _STUCK) & (len(counts) >= _STUCK_FROM)
    beside = np.pad(still, ((0, 0), (2, 2)), "edge")
    return still & ~beside[:, :-4] & ~beside[:, 4:]


def filled(sinogram: Array, known: Array) -> Array:
    """With the gaps in each line interpolated, for the steps that cannot leave a measurement out."""
    if known.all():
        return sinogram
    whole, bins = np.where(known, sinogram, 0.0), np.arange(sinogram.shape[2])
    for line in zip(*np.nonzero(known.any(axis=2) & ~known.all(axis=2))):
        whole[line] = np.interp(bins, bins[known[line]], whole[line][known[line]])
    for view in np.flatnonzero(~known.any(axis=(1, 2))):  # a frame that was lost
        whole[view] = whole[view - 1]
    return whole
