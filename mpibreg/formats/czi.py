"""Zeiss CZI files, through czifile. A file is a list of subblocks, each a plane or a tile of one."""

import contextlib
import logging
import math
import re
import warnings
import weakref
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from mpibreg.arrays import Array
from mpibreg.errors import InputError, optional
from mpibreg.formats import images
from mpibreg.formats.coordinates import UNKNOWN, Coordinates
from mpibreg.formats.stored import Box, Sliced, Stored, extent

_LOSSY, _ZSTD, _ZSTD_WITH_HEADER = (1, 4), 5, 6  # kinds of compression
_SEGMENT_HEADER = 32  # bytes

# czifile logs harmless things, such as a file with no attachments, and every rank would print them.
logging.getLogger("czifile").addHandler(logging.NullHandler())


@dataclass(frozen=True)
class _Subblock:
    scene: int
    tile: int
    spans: dict[str, range]  # along each of its dimensions, in the order of its array. "0" is red, green and blue
    read: Callable[[], Array]


def read_czi(path: Path, part: str | None) -> Stored:
    file = optional("czifile", "formats", f"Reading {path}").CziFile(str(path))
    _check_whole(path, file)
    entries = [entry for entry in file.subblock_directory if _is_full_size(entry)]
    subblocks = sorted((_subblock(file, entry) for entry in entries), key=lambda each: each.tile)
    scenes = sorted({each.scene for each in subblocks})
    number, part, notes = images.choose_image(path, part, [""] * len(scenes))
    notes += [images.LOSSY.format(path)] * any(entry.compression in _LOSSY for entry in entries)
    subblocks = [each for each in subblocks if each.scene == scenes[number]]
    dtype = np.result_type(*{np.dtype(entry.dtype).base for entry in entries})
    image, letters = _assembled(path, subblocks, dtype, notes)
    weakref.finalize(image.read, file.close)
    image, axes = images.squeezed(image, "".join("C" if a == "0" else a if a in "TCZYX" else UNKNOWN for a in letters))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        coordinates = _coordinates(ElementTree.fromstring(file.metadata() or "<none/>"), _times(file))
    return images.described(image, replace(coordinates, axes=axes), part, notes)


def _check_whole(path: Path, file: Any) -> None:
    """Without its directory, czifile would make do with the subblocks that it finds."""
    header = file.header
    if header.update_pending or not header.directory_position:
        raise images.cut_short(path, "the microscope has not finished it")
    for position in filter(None, (header.directory_position, header.metadata_position)):
        images.check_length(path, position + _SEGMENT_HEADER)
    if header.file_part or any(entry.file_part for entry in file.subblock_directory):
        raise InputError(f"{path} is one of several files of an image. Save the image from ZEN as a single file.")
    last = max(entry.file_position for entry in file.subblock_directory)
    with path.open("rb") as stream:
        stream.seek(last + _SEGMENT_HEADER - 8)
        images.check_length(path, last + _SEGMENT_HEADER + int.from_bytes(stream.read(8), "little"))


def _is_full_size(entry: Any) -> bool:
    """The others are reduced copies, for a viewer's zoom."""
    return math.prod(entry.stored_shape) >= math.prod(entry.shape) or not entry.pyramid_type


def _subblock(file: Any, entry: Any) -> _Subblock:
    """czifile changed its interface in the releases that need Python 3.12, so both are served."""
    newer = hasattr(entry, "read_segment_data")
    letters = (*entry.dims[:-1], "0") if newer else entry.axes
    spans = {
        letter: range(start, start + size) for letter, start, size in zip(letters, entry.start, entry.stored_shape)
    }
    if newer:
        return _Subblock(entry.scene_index, entry.mosaic_index, spans, lambda: entry.read_segment_data(file).data())
    return _Subblock(spans.pop("S", range(1)).start, entry.mosaic_index or 0, spans, lambda: _older_pixels(entry))


def _older_pixels(entry: Any) -> Array:
    """The czifile of Python 3.11 does not know Zstandard, which ZEN now writes by default."""
    if entry.compression:
        codecs = optional("imagecodecs", "formats", "Reading a compressed CZI file")
    if entry.compression not in (_ZSTD, _ZSTD_WITH_HEADER):
        return entry.data_segment().data(resize=False)
    raw = entry.data_segment().data(raw=True)
    header = raw[: raw[0]] if entry.compression == _ZSTD_WITH_HEADER else b""
    unpacked = np.frombuffer(codecs.zstd_decode(raw[len(header) :]), np.uint8)
    if header[1:3] == b"\1\1":  # all the low bytes come first, and then all the high ones
        unpacked = unpacked.reshape(2, -1).T.ravel()
    return unpacked.view(np.dtype(entry.dtype).base).reshape(entry.stored_shape)[..., ::-1]  # stored as BGR


def _assembled(path: Path, subblocks: list[_Subblock], dtype: np.dtype[Any], notes: list[str]) -> tuple[Sliced, str]:
    """One scene, and the letters of its axes. Where tiles overlap the later one counts, and between them is NaN."""
    letters = "".join(subblocks[0].spans)
    starts = np.array([[each.spans[letter].start for letter in letters] for each in subblocks])
    stops = np.array([[each.spans[letter].stop for letter in letters] for each in subblocks])
    starts, stops = starts - starts.min(axis=0), stops - starts.min(axis=0)
    shape = tuple(stops.max(axis=0).tolist())
    outer = [at for at, letter in enumerate(letters) if letter not in "YX0"]
    planes = math.prod(shape[at] for at in outer)
    images.check_size(path, shape, planes)
    tiles: dict[tuple[int, ...], int] = defaultdict(int)
    for start, stop in zip(starts[:, outer].tolist(), stops[:, outer].tolist()):
        for step in np.ndindex(*np.subtract(stop, start).astype(int)):
            tiles[tuple(np.add(start, step))] += 1
    if len(tiles) < planes:
        raise InputError(
            f"{path} holds {len(tiles):,} of its {planes:,} planes, as when an acquisition is stopped. "
            "Save the part that is whole from ZEN, with Create Image Subset."
        )
    if is_mosaic := bool((stops - starts != shape)[:, [letters.index("Y"), letters.index("X")]].any()):
        notes.append(f"{path} is a mosaic. Its tiles are laid where the stage put them, and gaps are left out.")
        dtype = np.result_type(dtype, np.float32)

    def read(parts: Box) -> Array:
        box = np.full(extent(parts), np.nan if is_mosaic else 0, dtype)
        first = np.array([part.start for part in parts])
        low, high = np.maximum(starts, first), np.minimum(stops, first + box.shape)
        for at in np.flatnonzero((low < high).all(axis=1)):
            pixels = subblocks[at].read().reshape(stops[at] - starts[at])
            inside = tuple(map(slice, low[at] - starts[at], high[at] - starts[at]))
            box[tuple(map(slice, low[at] - first, high[at] - first))] = pixels[inside]
        return box

    image = Sliced(str(path), shape, dtype, read)
    image.chunks = tuple((stops - starts).max(axis=0).tolist())
    return image, letters


def _times(file: Any) -> Any:
    with contextlib.suppress(Exception):  # an attachment is no reason to refuse the pixels
        return next(each.data() for each in file.attachments() if each.attachment_entry.name == "TimeStamps")
    return ()


def _coordinates(document: ElementTree.Element, times: Any) -> Coordinates:
    """Lengths are in metres, whatever unit ZEN shows them in, and colours are #AARRGGBB."""

    def number(place: str) -> float:
        return float(document.findtext(place) or 0)

    def colour(*channels: ElementTree.Element) -> str:
        said = (channel.findtext("Color", "") for channel in channels)
        return next((f"#{text[-6:].lower()}" for text in said if re.fullmatch("#[0-9A-Fa-f]{6,8}", text)), "")

    channels = document.findall(".//Information/Image/Dimensions/Channels/Channel")
    shown = document.findall(".//DisplaySetting/Channels/Channel")
    pairs = list(zip(shown, channels) if len(shown) == len(channels) else zip(channels or shown))
    planned = number(".//Information/Image/Dimensions/T/Positions/Interval/Increment")
    return Coordinates(
        channels=tuple(pair[-1].get("Name", "") for pair in pairs),
        colours=tuple(colour(*pair) for pair in pairs),
        interval=planned or images.typical_step(times),
    ).with_lengths({axis: 1e6 * number(f".//Scaling/Items/Distance[@Id='{axis}']/Value") for axis in "ZYX"})
