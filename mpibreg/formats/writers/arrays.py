"""The formats of NumPy, spreadsheets, MATLAB, HDF5, PNG and FITS."""

from collections.abc import Iterator
from typing import Any

import h5py
import numpy as np

from mpibreg.arrays import Array
from mpibreg.formats.stored import all_of, blocks
from mpibreg.formats.writers.image import Image, grey_range

_FITS_BLOCK = 2880  # bytes
_OF_THE_INPUT = (
    "BLANK",
    "BSCALE",
    "BZERO",
    "DATAMIN",
    "DATAMAX",
    "CHECKSUM",
    "DATASUM",
    "EXTNAME",
    "EXTVER",
    "INHERIT",
)


def _in_order(image: Image) -> Iterator[Array]:
    """Whole lines, a few at a time."""
    return (image.at(dict(zip(image.axes, block))) for block in blocks(all_of(image.shape), None))


def write_npy(stream: Any, image: Image) -> None:
    np.lib.format.write_array_header_1_0(stream, {"descr": "<f8", "fortran_order": False, "shape": image.shape})
    for lines in _in_order(image):
        stream.write(np.asarray(lines, "<f8").tobytes())


def write_csv(stream: Any, image: Image) -> None:
    for lines in _in_order(image):
        np.savetxt(stream, lines.reshape(-1, image.shape[-1] if len(image.shape) > 1 else 1), "%.17g", ",")


def write_mat(stream: Any, image: Image) -> None:
    from scipy.io import savemat

    savemat(stream, {"x": image.whole()}, oned_as="column")


def write_hdf5(stream: Any, image: Image) -> None:
    said = image.coordinates
    with h5py.File(stream, "w") as file:
        x = file.create_dataset("x", image.shape, image.values.dtype)
        for block in blocks(all_of(image.shape), None):
            x[block] = image.at(dict(zip(image.axes, block)))
        x.attrs.update(
            {f"spacing_{axis}": size for axis, size in said.spacing.items()}, axes=image.axes, unit=said.unit
        )
        x.attrs.update({key: value for key in ("channels", "colours", "interval") if (value := getattr(said, key))})


def as_picture(image: Image) -> Array:
    """The bytes that a PNG file shows."""
    shown = image.whole() if image.is_rgb and len(image.shape) == 3 else np.atleast_2d(image.middle())
    low, high = grey_range(shown)
    return np.round(255 * np.clip((shown - low) / (high - low or 1), 0, 1)).astype(np.uint8)


def write_png(stream: Any, image: Image) -> None:
    from PIL.Image import fromarray

    fromarray(as_picture(image)).convert("RGBA").save(stream, "png")


def fits_header(image: Image) -> Any:
    from astropy.io import fits

    said, shape = image.coordinates, image.whole_shape[::-1]
    sizes = [(f"NAXIS{number}", size) for number, size in enumerate(shape, 1)]
    header = fits.Header([("SIMPLE", True), ("BITPIX", -64), ("NAXIS", len(shape)), *sizes])
    for card in fits.Header.fromstring(said.header).copy(strip=True).cards:
        if card.keyword not in _OF_THE_INPUT:
            card.verify("silentfix+ignore")
            header.append(card)
    for number, axis in enumerate(() if said.header else said.axes[::-1], 1):
        header[f"CTYPE{number}"] = {"T": "TIME", "C": "CHANNEL"}.get(axis, axis)
        if axis in said.spacing:
            header[f"CDELT{number}"], header[f"CUNIT{number}"] = said.spacing[axis], said.unit
        elif axis == "T" and said.interval:
            header[f"CDELT{number}"], header[f"CUNIT{number}"] = said.interval, "s"
    return header


def write_fits(stream: Any, image: Image) -> None:
    stream.write(fits_header(image).tostring().encode("ascii", "replace"))
    for lines in _in_order(image):
        stream.write(np.asarray(lines, ">f8").tobytes())
    stream.write(bytes(-8 * image.size % _FITS_BLOCK))
