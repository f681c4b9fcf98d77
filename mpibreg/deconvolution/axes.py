"""Which axes of an image are space, and which count separate frames."""

from mpibreg.deconvolution.options import ALL_SPACE
from mpibreg.errors import InputError
from mpibreg.formats.coordinates import FRAMES, SPACE, UNKNOWN

_COLOURS = 4  # an axis this short, and as long in the PSF, may well be channels


def of_image(name: str, shape: tuple[int, ...], said: str, given: str | None, psf: tuple[int, ...] | None) -> str:
    """A letter for each axis. One of length 1 may stay UNKNOWN. `psf` is the PSF's shape in space, if it has one."""
    long = [at for at, size in enumerate(shape) if size > 1] or [len(shape) - 1]
    if given and given != ALL_SPACE:
        if len(given) not in (len(shape), len(long)):
            raise InputError(f"--axes {given} names {len(given)} axes, but {name} has shape {shape}.")
        return given if len(given) == len(shape) else _placed(given, long, len(shape))
    axes = "".join(said[at] for at in long) if said and given != ALL_SPACE else UNKNOWN * len(long)
    if UNKNOWN not in axes and len(set(axes)) == len(axes):
        return said
    open_axes = [at for at, axis in zip(long, axes) if axis not in FRAMES]
    sizes = [shape[at] for at in open_axes]
    settled = len(sizes) <= 2 or (psf is not None and len(psf) == 3 == len(sizes) and not _like_channels(sizes, psf))
    if len(sizes) > 3 or not (settled or given == ALL_SPACE) or any(axes.count(axis) > 1 for axis in FRAMES):
        example = "YXC" if len(long) == 3 and shape[long[-1]] <= _COLOURS else "TCZYX"[-len(long) :]
        raise InputError(
            f"{name} has shape {shape}, and neither it nor the PSF says which axes are space. "
            f"Give --axes, such as {example}: T and C count separate frames, and Z, Y and X are blurred."
        )
    letters = iter(SPACE[-len(sizes) :])
    return _placed("".join(axis if axis in FRAMES else next(letters) for axis in axes), long, len(shape))


def _placed(letters: str, places: list[int], count: int) -> str:
    return "".join(dict(zip(places, letters)).get(at, UNKNOWN) for at in range(count))


def _like_channels(image: list[int], psf: tuple[int, ...]) -> bool:
    return any(image[end] == psf[end] <= _COLOURS for end in (0, -1))
