"""The filter of filtered back-projection."""

import numpy as np

from mpibreg.arrays import Array
from mpibreg.threads import Threads, spans
from mpibreg.tomography.beam import ParallelBeam, gaps

_MOST_SHARE = 4.0  # times the mean gap: the views beside a missing wedge do not stand in for all of it
_LEAST_OFFSET = 2.0  # bins from the middle, from which the rays that a whole turn sees only once get their own weight
_BLEND = 48  # bins, over which the weight passes from the detector's near end to the opposite view


def filtered(sinogram: Array, beam: ParallelBeam, reach: int, workers: int, softness: float = 0.0) -> Array:
    """Views to back-project, `reach` bins wider on each side. `softness` is the σ of a blur, in bins.

    Beyond the detector each view falls off smoothly across the margin, or an object that is cut off would get a rim.
    """
    length = beam.bins + 2 * reach
    size = fast_length(2 * length)
    from_axis = np.arange(length) - reach - beam.center
    beyond, borrowed = np.abs(from_axis) - beam.field_of_view, np.zeros(0, int)
    beyond[reach : reach + beam.bins] = 0
    fading = np.sqrt(1 - np.clip(beyond / max(beam.margin, 1), 0, 1)).astype("f4")
    if is_offset := beam.field_of_view > beam.bins / 2 + _LEAST_OFFSET:
        fading *= _redundancy(beam, from_axis)
        unseen = (from_axis < -beam.center) | (from_axis > beam.bins - 1 - beam.center)
        borrowed = np.flatnonzero(unseen & (np.abs(from_axis) < _overlap(beam)))
    opposite = _opposite(sinogram, beam, from_axis[borrowed])
    response = _ramp(size, softness).astype("f4")
    shares = _shares(beam, 2 * np.pi if is_offset else np.pi).astype("f4")[:, None, None]
    result = np.empty((*sinogram.shape[:2], length), "f4")

    def some_views(span: tuple[int, int]) -> None:
        views = slice(*span)
        wide = np.pad(sinogram[views].astype("f4", copy=False), ((0, 0), (0, 0), (reach, reach)), "edge")
        wide[..., borrowed] = opposite[views]
        waves = np.fft.rfft(wide * fading, size)
        waves *= shares[views] * response
        result[views] = np.fft.irfft(waves, size)[..., :length]

    Threads(workers).map(some_views, spans(len(sinogram), sinogram.shape[1] * length))
    return result


def fast_length(least: int) -> int:
    """A length from `least` up for which an FFT is quick. SciPy knows them too, but takes long to import."""
    return min(odd << (-(-least // odd) - 1).bit_length() for odd in (1, 3, 5, 9, 15, 25, 27, 45))


def _ramp(size: int, softness: float) -> Array:
    """From its kernel on the bins, since |f| sampled directly would lose the image's mean."""
    distance = np.minimum(np.arange(size), size - np.arange(size))
    kernel = np.where(distance % 2, -1 / (np.pi * np.maximum(distance, 1)) ** 2, 0.25 * (distance == 0))
    return np.fft.rfft(kernel).real * np.exp(-2 * (np.pi * softness * np.fft.rfftfreq(size)) ** 2)


def _shares(beam: ParallelBeam, period: float) -> Array:
    """The angle that each view stands for."""
    after, shares = gaps(beam.angles, period), np.empty(beam.angles.size)
    after = np.minimum(after, _MOST_SHARE * period / after.size)
    shares[np.argsort(beam.angles % period)] = (after + np.roll(after, 1)) / 2
    return shares


def _redundancy(beam: ParallelBeam, from_axis: Array) -> Array:
    """For a whole turn about an offset axis: smooth weights that add up to 1 for a ray and its opposite."""
    overlap, outward = _overlap(beam), from_axis if 2 * beam.center < beam.bins - 1 else -from_axis
    own, opposite = (
        np.sin(np.pi / 2 * np.clip((overlap + place) / min(2 * overlap, _BLEND), 0, 1)) ** 2
        for place in (outward, -outward)
    )
    return own / (own + opposite)


def _overlap(beam: ParallelBeam) -> float:
    """How far from the axis a ray counts from both sides. A steeper blend would leave a spot on the axis."""
    near, far = sorted((beam.center + 0.5, beam.bins - 0.5 - beam.center))
    return max(near, min(_BLEND / 2, far))


def _opposite(sinogram: Array, beam: ParallelBeam, from_axis: Array) -> Array:
    """The rays at these distances in each view, interpolated from the views that are half a turn away."""
    places = np.clip(beam.center - from_axis, 0, beam.bins - 1)
    low = np.minimum(places.astype(int), beam.bins - 2)
    rays = sinogram[..., low] + (places - low) * (sinogram[..., low + 1] - sinogram[..., low])
    order = np.argsort(around := beam.angles % (2 * np.pi))
    circle = np.append(around[order], around[order[0]] + 2 * np.pi)
    at = np.interp((around + np.pi - circle[0]) % (2 * np.pi) + circle[0], circle, np.arange(circle.size))
    before, after = (rays[order[(at.astype(int) + step) % order.size]] for step in (0, 1))
    return before + (at % 1)[:, None, None] * (after - before)
