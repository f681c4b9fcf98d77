"""How far the object reaches beyond what the detector sees. Arrays are (view, row, bin)."""

import numpy as np

from mpibreg.arrays import Array
from mpibreg.tomography import signals
from mpibreg.tomography.beam import ParallelBeam

SLIGHT = 0.05
"""Of the highest line integrals: an end that sees less of the object than this misses too little to matter."""
MOST_RADIUS = 4.0
"""Times the field of view's. The outline of a wider body is too flat to measure."""
_RIM, _WIDEST_RIM = 0.015, 3  # each end of the detector: a part of its width, and in bins
_CUT_OFF = 0.01  # of the highest line integral: what an end must see for the object to reach it
_OFFSET = 0.1  # of the detector: an axis that is so far from its middle was put there to widen the field of view
_CHANCE = 3.0  # standard deviations of the noise there
_ALL_AIR = 0.7  # values that reach so far below zero, as a part of how far above it, are only noise
_ROUND = 0.4  # the least that the thinnest view of a round body shows, over the thickest
_MARGINS = (0.03, 0.3)  # of the detector's width; between these, the margin is the part that the ends see
_ENCLOSED = 0.3  # of the highest line integral: what the ends see in most views, of a body that is all round them


def seen_at_the_ends(sinogram: Array) -> tuple[float, float]:
    """The most that each end sees of the object, as a part of the highest line integrals. Views are in turn."""
    ends, reach = _ends(sinogram), len(sinogram) // 24
    noise = _CHANCE * np.median(np.abs(np.diff(ends, axis=1))) / np.sqrt(2 * reach + 1)
    steady = _CHANCE * signals.robust_size(np.diff(sinogram.mean(axis=0), 2)) / np.sqrt(6)  # stripes that are left
    most = signals.running_mean(ends, reach, 1).max(axis=(1, 2)) - noise - steady
    top = float(np.quantile(sinogram[:: max(1, len(sinogram) // 32)], 0.99))
    if -np.quantile(sinogram[:: max(1, len(sinogram) // 32)], 0.01) > _ALL_AIR * top:
        return 0.0, 0.0
    low, high = (float(each / top) if each > _CUT_OFF * top > 0 else 0.0 for each in most)
    return low, high


def reach(ends: tuple[float, float], half_width: float, center: float, bins: int) -> tuple[float, bool]:
    """How much of the object is cut off, and whether the result is to hold all that an offset axis brings into view."""
    offset = half_width - bins / 2
    # Over a whole turn, what one end misses the other sees, so only the far one counts.
    cut_off = max(ends) if offset < 1 else ends[center < bins / 2]
    return cut_off, offset > _OFFSET * bins or (offset >= 1 and any(ends))


def seen_in_any_view(sinogram: Array) -> float:
    """The most that an end sees, as a part of that view's own level. A plate's is low when it is seen from the face."""
    reach = len(sinogram) // 24
    ends, levels = _ends(sinogram).mean(axis=2).max(axis=0), np.quantile(sinogram.mean(axis=1), 0.9, axis=1)
    ends, levels = (signals.running_mean(each, reach) for each in (ends, levels))
    return float(np.max(ends / np.where(levels > 0, levels, np.inf)))


def margin(seen: float, bins: int) -> float:
    """The pixels of unknowns that are needed around the field of view."""
    return float(np.ceil(np.clip(seen, *_MARGINS) * bins)) if seen else 0.0


def body_radius(sinogram: Array, center: float, field_of_view: float) -> float:
    """That of a round, even body with the same mean view, or 0 if the body is not all round the field of view."""
    profile, t = sinogram.mean(axis=(0, 1), dtype=float), (np.arange(sinogram.shape[2]) - center) / field_of_view
    if np.median(_ends(sinogram), axis=(1, 2)).min() < _ENCLOSED * profile.max() or profile.max() <= 0:
        return 0.0
    means = signals.running_median(sinogram.mean(axis=(1, 2)), 1)
    if means.min() < _ROUND * means.max():
        return 0.0
    # The square of a chord is a parabola. Half a turn leaves a slope too, if the body is off the axis.
    powers = np.stack([np.ones_like(t), -(t**2), t * (abs(t[0] + t[-1]) < 0.5)], axis=1)
    squares = (profile / profile.max()) ** 2
    height, bend, _ = fitted = np.linalg.lstsq(powers, squares)[0]
    error = np.std(squares - powers @ fitted) / np.linalg.norm(t**2 - np.mean(t**2))
    if height <= 0 or bend < _CHANCE * error:  # the outline does not show, so no guess is better than any other
        return 0.0
    return field_of_view * float(np.sqrt(height / max(bend, height / MOST_RADIUS**2)))


def within(sinogram: Array, beam: ParallelBeam, body: float) -> Array:
    """Without the part of such a body that lies beyond the margin, where there are no unknowns to take it."""
    if body <= beam.radius:
        return sinogram
    whole, inner = chords(beam, body), chords(beam, beam.radius)
    levels = sinogram.mean(axis=(0, 2), dtype=float) / whole.mean()
    return sinogram - (levels[:, None] * (whole - inner)).astype(sinogram.dtype)


def chords(beam: ParallelBeam, radius: Array | float) -> Array:
    """Of a circle about the axis, in each bin."""
    return 2 * np.sqrt(np.maximum(radius**2 - (np.arange(beam.bins) - beam.center) ** 2, 0))


def _ends(sinogram: Array) -> Array:
    rim = int(np.clip(_RIM * sinogram.shape[2], 1, _WIDEST_RIM))
    return np.array([sinogram[..., :rim].mean(axis=2), sinogram[..., -rim:].mean(axis=2)])
