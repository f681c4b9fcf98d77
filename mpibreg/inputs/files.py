"""Open an array from a file in any supported format. The format is told by content, not by name."""

import gzip
import importlib
import io
import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from mpibreg.arrays import Array
from mpibreg.errors import InputError
from mpibreg.inputs import memory
from mpibreg.inputs.formats import containers
from mpibreg.inputs.formats.table import read_table
from mpibreg.inputs.formats.text import decode
from mpibreg.inputs.stored import DenseOnDisk, InMemory, Stored, TransposedOnDisk

_BINARY_SUFFIXES = {".npy", ".npz", ".h5", ".hdf5", ".tif", ".tiff", ".fits"}


def locate(spec: str) -> tuple[Path, str | None]:
    """Split `file:name` into the file and the part of it."""
    cuts = [at for at, letter in enumerate(spec) if letter == ":"]
    for at in [len(spec), *reversed(cuts)]:
        if Path(spec[:at]).is_file():
            return Path(spec[:at]), spec[at + 1 :] or None
    if Path(spec).is_dir():
        raise InputError(f"{spec} is a folder, not a file.")
    raise InputError(f"{spec[: cuts[-1]] if cuts else spec}: no such file.")


@contextmanager
def reading(name: object) -> Iterator[None]:
    """Blame the file for what a library raises while reading it. Each has exceptions of its own."""
    try:
        yield
    except InputError:
        raise
    except MemoryError as error:
        raise InputError(f"{name} does not fit in memory: {error}") from error
    except PermissionError as error:
        raise InputError(f"{name} cannot be read: permission denied.") from error
    except Exception as error:
        raise InputError(f"{name} cannot be read; it may be damaged or cut short: {error}") from error


def open_array(spec: str, role: str, size: int | None = None) -> Stored:
    """`role` is the flag that named the file, and `size` how many numbers it should hold, if that is known."""
    with reading(spec):
        path, part = locate(spec)
        with path.open("rb") as stream:
            head = stream.read(128)
        packed = head.startswith(b"\x1f\x8b")
        if packed:
            with gzip.open(path) as unpacked:
                head = unpacked.read(128)
        if h5py.is_hdf5(path):
            return containers.read_hdf5(path, part, role)
        if head.startswith(b"PK"):
            return containers.read_npz(path, part, role)
        if head.startswith(b"MATLAB ") or (path.suffix == ".mat" and b"\0" in head):
            return containers.read_mat(path, part, role)
        if head.startswith(b"SIMPLE  ="):
            return _read_fits(path, part)
        if head.startswith(b"\x93NUMPY") and not packed:
            return _read_npy(path)
        if head[:4] in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"):
            return _read_tiff(path)
        if b"%%matrixmarket" in head.replace(b"\0", b"").lower():
            return _read_matrix_market(path, packed)
        if path.suffix.lower() in _BINARY_SUFFIXES:
            raise InputError(f"{path} is not a {path.suffix} file: it is empty, damaged or in another format.")
        memory.require(4 * path.stat().st_size, f"The text table {path}")
        return read_table(path, part, size)


def optional(module: str, extra: str, purpose: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.split(".")[0]
        raise InputError(f"{purpose} needs {package}: pip install {package} (the extra '{extra}').") from error


def _read_npy(path: Path) -> Stored:
    with path.open("rb") as stream:
        shape, fortran, dtype = containers.read_npy_header(str(path), stream)
        offset = stream.tell()
    size, found = math.prod(shape) * dtype.itemsize, path.stat().st_size - offset
    if found < size:
        raise InputError(
            f"{path} is cut short: its header claims shape {shape}, which needs {memory.spell_bytes(size)} "
            f"of memory, but it holds {memory.spell_bytes(found)}."
        )
    shape = shape or (1,)
    inner = (shape[::-1] if fortran else shape)[1:]
    width = math.prod(inner)

    def read(start: int, stop: int) -> Array:
        # Not a memory map: its pages would count towards the job's memory on top of the copy.
        numbers = np.fromfile(path, dtype, (stop - start) * width, offset=offset + start * width * dtype.itemsize)
        return numbers.reshape(stop - start, *inner)

    return (TransposedOnDisk if fortran and inner else DenseOnDisk)(str(path), shape, dtype, read)


def _read_matrix_market(path: Path, packed: bool) -> Stored:
    from scipy.io import mminfo, mmread

    raw = gzip.decompress(path.read_bytes()) if packed else path.read_bytes()
    raw = decode(raw).encode() if b"\0" in raw[:8] else raw
    raw = raw.removeprefix(b"\xef\xbb\xbf").lstrip().replace(b"\r\n", b"\n").replace(b"\r", b"\n").rstrip(b"\x1a")
    banner, _, body = raw.partition(b"\n")
    # SciPy would stop reading a number at a Fortran exponent or a decimal comma, and say nothing.
    raw = banner + b"\n" + body.translate(bytes.maketrans(b"dD,", b"ee.")) + b"\n"
    rows, columns, entries, layout, _, _ = mminfo(io.BytesIO(raw))
    size = 8 * rows * columns if layout == "array" else 28 * entries + 8 * (rows + columns)
    memory.require(size, f"{path}, {rows:,} by {columns:,},")
    return InMemory(str(path), mmread(io.BytesIO(raw)))


def _read_tiff(path: Path) -> Stored:
    with optional("tifffile", "tiff", f"Reading {path}").TiffFile(path) as file:
        series = file.series[0]
        if series.axes.endswith("S") and series.ndim > 2:
            raise InputError(f"{path} is a colour image. Save one channel, or a grey image.")
        memory.require(8 * math.prod(series.shape), f"{path}, of shape {series.shape},")
        # Some programs write each slice of a stack as an image of its own.
        alike = len(file.series) > 1 and all(other.shape == series.shape for other in file.series)
        return InMemory(str(path), np.stack([s.asarray() for s in file.series]) if alike else series.asarray())


def _read_fits(path: Path, part: str | None) -> Stored:
    with optional("astropy.io.fits", "fits", f"Reading {path}").open(path, memmap=False) as file:
        units = [file[int(part) if part.isdigit() else part]] if part else file
        unit = next((unit for unit in units if unit.is_image and unit.shape), None)
        if unit is None:
            raise InputError(f"{path} holds no image{f' called {part}' if part else ''}.")
        memory.require(8 * math.prod(unit.shape), f"{path}, of shape {unit.shape},")
        return InMemory(str(path), unit.data)
