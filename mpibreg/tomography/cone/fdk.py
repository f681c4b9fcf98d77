"""Filtered back-projection for fans and cones (Feldkamp, Davis and Kress, 1984)."""

import math
from dataclasses import replace

import numpy as np
from numpy import fft

from mpibreg.arrays import Array, Vector
from mpibreg.threads import Threads
from mpibreg.tomography import signals
from mpibreg.tomography.beam import gaps
from mpibreg.tomography.cone.beam import ConeBeam
from mpibreg.tomography.cone.projector_loops import TILE_LINES, empty_views, layout, project, transpose

_MOST_SHARE = 4.0  # times the mean gap: the views beside a missing wedge do not stand in for all of it
_ARC_TAPER = 0.5  # radians over which a short scan's weight rises from each end
_DETECTOR_TAPER = 0.15  # and the part of the detector over which it rises from each of its ends
_PIXELS_AT_A_TIME = 1 << 23  # bounds the memory that filtering takes
_VIEWS_IN_A_TRANSFORM = 4  # so few that they stay in the cache


def fdk(
    beam: ConeBeam, views: Array, slices: range, threads: Threads, softness: float = 0.0, margin: float = 0.0
) -> Array:
    """These slices, from line integrals (view, row, bin) of `beam.rows_on_the_detector(slices)`.

    `softness` is the σ of a blur, in bins. The first and the last row stand in for those beyond them, which is right
    for an object that goes on as it ends. A `margin` is allowed for, like the beam's own, but is not back-projected.
    """
    have, rows = beam.rows_on_the_detector(slices), beam.rows_seeing(slices)
    picked = np.clip(np.arange(rows.start, rows.stop) - have.start, 0, len(have) - 1)
    cosines, ramp = 1 / beam.obliquity(have)[picked], _Filter(replace(beam, margin=max(beam.margin, margin)), softness)
    at = layout(beam, rows.start, slices.start, forward=False)
    # Each ray counts by the magnification's square. A cone's adjoint has that, and a fan's has only its first power.
    at = at._replace(center=at.center + ramp.before, magnified=at.fans)
    volume, disc = np.zeros((len(slices), beam.side, beam.side), np.float32), beam.unknowns
    ones, count = np.ones((len(rows), ramp.length), np.float32), beam.angles.size

    def add(some: range) -> None:
        filtered, angles = empty_views(len(some), len(rows), ramp.length), beam.angles[some.start : some.stop]

        def filter_(i: int) -> None:
            part = some[i : i + _VIEWS_IN_A_TRANSFORM]
            plain = ramp.apply(views[part.start : part.stop, picked] * cosines, slice(part.start, part.stop))
            transpose(True, plain, ones, filtered[i : i + len(part)], 0)

        threads.map(filter_, range(0, len(some), _VIEWS_IN_A_TRANSFORM))
        tops = np.arange(0, beam.side, TILE_LINES)[:, None]
        threads.map(lambda top: project(False, volume, filtered, angles, disc, top, at), list(tops))

    step = max(16, _PIXELS_AT_A_TIME // ones.size)
    for first in range(0, count, step):
        add(range(first, min(first + step, count)))
    return volume


class _Filter:
    """Weighs each ray, and convolves each row with the ramp, on a detector that is wide enough for every voxel."""

    def __init__(self, beam: ConeBeam, softness: float) -> None:
        reach = beam.radius / math.sqrt(1 - (beam.radius / beam.source) ** 2) + 2
        self.before, after = (max(0, math.ceil(reach - room)) for room in (beam.center, beam.bins - 1 - beam.center))
        self.length, self.weights = self.before + beam.bins + after, ray_weights(beam).astype(np.float32)
        # Beyond the detector each view falls off across the margin, or an object that is cut off would get a rim.
        self.nearest = np.clip(np.arange(self.length) - self.before, 0, beam.bins - 1)
        outside = np.abs(np.arange(self.length) - self.before - self.nearest)
        self.fall = np.sqrt(1 - np.clip(outside / max(reach - 2 - beam.half_width, 1), 0, 1)).astype(np.float32)
        self.size = signals.quick_length(2 * self.length)
        # The ramp is made from its kernel on the bins, since |f| sampled directly would lose the image's mean.
        distance = np.minimum(np.arange(self.size), self.size - np.arange(self.size))
        kernel = np.where(distance % 2, -1 / (np.pi * np.maximum(distance, 1)) ** 2, 0.25 * (distance == 0))
        blur = np.exp(-2 * (np.pi * softness * fft.rfftfreq(self.size)) ** 2)
        self.response = (fft.rfft(kernel).real * blur).astype(np.float32)

    def apply(self, views: Array, which: slice) -> Array:
        wide = np.multiply(views, self.weights[which, None], dtype=np.float32)[..., self.nearest] * self.fall
        waves = fft.rfft(wide, self.size)
        waves *= self.response
        return np.ascontiguousarray(fft.irfft(waves, self.size)[..., : self.length])


def ray_weights(beam: ConeBeam) -> Array:
    """(view, bin): the angle that each view stands for, times the ray's share of the line that it lies on.

    The line of a ray at the fan angle γ is met again at −γ, after a turn of π − 2γ. The two share it smoothly, by how
    far each is from the ends of the arc and of the detector. That covers Parker's weights and an offset axis.
    """
    across = np.arange(beam.bins) - beam.center
    own, other = (_within_the_detector(beam, beam.center + side * across) for side in (1, -1))
    after, order = gaps(beam.angles, 2 * np.pi), np.argsort(beam.angles % (2 * np.pi))
    if not beam.whole_turn:
        last = int(after.argmax())
        span, usual = 2 * np.pi - after[last], (2 * np.pi - after[last]) / (after.size - 1)
        start, after[last] = beam.angles[order[(last + 1) % after.size]] - usual / 2, usual

        def within_the_arc(angles: Array) -> Array:
            along = (angles - start) % (2 * np.pi)
            return _rise(np.minimum(along, span + usual - along) / _ARC_TAPER)

        own = own * within_the_arc(beam.angles[:, None])
        other = other * within_the_arc(beam.angles[:, None] + np.pi - 2 * np.arctan(across / beam.source))
    after, shares = np.minimum(after, _MOST_SHARE * max(after.mean(), np.median(after))), np.empty(after.size)
    shares[order] = (after + np.roll(after, 1)) / 2
    return shares[:, None] * own / np.maximum(own + other, 1e-300)


def _within_the_detector(beam: ConeBeam, bins: Vector) -> Vector:
    # The taper is long beside a small offset, so that the weights of a nearly centred axis stay smooth.
    overlap = max(min(beam.center, beam.bins - 1 - beam.center), 1.0)
    return _rise(np.minimum(bins + 0.5, beam.bins - 0.5 - bins) / min(_DETECTOR_TAPER * beam.bins, 2 * overlap))


def _rise(part: Array) -> Array:
    return np.sin(np.pi / 2 * np.clip(part, 0, 1)) ** 2
