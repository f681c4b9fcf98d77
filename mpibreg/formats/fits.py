"""FITS images, with their world coordinates."""

import contextlib
import io
import math
import warnings
import weakref
from pathlib import Path
from typing import Any

from mpibreg.arrays import Array
from mpibreg.errors import InputError, optional
from mpibreg.formats import packing
from mpibreg.formats.coordinates import UNKNOWN, Coordinates, in_common_units
from mpibreg.formats.images import check_size
from mpibreg.formats.stored import Box, Sliced, Stored

_SPECTRAL = ("FREQ", "WAVE", "AWAV", "WAVN", "VRAD", "VELO", "VOPT", "ZOPT", "FELO", "ENER")
_FITS_AXES = {"T": ("TIME", "UTC", "TAI", "MJD"), "Z": ("Z",), "C": (*_SPECTRAL, "STOKES", "RGB", "CHANNEL")}


def read_fits(path: Path, part: str | None, packed: bool) -> Stored:
    fits = optional("astropy.io.fits", "formats", f"Reading {path}")
    file = fits.open(io.BytesIO(packing.content(path)) if packed else path, memmap=False)
    try:
        units = [file[int(part) if part.isdigit() else part]] if part else file
    except (KeyError, IndexError):
        units = []
    unit = next((unit for unit in units if unit.is_image and unit.shape), None)
    if unit is None:
        file.close()
        raise InputError(f"{path} holds no image{f' called {part}' if part else ''}.")
    check_size(path, unit.shape)
    coordinates, corner = _fits_coordinates(unit.header, len(unit.shape)), (slice(-1, None),) * len(unit.shape)

    def read(parts: Box) -> Array:
        """Whole planes, since Astropy reads a box line by line."""
        outer = max(len(parts) - 2, 1)
        return unit.section[parts[:outer]][(slice(None),) * outer + parts[outer:]]

    weakref.finalize(read, file.close)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Astropy warns of a cut file, and then fails to read its last pixel
        image = Sliced(str(path), unit.shape, unit.section[corner].dtype, read)
    image.coordinates = coordinates
    return image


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
