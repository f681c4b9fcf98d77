"""Point-spread functions: make one, find its centre, and catch what is commonly wrong with one."""

import math
from functools import reduce

import numpy as np

from mpibreg.arrays import Array
from mpibreg.errors import InputError

GAUSSIAN = "gaussian:"
_FWHM = math.sqrt(8 * math.log(2))  # standard deviations
_REACH = 3.5  # standard deviations; beyond them lies a two-thousandth of the light
_WIDEST = 1000  # pixels
LARGEST = 30_000_000  # entries of a PSF that is computed here. A whole volume of that size is already cut into tiles
_ALWAYS_PLAUSIBLE = 20  # pixels of width, however small the frame
_CORE = 0.5  # of the peak: the part whose centroid is the centre. Noise hardly moves it, nor do faint wings
_TIE = 0.95  # of the peak: a second pixel so bright may be the peak's equal, but for noise
_NOISIEST = 0.15  # of the peak: the deepest negative value that passes for noise
_FEWEST_NEGATIVE = 0.05  # of the entries, which noise around 0 leaves negative
_FAINTEST_LOBE = 0.01  # of the brightest patch's light. Fainter patches are noise
_FLAT = 1.5  # the most that the darkest two fifths may exceed the darkest tenth, if they are a pedestal
_PEDESTAL = 0.05  # of the sum, from which a pedestal is worth a warning
_PEAKED = 5.0  # times the pedestal; a flatter PSF, such as a box, is meant so


def gaussian(spec: str, spacing: tuple[float, ...], frame: tuple[int, ...] | None = None) -> Array:
    """`spec` has a width in pixels for each axis, or one that is scaled from the last axis by `spacing`."""
    try:
        widths = [float(word) for word in spec[len(GAUSSIAN) :].lower().replace(",", "x").split("x")]
    except ValueError:
        widths = []
    if len(widths) not in (1, len(spacing)) or not all(0 < width <= _WIDEST for width in widths):
        raise InputError(
            f"--psf {spec}: give the full width at half maximum in pixels, such as gaussian:3 or gaussian:6x3x3."
        )
    widths = widths if len(widths) > 1 else [widths[0] * spacing[-1] / step for step in spacing]
    reaches = [math.ceil(_REACH * width / _FWHM) for width in widths]
    if (frame and min(widths) > max(*frame, _ALWAYS_PLAUSIBLE)) or math.prod(2 * n + 1 for n in reaches) > LARGEST:
        raise InputError(
            f"--psf {spec} would span {' x '.join(str(2 * reach + 1) for reach in reaches)} pixels, which is too wide "
            "to undo. The width is in pixels, not in nanometres: divide it by the pixel's size."
        )
    bells = [
        np.exp(-0.5 * (np.arange(-reach, reach + 1) * _FWHM / width) ** 2) for width, reach in zip(widths, reaches)
    ]
    return reduce(np.multiply.outer, bells)


def pedestal(psf: Array) -> float:
    """The constant that a measured PSF sits on, or 0."""
    low, high, top = np.quantile(psf, [0.1, 0.4, 1])
    return float(high) if 0 < high < _FLAT * low and top > _PEAKED * high else 0.0


def pedestal_warning(name: str, psf: Array) -> list[str]:
    level = pedestal(psf)
    if level * psf.size < _PEDESTAL * psf.sum():
        return []
    return [
        f"warning: {name} sits on a pedestal of {level:.3g}, which is {level * psf.size / psf.sum():.0%} of its sum. "
        "If that is the camera's offset or stray light, take it off with --pedestal auto."
    ]


def has_noise_around_zero(psf: Array) -> bool:
    """As a bead's image has once its background is subtracted. Deep negative lobes are something else."""
    return bool(-_NOISIEST * psf.max() < psf.min() < -1e-6 * psf.max() and np.mean(psf < 0) > _FEWEST_NEGATIVE)


def without_noise(psf: Array) -> Array:
    """0 wherever its light is lost in the noise. Cutting off only the negative half would leave a pedestal."""
    from scipy import ndimage

    smooth = ndimage.uniform_filter(psf, 3)
    labels = ndimage.label(smooth > 2 * math.sqrt(float(np.mean(np.minimum(smooth, 0) ** 2)) / np.mean(psf < 0)))[0]
    sums = np.bincount(labels.ravel(), psf.ravel())
    sums[0] = 0
    return np.where(sums[labels] > _FAINTEST_LOBE * sums.max(), np.maximum(psf, 0), 0)


def unwrapped(psf: Array) -> Array:
    """With its peak in the middle, if it is stored in the corners as an FFT has it."""
    shifts = []
    for axis, size in enumerate(psf.shape):
        profile = psf.sum(axis=tuple(other for other in range(psf.ndim) if other != axis))
        profile = profile - profile.min()
        at_the_end = size > 3 and profile.argmax() in (0, size - 1)
        shifts.append(size // 2 if at_the_end and min(profile[0], profile[-1]) > 2 * profile[size // 2] else 0)
    wrapped = all(shift or size <= 3 for shift, size in zip(shifts, psf.shape)) and any(shifts)
    return np.roll(psf, shifts, range(psf.ndim)) if wrapped else psf


def centre(psf: Array) -> tuple[int, ...]:
    """The index that stands for no shift. Halfway between two, it is the first, as in SciPy."""
    core = np.argwhere(psf >= _CORE * psf.max())
    return tuple(math.ceil(at - 0.51) for at in np.average(core, 0, psf[tuple(core.T)]).tolist())


def origin(psf: Array) -> tuple[int, ...]:
    """The centre, unless the peak is at size // 2 along every axis, where programs that compute a PSF put it."""
    middle = tuple(size // 2 for size in psf.shape)
    return middle if np.count_nonzero(psf >= _TIE * psf[middle]) == 1 else centre(psf)


def is_centred(psf: Array) -> bool:
    return all((size - 1) // 2 <= at <= size // 2 for at, size in zip(centre(psf), psf.shape))


def fades(psf: Array) -> bool:
    """Whether its light ends inside the array. A wide-field PSF has as much in its last plane as in its focus."""
    profiles = (np.moveaxis(psf, axis, 0).reshape(size, -1).sum(1) for axis, size in enumerate(psf.shape) if size > 1)
    return psf.size > 1 and all(max(profile[0], profile[-1]) < _CORE * profile.max() for profile in profiles)


def resampled(psf: Array, stretches: tuple[float, ...], about: tuple[int, ...]) -> Array:
    """So many times as wide in pixels along each axis. It sums to 1, and the index `about` becomes its middle."""
    from scipy.interpolate import make_interp_spline

    for axis, (stretch, at) in enumerate(zip(stretches, about)):
        size = psf.shape[axis]
        half = math.floor(max(at, size - 1 - at) * stretch) if size > 1 else 0
        places = at + np.arange(-half, half + 1) / stretch
        curve = make_interp_spline(np.arange(size), psf, min(3, size - 1), axis=axis)
        inside = ((places >= 0) & (places <= size - 1)).reshape(-1, *[1] * (psf.ndim - axis - 1))
        psf = np.maximum(curve(places.clip(0, size - 1)), 0) * inside
    return psf / psf.sum()
