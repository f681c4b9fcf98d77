"""From a detector's counts, with its flat and dark fields, to line integrals and their weights."""

import numpy as np

from mpibreg.arrays import Array
from mpibreg.tomography import signals
from mpibreg.tomography.sinograms import Sinograms

_DEAD = 0.02  # of the typical flat field
_STUCK, _STUCK_FROM = 0.8, 8  # a pixel repeats its value in this part of at least so many views; its neighbours do not
_OUTLIER = 6.0  # standard deviations
_DIM = 0.5  # of the usual flat field: a beam does not fade so far
_LIT = 0.002  # of the beam: less light than this in a dark field does no harm
_OTHER_SHAPE, _SHADOW = 3.0, 0.03  # a flat field that departs from the rest by so many times the usual, and this part


def bad_fields(flats: Array, darks: Array | None) -> tuple[list[int], list[int]]:
    """The flat fields that are dim or show something, and the dark fields that are lit."""
    lit, dark = np.zeros(0, bool), 0.0
    flats = np.nan_to_num(flats.reshape(len(flats), -1))
    if darks is not None:
        levels = _typical(np.nan_to_num(darks.reshape(len(darks), -1)))
        dark = np.sort(levels)[(len(levels) - 1) // 2]
        beam = max(_typical(flats).max() - dark, 0)
        spread = signals.robust_size(levels - dark) if len(levels) > 2 else 0.0
        lit = np.abs(levels - dark) > max(_OUTLIER * spread, _LIT * beam)
    levels = _typical(flats) - dark
    if (usual := np.sort(levels)[len(levels) // 2]) < _DIM**2 * levels.max():
        usual = levels.max()  # the beam was off for most of them
    if usual <= 0:
        return [], np.flatnonzero(lit).tolist()
    bad = (levels < _DIM * usual) | (levels > usual / _DIM)
    if (~bad).sum() > 2:
        shapes = (flats[~bad] - dark) / levels[~bad, None]
        apart = np.minimum(np.abs(shapes - np.median(shapes, axis=0)), 1).mean(axis=1)
        bad[~bad] = apart > max(_OTHER_SHAPE * np.median(apart), _SHADOW)
    return np.flatnonzero(bad).tolist(), np.flatnonzero(lit).tolist()


def _typical(frames: Array) -> Array:
    """Each frame's mean, but for its few brightest pixels."""
    return np.minimum(frames, np.quantile(frames, 0.98, axis=1, keepdims=True, method="lower")).mean(axis=1)


def level_of_air(counts: Array) -> float:
    """A first guess from the views themselves: that of the brightest few pixels, once zingers are taken out."""
    some = np.nan_to_num(counts[:: max(1, len(counts) // 32)])
    return float(f"{np.median(np.quantile(signals.running_median(some, 2), 0.98, axis=(1, 2))):.5g}")


def mean_without_zingers(fields: Array) -> Array:
    if len(fields) == 1:
        return fields[0]
    usual = np.sort(fields, axis=0)[(len(fields) - 1) // 2]
    excess = fields - usual
    # The beam may have faded between the fields, which moves each one as a whole.
    ratios = np.median(np.nan_to_num(excess / np.where(usual > 0, usual, np.inf)), axis=2, keepdims=True)
    excess -= ratios * usual
    spread = np.quantile(np.abs(np.nan_to_num(excess)), 0.9, axis=(0, 2))[:, None] / 1.645
    good = np.isfinite(fields) & ~(excess > _OUTLIER * spread)
    with np.errstate(invalid="ignore"):
        return np.where(good, fields, 0).sum(axis=0) / good.sum(axis=0)


def line_integrals(counts: Array, flat: Array, dark: Array, usable: Array | None = None, size: int = 1) -> Sinograms:
    """The variance of −log of a count is one over the count. What carries no information gets no weight.

    Squares of `size` pixels are added up before the logarithm, which is biased where the counts are few.
    """
    beam, passed = (
        np.broadcast_to(flat - dark, counts.shape[1:]).astype(counts.dtype),
        counts - dark.astype(counts.dtype),
    )
    lit = beam[np.isfinite(beam) & (beam > 0)]
    alive = np.isfinite(beam) & (beam > _DEAD * (np.median(lit) if lit.size else 0)) & ~_stuck(counts)
    known = alive & np.isfinite(passed) if usable is None else alive & np.isfinite(passed) & usable
    if size > 1:
        beam, passed, known = binned(np.where(known, beam, 0), size), binned(np.where(known, passed, 0), size), np.True_
    known = known & (passed > 0)
    ratios = np.divide(beam, passed, out=np.ones_like(passed), where=known)
    passed[~known] = 0
    return Sinograms(np.log(ratios, out=ratios), passed)


def binned(frames: Array, size: int) -> Array:
    """Sums over squares of pixels. Of fewer rows than `size`, there is one sum."""
    tall = min(size, frames.shape[1])
    rows, bins = frames.shape[1] // tall, frames.shape[2] // size
    lines = frames[:, : rows * tall, : bins * size].reshape(len(frames), rows, tall, -1).sum(axis=2)
    return sum((lines[..., first::size] for first in range(1, size)), lines[..., ::size])


def _stuck(counts: Array) -> Array:
    still = ((counts[1:] == counts[:-1]).sum(axis=0) > _STUCK * (len(counts) - 1)) & (len(counts) >= _STUCK_FROM)
    beside = np.pad(still, ((0, 0), (2, 2)), "edge")
    return still & ~beside[:, :-4] & ~beside[:, 4:]
