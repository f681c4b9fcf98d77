"""Where the axis of a cone beam lies, how it is tilted, and which way the object turned.

In the source's plane every line is measured from both ends: by the ray at the fan angle γ, and by the ray at −γ after
a turn of π − 2γ. Away from that plane this holds nearly, and well for an average over some rows. The axis at each
height is where those pairs agree best, and a line through the heights gives the tilt. The views' slopes along the
detector are compared, since an uneven beam and scattered light hardly change those.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy import fft

from mpibreg.arrays import Array, Vector
from mpibreg.tomography import signals
from mpibreg.tomography.beam import gaps
from mpibreg.tomography.cone.beam import ConeBeam

_LEVELS = 11  # heights at which the axis is found
_BLUR, _BLUR_BY_WIDTH = 1.0, 1 / 400  # the σ of the slopes: in bins, or as a part of a wide detector
_MOST_TURNS = 360  # directions in which rays are compared
_NEAR = 3.0  # usual gaps between views, up to which a ray is interpolated between two
_LEAST_OVERLAP = 0.06  # of the detector, between a view and its opposite
_LEAST_PAIRS = 0.2  # of the most rays that any axis pairs up, unless the scan is a whole turn
_STEEPEST = math.tan(math.radians(4))
_POOR_MATCH = 0.8  # the mismatch is 0 for equal slopes and 1 for unrelated ones
_MODEL_ERROR = 0.01  # a mismatch below this is as good as none
_NEAR_THE_PLANE = 0.02  # of the detector's width
_TRIAL_LEAN, _MOST_STEPS = 0.4, 7  # of the search for the tilt: bins from the middle row to the last, and its steps
_CHANCE = 2.0  # standard errors, within which a tilt is taken for none
_LEAST_LEAN = 0.1  # bins from the middle row to the last: a smaller tilt is not worth resampling the views
_BETTER = 0.8  # of the mismatch: one sense has to fit this much better


@dataclass(frozen=True)
class Overview:
    """A scan with fewer rows and views."""

    values: Array  # (view, row, bin)
    heights: Vector  # of its rows, in the scan's
    angles: Vector

    @cached_property
    def by_bin(self) -> Array:
        return np.ascontiguousarray(self.values.T, np.float32)


class Alignment(NamedTuple):
    center: float  # at the middle row
    slope: float  # bins for each row
    sure: bool = True
    reversed: bool = False  # the data fit the opposite sense of rotation better


class Candidates(NamedTuple):
    own: Alignment  # in the given sense of rotation
    other: Alignment
    clear: Alignment | None  # one of the two, if the rays leave no doubt


class _Match(NamedTuple):
    """(level, axis in half bins): the squared differences of the pairs, and what they would be if unrelated."""

    misses: Array
    energies: Array
    heights: Vector  # of the levels, from the middle row

    def nearness(self, beam: ConeBeam) -> Vector:
        """To the source's plane, as a weight for each level."""
        return 1 / (1 + (self.heights / (_NEAR_THE_PLANE * beam.bins)) ** 2)

    def along(self, center: Array, slope: float, weights: Array | float = 1.0) -> Array:
        """The mismatch of all levels together for these axes. It is infinite where too few rays pair up."""
        grid, places = np.arange(self.misses.shape[1]), 2 * (np.atleast_1d(center) + slope * self.heights[:, None])
        misses, energies = (
            np.sum([np.interp(at, grid, each, 0, 0) for at, each in zip(places, part * weights)], axis=0)
            for part in (self.misses, self.energies)
        )
        return np.divide(misses, energies, out=np.full(misses.shape, np.inf), where=energies > 0)


def align(overview: Overview, beam: ConeBeam, slope: float | None = None) -> Candidates:
    """The slope is found too, unless it is given. The beam gives the source and the middle row."""
    turned = replace(overview, angles=-overview.angles)
    (own, mismatch), (other, its_mismatch) = (_fit(each, beam, slope) for each in (overview, turned))
    other, best = other._replace(reversed=True), min(mismatch, its_mismatch)
    is_clear = beam.whole_turn and best < _BETTER * min(max(mismatch, its_mismatch), _POOR_MATCH)
    found = own if best == mismatch else other
    return Candidates(own, other, found if is_clear and found.sure else None)


def _fit(overview: Overview, beam: ConeBeam, slope: float | None) -> tuple[Alignment, float]:
    """Also the mismatch near the source's plane, where only noise is left of it if all is right."""
    axis = Alignment((beam.bins - 1) / 2, slope or 0.0, sure=False)
    match, centers = _match(overview, beam, axis), np.arange(2 * beam.bins - 1) / 2
    steps = math.ceil(_STEEPEST * np.ptp(match.heights) / 2) if slope is None else 0
    slopes = axis.slope + _STEEPEST * np.arange(-steps, steps + 1) / max(steps, 1)
    scores = np.array([match.along(centers, each) for each in slopes])
    best = np.unravel_index(scores.argmin(), scores.shape)
    if not scores[best] < _POOR_MATCH:
        return axis, math.inf
    axis = Alignment(float(centers[best[1]]), float(slopes[best[0]]))
    axis = _tilted(overview, beam, axis) if steps else axis
    match = _match(overview, beam, axis)
    # The pairs of a short scan all lie one way, so the cone's error away from its plane does not average out.
    axis = _centered(match, axis, 1.0 if beam.whole_turn else match.nearness(beam))[0]
    return axis, float(match.along(np.array(axis.center), axis.slope, match.nearness(beam)[:, None])[0])


def _tilted(overview: Overview, beam: ConeBeam, axis: Alignment) -> Alignment:
    """Newton's steps on the levels' costs. How much the levels disagree says whether the tilt is more than chance."""
    reach = float(np.abs(overview.heights - beam.middle).max())
    step, error = _TRIAL_LEAN * max(1.0, _BLUR_BY_WIDTH * beam.bins) / reach, math.inf
    for _ in range(_MOST_STEPS):
        trials = [axis._replace(slope=axis.slope + side * step) for side in (-1, 0, 1)]
        fits = [_centered(_match(overview, beam, trial), trial, 1.0) for trial in trials]
        low, here, high = (costs for _, costs in fits)
        pulls, bend = (high - low) / 2, float((low + high - 2 * here).sum())
        # The cost's well is about a step wide, so a longer move could jump across it.
        move = -float(np.clip(pulls.sum() / bend if bend > 0 else np.sign(pulls.sum()), -1, 1))
        error = step * float(pulls.std()) * math.sqrt(pulls.size) / bend if bend > 0 else math.inf
        axis = Alignment(fits[1][0].center, axis.slope + move * step)
        if abs(move) < 0.5:
            break
    real = max(_CHANCE * error, _LEAST_LEAN / reach) < abs(axis.slope) < 2 * _STEEPEST
    return axis if real else axis._replace(slope=0.0)


def _centered(match: _Match, axis: Alignment, weights: Array | float) -> tuple[Alignment, Vector]:
    """The best axis of that slope near this one, and each level's cost there.

    The cost is the logarithm of the mismatch, so that a level counts by how well it can match at all.
    """
    centers = axis.center + np.arange(-300, 301) / 100
    places, known = 2 * (centers + axis.slope * match.heights[:, None]), match.energies > 0
    curves = np.divide(match.misses, match.energies, out=np.ones(known.shape), where=known)
    mismatch = _cubic(curves, places)
    # A level that shows next to nothing must not count, however well it matches.
    energies = match.energies[:, min(max(round(2 * axis.center), 0), known.shape[1] - 1)]
    costs = np.minimum(1, 10 * energies / (energies.max() or 1))[:, None] * np.log(
        np.clip(mismatch, 0, 1) + _MODEL_ERROR
    )
    best = int((costs.T * weights).sum(axis=1).argmin())
    if best in (0, centers.size - 1):
        return axis._replace(sure=False), costs[:, best]
    return axis._replace(center=float(centers[best])), costs[:, best]


def _cubic(curves: Array, places: Array) -> Array:
    """Each curve at its own places, by the cubic through the four nearest points."""
    below = np.floor(places).astype(int)
    a, b, c, d = (np.take_along_axis(curves, np.clip(below + i, 0, curves.shape[1] - 1), 1) for i in range(-1, 3))
    t = places - below
    return b + t * (c - b) + t * (t - 1) * ((2 - t) * (a - 2 * b + c) + (1 + t) * (b - 2 * c + d)) / 6


def _match(overview: Overview, beam: ConeBeam, axis: Alignment) -> _Match:
    """A convolution along the detector tries every axis at once."""
    heights, profiles = _levels(overview, beam, axis)
    blur = max(_BLUR, _BLUR_BY_WIDTH * beam.bins)
    slopes = np.gradient(signals.blurred(profiles, blur), axis=2)
    rays, seen = _by_direction(slopes, overview.angles, np.arctan((np.arange(beam.bins) - axis.center) / beam.source))
    size = signals.quick_length(2 * beam.bins)
    waves = [np.split(fft.rfft(each, size), 2, axis=-2) for each in (rays, rays**2, seen)]
    (these, those), (squares, their_squares), (own, theirs) = waves

    def summed(products: Array) -> Array:
        return fft.irfft(products.sum(axis=-2, dtype=complex), size)[..., : 2 * beam.bins - 1]

    energies, pairs = summed(squares * theirs + their_squares * own), summed(own * theirs)
    overlap = beam.bins - np.abs(np.arange(2 * beam.bins - 1) - (beam.bins - 1))
    usable = (overlap >= max(_LEAST_OVERLAP * beam.bins, 5 * blur)) & (pairs > beam.bins / 2)
    usable &= beam.whole_turn | (pairs > _LEAST_PAIRS * pairs.max())
    usable = usable & (energies > 1e-4 * energies.max())
    # A mirror image has the opposite slope.
    return _Match(np.maximum(energies + 2 * summed(these * those), 0) * usable, energies * usable, heights)


def _levels(overview: Overview, beam: ConeBeam, axis: Alignment) -> tuple[Vector, Array]:
    """Some heights, and (level, view, bin): averages along lines at those heights that are square to the axis."""
    rows = overview.heights - beam.middle
    count = min(_LEVELS, rows.size)
    spacing = (np.ptp(rows) * rows.size / max(rows.size - 1, 1) or 1.0) / count
    heights = rows.mean() + spacing * (np.arange(count) - (count - 1) / 2)
    if np.abs(heights).min() < spacing:
        heights -= heights[np.abs(heights).argmin()]
    upright = rows[:, None] + axis.slope * (np.arange(beam.bins) - axis.center)
    away = (upright - heights[:, None, None]).astype(np.float32)
    windows = np.exp(-2 * np.minimum((away / spacing) ** 2, 30))
    windows = (windows / windows.sum(axis=1, keepdims=True)).astype(np.float32)
    by_bin = np.concatenate([windows, windows * away]).transpose(2, 0, 1).copy() @ overview.by_bin
    means, moments = np.split(by_bin.transpose(1, 2, 0), 2)
    # The average runs along the tilted axis, which to first order moves each row by the slope times its height.
    return heights, means + np.float32(axis.slope) * np.gradient(moments, axis=2)


def _by_direction(views: Array, angles: Vector, fan: Vector) -> tuple[Array, Array]:
    """The rays in evenly spaced directions all the way round, and which of them were measured."""
    turns, first = np.unique((angles % (2 * np.pi)).round(7), return_index=True)
    after = gaps(turns, 2 * np.pi)
    usual = max(float(np.median(after)), float(np.sort(after)[:-1].mean()) if after.size > 1 else 0.0)
    count = 2 * int(np.clip(np.pi / usual, 8, _MOST_TURNS // 2))
    wanted = (2 * np.pi * np.arange(count)[:, None] / count + fan) % (2 * np.pi)
    below = np.searchsorted(turns, wanted, "right") - 1
    part = ((wanted - turns[below]) % (2 * np.pi) / after[below]).astype(np.float32)
    seen, bins = (after[below] <= min(_NEAR * usual, 1.0)).astype(np.float32), np.arange(fan.size)
    rays = (1 - part) * views[:, first[below], bins] + part * views[:, first[(below + 1) % turns.size], bins]
    return rays * seen, seen
