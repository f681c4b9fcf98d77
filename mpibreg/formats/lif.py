"""Leica LIF files, through liffile."""

import weakref
from pathlib import Path
from typing import Any

from mpibreg.arrays import Array
from mpibreg.errors import InputError, optional
from mpibreg.formats import images
from mpibreg.formats.coordinates import UNKNOWN, Coordinates, in_seconds, known_steps
from mpibreg.formats.stored import Stored

_AXES = {"S": "C", "λ": "C", "Λ": "C"} | {axis: axis for axis in "TCZYX"}
_DIMENSIONS = {"1": "X", "2": "Y", "3": "Z", "4": "T"}
_COLOURS = {"red": "#ff0000", "green": "#00ff00", "blue": "#0000ff", "gray": "#ffffff"}
_COLOURS |= {"cyan": "#00ffff", "magenta": "#ff00ff", "yellow": "#ffff00"}


def read_lif(path: Path, part: str | None) -> Stored:
    """A file holds a whole session. Each tile of a mosaic counts as an image of its own."""
    file = optional("liffile", "formats", f"Reading {path}").LifFile(path)
    try:
        choices = [(each, tile) for each in file.images if not each.is_flim for tile in range(each.sizes.get("M", 1))]
        if not choices:
            raise InputError(f"{path} holds no image.")
        number, part, notes = images.choose_image(path, part, [each.name for each, _ in choices])
        chosen, tile = choices[number]
        _check_whole(path, file, chosen)
        inner = chosen.frames.frame_sizes
        outer = {axis: size for axis, size in chosen.sizes.items() if axis != "M" and axis not in inner}
        sizes = outer | inner

        def frame(place: tuple[int, ...]) -> Array:
            return chosen.frame(**dict(zip(outer, place)), **({"M": tile} if "M" in chosen.sizes else {}))

        image = images.by_planes(path, tuple(sizes.values()), chosen.dtype, len(outer), frame)
        axes = "".join(_AXES.get(axis, UNKNOWN) for axis in sizes)
        coordinates = _coordinates(path, chosen.xml_element, axes, notes)
    except BaseException:
        file.close()
        raise
    weakref.finalize(frame, file.close)
    return images.described(image, coordinates, part, notes)


def _check_whole(path: Path, file: Any, image: Any) -> None:
    """The header lists a block of memory for each image, and the blocks follow it."""
    images.check_size(path, image.shape, len(image.frames))
    images.check_length(path, max((block.offset + block.size for block in file.memory_blocks.values()), default=0))
    for element in file.xml_element.iterfind(".//Element[Memory]"):
        listed = element.find("Memory")
        if int(listed.get("Size", 0)) and listed.get("MemoryBlockID") not in file.memory_blocks:
            raise images.cut_short(path, f"the pixels of its image {element.get('Name')!r} are missing")
    if (block := image.memory_block).size < image.nbytes:
        raise images.cut_short(path, f"its image {image.name!r} has {block.size:,} of its {image.nbytes:,} bytes")


def _coordinates(path: Path, element: Any, axes: str, notes: list[str]) -> Coordinates:
    """A dimension's length runs from the middle of its first sample to that of its last."""
    description, steps = element.find("Data/Image/ImageDescription"), {}
    for each in description.iterfind("Dimensions/DimensionDescription"):
        if (axis := _DIMENSIONS.get(each.get("DimID"))) and (count := int(each.get("NumberOfElements"))) > 1:
            steps[axis] = (abs(float(each.get("Length") or 0)) / (count - 1), each.get("Unit", ""))
    tables = [each.get("LUTName", "") for each in description.iterfind("Channels/ChannelDescription")]
    # Leica knows a channel by the name of its colour table.
    return Coordinates(
        axes,
        channels=tuple(tables),
        colours=tuple(_COLOURS.get(name.lower(), _COLOURS["gray"]) for name in tables),
        interval=in_seconds(*steps.pop("T", (0, ""))),
    ).with_lengths(known_steps(path, steps, notes))
