"""The size of a body that is all round the field of view, on which the level of a local reconstruction depends.

A wrong size leaves a cup or a dome in the slice. Most objects are flat between their edges, so the size that leaves
the least slope there is taken. Unlike the mean view's outline, that is not misled by what lies in the field of view.
"""

import math

import numpy as np

from mpibreg.arrays import Array
from mpibreg.threads import Threads
from mpibreg.tomography import extent, signals
from mpibreg.tomography.beam import ParallelBeam
from mpibreg.tomography.sinograms import in_turn

_BINS, _VIEWS, _ROWS = 96, 128, 3  # about as many are used
_FEWEST_BINS = 48
_LEAST_RADIUS, _TRIED = 1.1, 12  # times the field of view's; and how many radii are tried
_RIM = 3.5  # bins at the edge of the field of view, where the slice is too unsure to count
_SOFTNESS = 1.0  # bins
_FLAT = 0.25  # the part of the pixels that is taken to lie between edges
_LOW = 1.04  # by so much the flattest slice puts the radius too low, on generated bodies
_PLAIN = 2.2  # times the field of view's radius. A wider body's cup is so slight that only half of it is believed
_DEGREE = 5  # of the polynomial through the radii's scores


def body_radius(sinogram: Array, beam: ParallelBeam) -> float:
    """Of a round, even body, or 0 if there is none. The sinogram is (view, row, bin)."""
    by_outline = extent.body_radius(sinogram, beam.center, beam.field_of_view)
    if not by_outline or beam.bins < _FEWEST_BINS:
        return by_outline
    from mpibreg.tomography.shear import ShearProjector

    size, views = max(1, round(beam.bins / _BINS)), in_turn(beam.angles)[:: max(1, beam.angles.size // _VIEWS)]
    some = signals.block_means(sinogram[views, :: -(-sinogram.shape[1] // _ROWS)], size)
    some = (some / np.abs(some).max()).astype(np.float32)
    small = ParallelBeam(beam.angles[views], some.shape[2], (beam.center + 0.5) / size - 0.5, beam.margin / size)
    projector = ShearProjector(small, Threads(1))

    places = np.linspace(np.log(_LEAST_RADIUS), np.log(extent.MOST_RADIUS), _TRIED)
    chords = extent.chords(small, small.field_of_view * np.exp(places)[:, None])
    shapes = np.broadcast_to(chords / chords.mean(axis=1, keepdims=True), (views.size, *chords.shape))
    slices = projector.filtered_back_projection(np.concatenate([shapes, some], axis=1), _SOFTNESS)
    slopes = np.array(np.gradient(slices, axis=(1, 2)))[..., small.disc(small.field_of_view - _RIM)]
    # What is left of each slice without each body, as (radius, row, pixel).
    left = np.hypot(*(slopes[:, None, _TRIED:] - some.mean(axis=(0, 2))[:, None] * slopes[:, :_TRIED, None]))
    usual = np.quantile(left[_TRIED // 2], _FLAT, axis=1, keepdims=True) + np.finfo(np.float32).eps
    scores = np.log1p((left / usual) ** 2).sum(axis=(1, 2))
    finely = np.linspace(places[0], places[-1], 10 * _TRIED)
    best = finely[np.polynomial.Polynomial.fit(places, scores, _DEGREE)(finely).argmin()]
    radius = _LOW * float(np.exp(best))
    return beam.field_of_view * min(radius, math.sqrt(_PLAIN * radius))
