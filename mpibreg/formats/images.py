"""TIFF, FITS, PNG and JPEG, with what they say about their axes."""

import contextlib
import io
import math
import warnings
import weakref
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from mpibreg import memory
from mpibreg.arrays import Array
from mpibreg.errors import InputError, optional
from mpibreg.formats import packing
from mpibreg.formats.coordinates import UNKNOWN, Coordinates, in_common_units
from mpibreg.formats.stored import Sliced, Stored

_LOSSY = "{} is compressed as JPEG, which is lossy: its values are not the counts that were measured."
_TIFF_JPEG = (6, 7, 33007, 34892)
_TIFF_AXES = {"S": "C", "E": "C", "H": "T"} | {axis: axis for axis in "CTZYX"}
_FITS_AXES = {"T": ("TIME", "UTC", "TAI", "MJD"), "Z": ("Z",)}
_FITS_AXES["C"] = (
    "FREQ",
    "WAVE",
    "AWAV",
    "WAVN",
    "VRAD",
    "VELO",
    "VOPT",
    "ZOPT",
    "FELO",
    "ENER",
    "STOKES",
    "RGB",
    "CHANNEL",
)


def read_tiff(path: Path, part: str | None) -> Stored:
    """The file stays open, and its pages are read as they are needed."""
    file = optional("tifffile", "tiff", f"Reading {path}").TiffFile(path)
    series, notes = list(file.series), []
    # Some programs write each slice of a stack as an image of its own.
    alike = len(series) > 1 and all(other.shape == series[0].shape for other in series) and not file.is_ome
    if len(series) > 1 and not alike:
        if part is None:
            notes.append(f"{path} holds {len(series)} images, and the first is read. {path}:1 is the second.")
        series, part = [series[_index(path, part or "0", len(series))]], None
    first, page = series[0], series[0].keyframe
    if page.compression != 1 or page.predictor != 1 or page.bitspersample % 8:
        _need_codecs(path, first)
    notes += [_LOSSY.format(path)] * (page.compression in _TIFF_JPEG)
    shape, axes = list(first.shape), "".join(_TIFF_AXES.get(axis, UNKNOWN) for axis in first.axes)
    if "S" in first.axes and page.photometric in (0, 1) and 0 in page.extrasamples:
        axes = UNKNOWN * len(axes)  # a grey stack, whose short axis its writer took for samples
    elif "S" in first.axes and page.extrasamples and 0 not in page.extrasamples:
        shape[first.axes.index("S")] -= len(page.extrasamples)  # transparency is no measurement

    def read(parts: tuple[slice, ...]) -> Array:
        if alike:
            return np.stack([_tiff_box(path, each, parts[1:]) for each in series[parts[0]]])
        return _tiff_box(path, first, parts)

    image = Sliced(str(path), (len(series),) * alike + tuple(shape), first.dtype, read)
    weakref.finalize(read, file.close)
    return _image(image, replace(_tiff_spacing(file, page), axes=UNKNOWN * alike + axes), part, notes)


def _tiff_box(path: Path, series: Any, parts: tuple[slice, ...]) -> Array:
    if series.dataoffset is not None:  # the map is dropped at once, so its pages do not add up
        dtype = series.dtype.newbyteorder(series.parent.byteorder)
        return np.array(np.memmap(path, dtype, "r", series.dataoffset, series.shape)[parts])
    outer = series.ndim - series.keyframe.ndim
    if outer < 1 or series.shape[outer:] != series.keyframe.shape or len(series) != math.prod(series.shape[:outer]):
        memory.require(series.nbytes, f"{path}, of shape {series.shape},")
        return series.asarray()[parts]
    pages = np.arange(len(series)).reshape(series.shape[:outer])[parts[:outer]]
    boxes = [series.asarray(key=int(page)).reshape(series.keyframe.shape)[parts[outer:]].copy() for page in pages.flat]
    return np.reshape(boxes, pages.shape + boxes[0].shape)


def _need_codecs(path: Path, series: Any) -> None:
    """tifffile unpacks a few kinds by itself, so imagecodecs is asked for only once that has failed."""
    try:
        import imagecodecs  # noqa: F401
    except ImportError:
        try:
            series.keyframe.asarray()
        except Exception:
            optional("imagecodecs", "tiff", f"Reading the compressed {path}")


def _tiff_spacing(file: Any, page: Any) -> Coordinates:
    spacing: dict[str, float] = {}
    unit = ""
    with contextlib.suppress(ValueError, TypeError, KeyError, ZeroDivisionError, StopIteration, ElementTree.ParseError):
        if file.is_ome:
            pixels = next(ElementTree.fromstring(file.ome_metadata).iterfind(".//{*}Pixels")).attrib
            for axis in "ZYX":
                if size := pixels.get(f"PhysicalSize{axis}"):
                    spacing[axis], unit = in_common_units(float(size), pixels.get(f"PhysicalSize{axis}Unit", "µm"))
            return Coordinates(spacing=spacing, unit=unit)
        notes = file.imagej_metadata or {}
        # Inches come from programs that write 72 or 300 dots whatever the picture, so they are not believed.
        own = notes.get("unit") or {3: "cm", 4: "mm", 5: "µm"}.get(int(page.resolutionunit))
        if own and own not in ("inch", "pixel", "pixels"):
            for axis in "YX":
                dots, length = page.tags[f"{axis}Resolution"].value
                spacing[axis], unit = in_common_units(length / dots, notes.get(f"{axis.lower()}unit", own))
            if "spacing" in notes:
                spacing["Z"], unit = in_common_units(abs(float(notes["spacing"])), notes.get("zunit", own))
    return Coordinates(spacing={axis: size for axis, size in spacing.items() if size > 0}, unit=unit)


def read_fits(path: Path, part: str | None, packed: bool) -> Stored:
    fits = optional("astropy.io.fits", "fits", f"Reading {path}")
    file = fits.open(io.BytesIO(packing.content(path)) if packed else path, memmap=False)
    try:
        units = [file[int(part) if part.isdigit() else part]] if part else file
    except (KeyError, IndexError):
        units = []
    unit = next((unit for unit in units if unit.is_image and unit.shape), None)
    if unit is None:
        file.close()
        raise InputError(f"{path} holds no image{f' called {part}' if part else ''}.")
    coordinates, corner = _fits_coordinates(unit.header, len(unit.shape)), (slice(-1, None),) * len(unit.shape)

    def read(parts: tuple[slice, ...]) -> Array:
        """Whole planes, since Astropy reads a box line by line."""
        outer = max(len(parts) - 2, 1)
        return unit.section[parts[:outer]][(slice(None),) * outer + parts[outer:]]

    weakref.finalize(read, file.close)
    return _image(Sliced(str(path), unit.shape, unit.section[corner].dtype, read), coordinates, None, [])


def _fits_coordinates(header: Any, count: int) -> Coordinates:
    axes, spacing = "", {}
    for number in range(1, count + 1):
        kind = str(header.get(f"CTYPE{number}", "")).upper().partition("-")[0].strip()
        named = next((axis for axis, kinds in _FITS_AXES.items() if kind in kinds), None)
        axis = named or ("X" if "X" not in axes else "Y" if "Y" not in axes else UNKNOWN)
        axes = axis + axes
        with contextlib.suppress(TypeError, ValueError):
            step = math.hypot(*(header.get(f"CD{row}_{number}", 0) for row in range(1, count + 1)))
            turned = [header.get(f"PC{row}_{number}", float(row == number)) for row in range(1, count + 1)]
            step = step or math.hypot(*(header.get(f"CDELT{row}", 0) * pc for row, pc in enumerate(turned, 1)))
            if step and axis in "ZYX":
                spacing[axis] = in_common_units(step, str(header.get(f"CUNIT{number}", "deg")))
    units = {unit for _, unit in spacing.values()}
    sizes = {axis: size for axis, (size, _) in spacing.items()} if len(units) == 1 else {}
    return Coordinates(axes, sizes, units.pop() if sizes else "", header.tostring())


def read_picture(path: Path, part: str | None, head: bytes) -> Stored:
    """PNG and JPEG. The memory that is free limits the size, in place of Pillow's own count of pixels."""
    from PIL import JpegImagePlugin, PngImagePlugin

    is_png = head.startswith(b"\x89PNG")
    with (PngImagePlugin.PngImageFile if is_png else JpegImagePlugin.JpegImageFile)(path) as picture:
        memory.require(12 * math.prod(picture.size) * len(picture.getbands()), f"{path}, of size {picture.size},")
        if is_png and head[24] == 16 and head[25] != 0:  # Pillow would keep 8 of the 16 bits
            array = optional("imagecodecs", "tiff", f"Reading the 16-bit colours of {path}").png_decode(
                path.read_bytes()
            )
        else:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                array = np.asarray(picture.convert("RGB") if picture.mode in ("P", "PA", "CMYK") else picture)
    if array.ndim == 3:
        array = array[..., : 1 if array.shape[2] < 3 else 3]  # transparency is no measurement
        array = array[..., 0] if part is None and (array == array[..., :1]).all() else array
    image = Sliced(str(path), array.shape, array.dtype, array.__getitem__)
    return _image(image, Coordinates("YXC"[: array.ndim]), part, [] if is_png else [_LOSSY.format(path)])


def _image(image: Sliced, coordinates: Coordinates, part: str | None, notes: list[str]) -> Stored:
    """`part` counts along the first axis that is not space, or else along the first."""
    axes, shape, read = coordinates.axes, image.shape, image.read
    at = next((at for at, axis in enumerate(axes) if axis not in "ZYX"), 0)
    index = _index(image.name, part or "0", shape[at] if len(shape) > 2 else 1)
    if part is not None and len(shape) > 2:
        notes = [*notes, f"{image.name}:{part} is number {index} of 0 to {shape[at] - 1} along axis {at} of {axes}."]

        def read_part(parts: tuple[slice, ...]) -> Array:
            return read((*parts[:at], slice(index, index + 1), *parts[at:])).squeeze(at)

        image = Sliced(f"{image.name}:{part}", shape[:at] + shape[at + 1 :], image.dtype, read_part)
        coordinates = replace(coordinates, axes=axes[:at] + axes[at + 1 :])
    image.coordinates, image.notes = coordinates, notes
    return image


def _index(path: Path | str, part: str, count: int) -> int:
    if not (part.isascii() and part.isdigit() and len(part) < 10 and int(part) < count):
        choice = f"Its parts are 0 to {count - 1}." if count > 1 else "It holds one image: name the file alone."
        raise InputError(f"{path} has no part {part!r}. {choice}")
    return int(part)
