"""What the readers of images share: the choice of a part, reading by planes, and the limits on size."""

import itertools
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mpibreg import memory
from mpibreg.arrays import Array
from mpibreg.errors import InputError
from mpibreg.formats.coordinates import Coordinates
from mpibreg.formats.stored import Box, Sliced, Stored, extent

LOSSY = "{} is compressed as JPEG, which is lossy: its values are not the counts that were measured."
# Both lie well above any instrument's files. Past them, merely listing the pieces of the work would take minutes.
MOST_FRAMES = 1_000_000
MOST_VALUES = 10**12


def check_size(name: object, shape: Sequence[int], frames: int | None = None) -> None:
    """By default every plane along the last two axes counts as a frame."""
    frames = math.prod(shape[:-2]) if frames is None else frames
    for count, most, what in ((frames, MOST_FRAMES, "frames"), (math.prod(shape), MOST_VALUES, "values")):
        if count > most:
            raise InputError(
                f"{name} declares the shape {tuple(shape)}: {count:,} {what}, where the limit is {most:,}. "
                "If its header is not damaged, split it into several files."
            )


def cut_short(name: object, detail: str) -> InputError:
    return InputError(f"{name} is cut short: {detail}. Copy it again, or wait until it is written.")


def check_length(path: Path, end: int) -> None:
    """`end` is where the file's own header says that its data stop."""
    if (size := path.stat().st_size) < end:
        raise cut_short(path, f"its header declares {end:,} bytes, and it holds {size:,}")


def mapped(path: Path, shape: tuple[int, ...], dtype: np.dtype[Any], offset: int) -> Sliced:
    """An array that lies in a file as it is, in C order."""
    check_length(path, offset + math.prod(shape) * dtype.itemsize)
    # The map is dropped at once, so its pages do not add up.
    return Sliced(str(path), shape, dtype, lambda parts: np.array(np.memmap(path, dtype, "r", offset, shape)[parts]))


def by_planes(
    name: object, shape: tuple[int, ...], dtype: np.dtype[Any], outer: int, plane: Callable[[tuple[int, ...]], Array]
) -> Sliced:
    """An array of which `plane` reads all that lies at one place along the first `outer` axes."""
    check_size(name, shape, math.prod(shape[:outer]))

    def read(parts: Box) -> Array:
        memory.require(math.prod(shape[outer:]) * dtype.itemsize, f"A plane of {name}, of shape {shape[outer:]},")
        box = np.empty(extent(parts), dtype)
        places = itertools.product(*(range(part.start, part.stop) for part in parts[:outer]))
        for target, place in zip(box.reshape(-1, *box.shape[outer:]), places):
            target[...] = plane(place).reshape(shape[outer:])[parts[outer:]]
        return box

    image = Sliced(str(name), shape, dtype, read)
    image.chunks = (1,) * outer + shape[outer:]
    return image


def choose_image(path: Path, part: str | None, names: Sequence[str]) -> tuple[int, str | None, list[str]]:
    """Of a file's images, the one that `part` numbers or names; what is left of `part`; and a note if it is a guess."""
    if len(names) == 1:
        return 0, None if part and part == names[0] else part, []
    if part is None:
        return 0, None, [f"{path} holds {len(names)} images, and the first is read. {path}:1 is the second."]
    part, _, rest = (part, "", "") if part in names else part.partition(":")
    number = names.index(part) if part in names and not part.isdigit() else _index(path, part, len(names))
    return number, rest or None, []


def described(image: Sliced, coordinates: Coordinates, part: str | None, notes: list[str]) -> Stored:
    """The image with what its file says of it. `part` counts along the first axis that is not space, or the first."""
    axes, shape, read, chunks = coordinates.axes, image.shape, image.read, image.chunks
    at = next((at for at, axis in enumerate(axes) if axis not in "ZYX"), 0)
    index = _index(image.name, part or "0", shape[at] if len(shape) > 2 else 1)
    if part is not None and len(shape) > 2:
        notes = [*notes, f"{image.name}:{part} is number {index} of 0 to {shape[at] - 1} along axis {at} of {axes}."]

        def read_part(parts: Box) -> Array:
            return read((*parts[:at], slice(index, index + 1), *parts[at:])).squeeze(at)

        image = Sliced(f"{image.name}:{part}", shape[:at] + shape[at + 1 :], image.dtype, read_part)
        image.chunks, coordinates = chunks and chunks[:at] + chunks[at + 1 :], coordinates.without(at, index)
    image.coordinates, image.notes = coordinates, notes
    return image


def squeezed(image: Sliced, axes: str) -> tuple[Sliced, str]:
    """Without the axes of length 1, of which some formats always have five."""
    kept = [at for at, size in enumerate(image.shape) if size > 1] or [len(axes) - 1]

    def read(parts: Box) -> Array:
        given = dict(zip(kept, parts))
        return image.read(tuple(given.get(at, slice(0, 1)) for at in range(len(axes)))).reshape(extent(parts))

    short = Sliced(image.name, tuple(image.shape[at] for at in kept), image.dtype, read)
    short.chunks = image.chunks and tuple(image.chunks[at] for at in kept)
    return short, "".join(axes[at] for at in kept)


def typical_step(times: Any) -> float:
    """The median interval between these times, so that one late frame does not count."""
    return float(np.median(np.diff(times))) if len(times) > 1 else 0.0


def _index(path: Path | str, part: str, count: int) -> int:
    if not (part.isascii() and part.isdigit() and len(part) < 10 and int(part) < count):
        choice = f"Its parts are 0 to {count - 1}." if count > 1 else "It holds one image: name the file alone."
        raise InputError(f"{path} has no part {part!r}. {choice}")
    return int(part)
