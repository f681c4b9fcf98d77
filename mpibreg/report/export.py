"""Write a solution in the format that a file name asks for. The formats for images stream, a plane at a time."""

import io
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np

from mpibreg.arrays import Array
from mpibreg.errors import InputError, optional
from mpibreg.report.solution import Solution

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


class _Checked(io.RawIOBase):
    """A stream with no file number. NumPy and Pillow would write past the stream to that, and miss a full disk."""

    def __init__(self, stream: IO[bytes]) -> None:
        self.write, self.seek, self.tell = stream.write, stream.seek, stream.tell  # type: ignore[method-assign]

    def writable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True


def grey_range(image: Array) -> tuple[float, float]:
    """A few very bright pixels should not turn the rest black."""
    low, high = float(np.nanmin(image)), float(np.nanquantile(image, 0.995))
    return low, high if high > low else float(np.nanmax(image))


def _in_order(solution: Solution, dtype: str) -> Iterator[bytes]:
    return (
        np.asarray(plane, dtype).tobytes()
        for plane in solution.planes(solution.axes[: -2 - solution.axes.endswith("C")])
    )


def _npy(stream: Any, solution: Solution) -> None:
    np.lib.format.write_array_header_1_0(stream, {"descr": "<f8", "fortran_order": False, "shape": solution.shape})
    for plane in _in_order(solution, "<f8"):
        stream.write(plane)


def _csv(stream: Any, solution: Solution) -> None:
    x = solution.whole()
    np.savetxt(stream, x if x.ndim < 3 else x.reshape(-1, x.shape[-1]), fmt="%.17g", delimiter=",")


def _mat(stream: Any, solution: Solution) -> None:
    from scipy.io import savemat

    savemat(stream, {"x": solution.whole()}, oned_as="column")


def _hdf5(stream: Any, solution: Solution) -> None:
    with h5py.File(stream, "w") as file:
        outer, x = solution.axes[:-2], file.create_dataset("x", solution.shape, solution.stored.dtype)
        for place, plane in zip(np.ndindex(solution.shape[: len(outer)]), solution.planes(outer)):
            x[place] = plane
        spacing = {f"spacing_{axis}": size for axis, size in solution.coordinates.spacing.items()}
        x.attrs.update(spacing, axes=solution.axes, unit=solution.coordinates.unit)


def _png(stream: Any, solution: Solution) -> None:
    from PIL import Image

    colour = solution.axes == "YXC" and solution.shape[-1] == 3
    image = solution.whole() if colour else np.atleast_2d(solution.middle())
    low, high = grey_range(image)
    Image.fromarray(np.round(255 * np.clip((image - low) / (high - low or 1), 0, 1)).astype(np.uint8)).convert(
        "RGBA"
    ).save(stream, "png")


def _tiff(stream: Any, solution: Solution) -> None:
    """As ImageJ writes it, or as OME does where the axes are in an order that ImageJ does not have."""
    axes, spacing, unit = solution.axes, solution.coordinates.spacing, solution.coordinates.unit
    colour = axes.endswith("YXC") and solution.shape[-1] == 3
    options: dict[str, Any] = {"photometric": "rgb" if colour else "minisblack", "metadata": {"axes": axes}}
    if axes.endswith("YX") and axes == "".join(axis for axis in "TZCYX" if axis in axes):
        options["imagej"] = True
        options["metadata"] |= ({"unit": unit} if spacing else {}) | (
            {"spacing": spacing["Z"]} if "Z" in spacing else {}
        )
    elif axes.endswith("YX") or colour:
        options |= {"ome": True, "metadata": {"axes": axes[:-1] + "S" if colour else axes}}
        options["metadata"] |= {f"PhysicalSize{axis}": size for axis, size in spacing.items() if unit == "um"}
    if "X" in spacing and "Y" in spacing:
        options |= {"resolution": (1 / spacing["X"], 1 / spacing["Y"]), "resolutionunit": "NONE"}
    planes = (np.asarray(plane, np.float32) for plane in solution.planes(axes[: -3 if colour else -2]))
    large = {"bigtiff": True} if 4 * solution.stored.size > 4e9 and "imagej" not in options else {}
    optional("tifffile", "tiff", "Writing TIFF").imwrite(
        stream, planes, shape=solution.shape, dtype="f4", **options, **large
    )


def _fits(stream: Any, solution: Solution) -> None:
    fits, coordinates = optional("astropy.io.fits", "fits", "Writing FITS"), solution.coordinates
    shape = solution.whole_shape[::-1]
    sizes = [(f"NAXIS{number}", size) for number, size in enumerate(shape, 1)]
    header = fits.Header([("SIMPLE", True), ("BITPIX", -64), ("NAXIS", len(shape)), *sizes])
    for card in fits.Header.fromstring(coordinates.header).copy(strip=True).cards:
        if card.keyword not in _OF_THE_INPUT:
            card.verify("silentfix+ignore")
            header.append(card)
    for number, axis in enumerate(() if coordinates.header else coordinates.axes[::-1], 1):
        header[f"CTYPE{number}"] = {"T": "TIME", "C": "CHANNEL"}.get(axis, axis)
        if axis in coordinates.spacing:
            header[f"CDELT{number}"], header[f"CUNIT{number}"] = coordinates.spacing[axis], coordinates.unit
    stream.write(header.tostring().encode("ascii", "replace"))
    for plane in _in_order(solution, ">f8"):
        stream.write(plane)
    stream.write(bytes(-8 * solution.stored.size % _FITS_BLOCK))


_WRITERS = {
    ".npy": _npy,
    ".csv": _csv,
    ".mat": _mat,
    ".h5": _hdf5,
    ".hdf5": _hdf5,
    ".png": _png,
    ".tif": _tiff,
    ".tiff": _tiff,
    ".fits": _fits,
    ".fit": _fits,
}
_PACKAGES = {_tiff: ("tifffile", "tiff", "Writing TIFF"), _fits: ("astropy", "fits", "Writing FITS")}


def writer_for(path: Path, dimensions: int) -> Callable[[IO[bytes], Solution], None]:
    write = _WRITERS.get(path.suffix.lower())
    if write is None:
        raise InputError(f"{path}: a solution can be written as {', '.join(_WRITERS)}.")
    if write in (_png, _tiff) and dimensions < 2:
        raise InputError(
            f"{path} would be an image, but the run has no 2 or 3 dimensions. Give --shape, such as 100x100."
        )
    if write in _PACKAGES:
        optional(*_PACKAGES[write])
    return lambda stream, solution: write(stream if write is _hdf5 else _Checked(stream), solution)
