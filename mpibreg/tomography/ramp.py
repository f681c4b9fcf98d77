"""The filter of filtered back-projection."""

import numpy as np
from scipy import fft

from mpibreg.arrays import Array
from mpibreg.tomography.beam import ParallelBeam, gaps

_MOST_SHARE = 4.0  # times the mean gap: the views beside a missing wedge do not stand in for all of it


def filtered(sinogram: Array, beam: ParallelBeam, reach: int, workers: int, softness: float = 0.0) -> Array:
    """Views to back-project, `reach` bins wider on each side. `softness` is the σ of a blur, in bins.

    Beyond the detector each view falls off smoothly across the margin, or an object that is cut off would get a rim.
    """
    length = beam.bins + 2 * reach
    size = fft.next_fast_len(2 * length, real=True)
    wide = np.pad(sinogram.astype("f4"), ((0, 0), (0, 0), (reach, reach)), "edge")
    beyond = np.abs(np.arange(length) - reach - beam.center) - beam.field_of_view
    beyond[reach : reach + beam.bins] = 0
    wide *= np.sqrt(1 - np.clip(beyond / max(beam.margin, 1), 0, 1)).astype("f4")
    waves = fft.rfft(wide, size, workers=workers)
    waves *= (_shares(beam)[:, None, None] * _ramp(size, softness)).astype("f4")
    return fft.irfft(waves, size, workers=workers, overwrite_x=True)[..., :length]


def _ramp(size: int, softness: float) -> Array:
    """From its kernel on the bins, since |f| sampled directly would lose the image's mean."""
    distance = np.minimum(np.arange(size), size - np.arange(size))
    kernel = np.where(distance % 2, -1 / (np.pi * np.maximum(distance, 1)) ** 2, 0.25 * (distance == 0))
    return fft.rfft(kernel).real * np.exp(-2 * (np.pi * softness * fft.rfftfreq(size)) ** 2)


def _shares(beam: ParallelBeam) -> Array:
    """The angle that each view stands for."""
    after, shares = gaps(beam.angles, np.pi), np.empty(beam.angles.size)
    after = np.minimum(after, _MOST_SHARE * np.pi / after.size)
    shares[np.argsort(beam.angles % np.pi)] = (after + np.roll(after, 1)) / 2
    return shares
