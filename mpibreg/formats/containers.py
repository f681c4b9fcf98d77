"""Files that hold several named arrays: HDF5, with MATLAB v7.3, and NumPy's .npz."""

import json
import math
import zipfile
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np

from mpibreg import memory
from mpibreg.errors import InputError
from mpibreg.formats.coordinates import Coordinates
from mpibreg.formats.hdf5 import BEING_WRITTEN, follow, open_hdf5, reachable
from mpibreg.formats.images import check_size, unwritten_end
from mpibreg.formats.stored import CsrOnDisk, DenseOnDisk, InMemory, Stored, TransposedOnDisk
from mpibreg.formats.virtual import check_written, dataset

USUAL_NAMES = {
    "matrix": ("A", "matrix"),
    "data": ("b", "data"),
    "background": ("background", "r"),
    "x0": ("x0", "image", "solution", "x"),
    "psf": ("psf",),
    "mask": ("mask",),
    "support": ("support",),
    "weights": ("weights", "w"),
    "angles": ("angles", "theta", "exchange/theta"),
    "flat": ("flat", "flats", "exchange/data_white"),
    "dark": ("dark", "darks", "exchange/data_dark"),
}
MATLAB_NUMBERS = ("double", "single", "logical", *(f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64)))
COORDINATES = "mpibreg_coordinates"  # an attribute of an image in a problem file
_SPARSE_PARTS = {"data", "indices", "indptr"}


def choose(path: Path, names: list[str], wanted: str | None, role: str) -> str:
    """The array that was asked for, or the one with the usual name, or the only one."""
    listed = ", ".join(names[:12]) + (", ..." if len(names) > 12 else "")
    if not names:
        raise InputError(f"{path} holds no array of numbers.")
    if wanted:
        if wanted.strip("/") not in names:
            raise InputError(f"{path} holds no array {wanted!r}. It holds {listed}.")
        return wanted.strip("/")
    usual = [name for name in USUAL_NAMES[role] if name in names]
    if not usual and len(names) > 1:
        raise InputError(f"{path} holds several arrays: {listed}. Pick one, as in {path}:{names[0]}")
    return (usual or names)[0]


def read_hdf5(path: Path, wanted: str | None, role: str) -> Stored:
    file = open_hdf5(path)
    if wanted and follow(file, wanted) is None and wanted.replace(".", "/") in file:  # a field of a MATLAB struct
        wanted = wanted.replace(".", "/")
    if not wanted:
        for usual in USUAL_NAMES[role]:
            follow(file, usual)  # if that is a broken link, another array must not be taken in its place
    named = wanted and follow(file, wanted) is not None
    chosen = wanted.strip("/") if wanted and named else choose(path, _hdf5_arrays(file), wanted, role)
    node, name = follow(file, chosen), f"{path}:/{chosen}"
    if isinstance(node, h5py.Group):
        return _hdf5_sparse(name, node)
    if not node.shape:
        return InMemory(name, node[()])
    if _is_other_than_numbers(node):
        raise InputError(f"{name} holds no numbers.")
    if role != "matrix":
        check_size(name, node.shape)
    values = dataset(name, node)
    if "MATLAB_class" in node.attrs:
        return TransposedOnDisk(name, node.shape[::-1], node.dtype, lambda start, stop: values[start:stop])
    stored = DenseOnDisk(name, node.shape, node.dtype, lambda start, stop: values[start:stop])
    stored.box, stored.chunks, stored.files = values.__getitem__, values.chunks, values.files
    stored.notes = [BEING_WRITTEN.format(name)] * values.is_growing
    # A matrix or a mask may well leave its zeros unwritten, but a camera does not.
    if role in ("data", "flat") and (node.ndim > 1 or node.is_virtual):
        check_written(name, values)
        if end := unwritten_end(stored):  # but a stack may also have been padded on purpose
            stored.notes = [*stored.notes, f"warning: {end}"]
    if COORDINATES in node.attrs:
        stored.coordinates = Coordinates(**json.loads(node.attrs[COORDINATES]))
    elif "unit" in node.attrs and len(axes := str(node.attrs.get("axes"))) == node.ndim:  # a result of mpibreg's
        stored.coordinates = _of_a_result(axes, node.attrs)
    return stored


def _of_a_result(axes: str, attributes: Any) -> Coordinates:
    if not set(axes) <= set("TCZYX"):
        return Coordinates()
    spacing = {axis: float(attributes[f"spacing_{axis}"]) for axis in "ZYX" if f"spacing_{axis}" in attributes}
    channels, colours = (tuple(attributes.get(key, ())) for key in ("channels", "colours"))
    return Coordinates(axes, spacing, str(attributes["unit"]), "", channels, colours, attributes.get("interval", 0))


def _is_other_than_numbers(node: h5py.HLObject) -> bool:
    """MATLAB stores text, handles, objects and empty arrays as whole numbers too."""
    kind = node.attrs.get("MATLAB_class", "double")
    kind = kind.decode() if isinstance(kind, bytes) else kind
    return kind not in (*MATLAB_NUMBERS, "struct") or "MATLAB_empty" in node.attrs


def _hdf5_arrays(group: h5py.Group, depth: int = 0) -> list[str]:
    names = []
    for key in group:
        node = reachable(group, key)
        if node is None or _is_other_than_numbers(node):
            continue
        if isinstance(node, h5py.Dataset):
            names += [key] if node.dtype.kind in "biufc" else []
        elif "MATLAB_sparse" in node.attrs or set(node) >= _SPARSE_PARTS:
            names.append(key)
        elif depth < 8 and not key.startswith("#"):
            names += [f"{key}/{name}" for name in _hdf5_arrays(node, depth + 1)]
    return names


def _hdf5_sparse(name: str, group: h5py.Group) -> Stored:
    if "MATLAB_sparse" in group.attrs:
        from scipy.sparse import csc_array

        if "data" not in group:
            raise InputError(f"{name} has no nonzero entry.")
        memory.require(32 * group["data"].size + 8 * group["jc"].size, name)
        arrays = (group["data"][:], group["ir"][:].astype(np.int64), group["jc"][:].astype(np.int64))
        return InMemory(name, csc_array(arrays, shape=(int(group.attrs["MATLAB_sparse"]), group["jc"].size - 1)))
    if not set(group) >= _SPARSE_PARTS or "shape" not in group.attrs:
        raise InputError(f"{name} is a group, but not a CSR matrix: data, indices, indptr and a shape attribute.")
    if "csc" in str(group.attrs.get("encoding-type", group.attrs.get("format", ""))):
        raise InputError(f"{name} is stored by columns (CSC). Store it by rows (CSR).")
    parts = (dataset(f"{name}/{key}", follow(group, key)) for key in ("data", "indices", "indptr"))
    return CsrOnDisk(name, tuple(group.attrs["shape"]), *parts)


def read_npy_header(name: str, stream: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    """The shape, whether the order is Fortran's, and the type."""
    old = np.lib.format.read_magic(stream) == (1, 0)
    header = (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(stream)
    if header[2].hasobject:
        raise InputError(
            f"{name} holds pickled Python objects, which are never loaded. "
            "Save an array of numbers; for a sparse matrix, use scipy.sparse.save_npz."
        )
    return header


def read_npz(path: Path, wanted: str | None, role: str) -> Stored:
    with zipfile.ZipFile(path) as archive:
        names = [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]
        if not names:
            raise InputError(f"{path} is a zip archive or a spreadsheet, not a .npz file. Save the table as CSV.")
        sparse = {"format", "shape", "data"} <= set(names)
        names, size = names if sparse else [choose(path, names, wanted, role)], 0
        for name in names:
            with archive.open(name + ".npy") as member:
                shape, _, dtype = read_npy_header(f"{path}:{name}", member)
                size += math.prod(shape) * dtype.itemsize
    memory.require(size, str(path))
    if sparse:
        from scipy.sparse import load_npz

        return InMemory(str(path), load_npz(path))
    with np.load(path, allow_pickle=False) as arrays:
        return InMemory(f"{path}:{names[0]}", arrays[names[0]])
