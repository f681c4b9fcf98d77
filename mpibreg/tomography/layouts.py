"""A scanner's files: Data Exchange, NXtomo, a series of TIFF files, or a plain array. Each is read in parts."""

import glob
import re
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from mpibreg.arrays import Array, Vector
from mpibreg.errors import InputError
from mpibreg.formats.containers import open_hdf5
from mpibreg.formats.coordinates import Coordinates, in_common_units
from mpibreg.formats.files import locate, open_array, reading
from mpibreg.formats.stored import Sliced, Stored, runs

_PROJECTION, _FLAT, _DARK = range(3)  # NXtomo's image keys
_PIXEL_SIZES = ("measurement/instrument/detector/actual_pixel_size_x", "instrument/detector/x_pixel_size")


class Angles(NamedTuple):
    name: str
    values: Vector
    unit: str = ""  # empty if nobody says


class Raw(NamedTuple):
    views: Stored
    flat: Stored | None = None
    dark: Stored | None = None
    angles: Angles | None = None


def open_scan(spec: str) -> Raw:
    if not _series(spec):
        with reading(spec):
            path, part = locate(spec)
            if h5py.is_hdf5(path) and (raw := _described(path, part)):
                return raw
    return Raw(open_frames(spec, "data"))


def open_frames(spec: str, role: str) -> Stored:
    """One array, or a folder or a pattern of files that each hold a frame."""
    if not (files := _series(spec)):
        return open_array(spec, role, gaps=True)
    first = open_array(files[0], role)
    if len(files) == 1:
        return first
    if len(first.shape) != 2:
        raise InputError(f"{files[0]} has shape {first.shape}, but each file of a series must hold one frame.")

    def frame(name: str, parts: tuple[slice, ...]) -> Array:
        if (stored := open_array(name, role)).shape != first.shape:
            raise InputError(f"{name} has shape {stored.shape}, but {files[0]} has {first.shape}.")
        with reading(name):
            return stored.region(parts)

    shape = (len(files), *first.shape)
    series = Sliced(
        spec, shape, first.dtype, lambda parts: np.stack([frame(name, parts[1:]) for name in files[parts[0]]])
    )
    series.coordinates, series.notes = first.coordinates, first.notes
    return series


def _series(spec: str) -> list[str]:
    """In the order of the numbers in their names, so that 10 comes after 9."""
    if Path(spec).is_dir():
        names = [str(path) for path in Path(spec).glob("[!.]*") if path.suffix.lower() in (".tif", ".tiff")]
        if not names:
            raise InputError(f"{spec} is a folder with no TIFF files.")
        if len(kinds := {re.sub(r"\d+", "*", Path(name).name) for name in names}) > 1:
            raise InputError(
                f"{spec} holds several series: {', '.join(sorted(kinds)[:4])}. Name one in quotes, as in "
                f"'{Path(spec, max(kinds))}', and give the others as --flat and --dark."
            )
    else:
        names = [] if Path(spec).exists() or not re.search(r"[*?[]", spec) else glob.glob(spec)
    return sorted(names, key=lambda name: re.sub(r"\d+", lambda digits: digits[0].zfill(20), name))


def _described(path: Path, part: str | None) -> Raw | None:
    """None for a file that is neither kind, or a part of it that is a plain array."""
    file = open_hdf5(path)
    top = file.get(part or "/")
    if not isinstance(top, h5py.Group):
        return None
    if exchange := next((each for each in (top.get("exchange"), top) if _is_exchange(each)), None):
        return _data_exchange(f"{path}:{exchange.name}", exchange)
    groups = [top, *_subgroups(top), *(inner for outer in _subgroups(top) for inner in _subgroups(outer))]
    entries = [group for group in groups if "instrument/detector/image_key" in group]
    if len(set(entries)) > 1:
        names = ", ".join(entry.name for entry in entries)
        raise InputError(f"{path} holds several scans: {names}. Pick one, as in {path}:{entries[0].name}")
    return _nxtomo(f"{path}:{entries[0].name}", entries[0]) if entries else None


def _is_exchange(node: Any) -> bool:
    return isinstance(node, h5py.Group) and node.name.startswith("/exchange") and "data" in node


def _subgroups(group: h5py.Group) -> list[h5py.Group]:
    return [node for name in group if isinstance(node := group.get(name), h5py.Group)]


def _data_exchange(name: str, group: h5py.Group) -> Raw:
    def frames(key: str) -> Stored | None:
        if key not in group or not (node := _dataset(name, group, key)).size:
            return None
        if node.ndim == 3 and _text(node.attrs.get("axes", "")).startswith("y:"):  # stored as sinograms
            shape = (node.shape[1], node.shape[0], node.shape[2])
            return Sliced(f"{name}/{key}", shape, node.dtype, lambda at: node[at[1], at[0], at[2]].swapaxes(0, 1))
        return Sliced(f"{name}/{key}", node.shape, node.dtype, node.__getitem__)

    if not (views := frames("data")):
        raise InputError(f"{name}/data is empty.")
    views.coordinates = _voxels(group.file)
    return Raw(views, frames("data_white"), frames("data_dark"), _angles(name, group, "theta"))


def _nxtomo(name: str, entry: h5py.Group) -> Raw:
    node, detector = _dataset(name, entry, "instrument/detector/data"), entry["instrument/detector"]
    # The second marks frames for alignment, which the first counts among the projections.
    keys = np.ravel(detector["image_key_control" if "image_key_control" in detector else "image_key"][()])
    angles = _angles(name, entry, "sample/rotation_angle")
    if node.ndim != 3 or keys.size != len(node) or (angles and angles.values.size != len(node)):
        raise InputError(f"{name} has frames of shape {node.shape}, but not one image key and one angle for each.")

    def frames(key: int) -> Stored | None:
        def read(parts: tuple[slice, ...]) -> Array:
            return np.concatenate([node[start:stop, parts[1], parts[2]] for _, start, stop in runs(numbers[parts[0]])])

        numbers = np.flatnonzero(keys == key)
        return Sliced(name, (numbers.size, *node.shape[1:]), node.dtype, read) if numbers.size else None

    if not (views := frames(_PROJECTION)):
        raise InputError(f"{name} has no projections: no frame has the image key 0.")
    views.coordinates = _voxels(entry)
    angles = angles and angles._replace(values=angles.values[keys == _PROJECTION])
    return Raw(views, frames(_FLAT), frames(_DARK), angles)


def _dataset(name: str, group: h5py.Group, key: str) -> h5py.Dataset:
    """HDF5 reads zeros in place of a virtual dataset's missing files."""
    if not isinstance(node := group.get(key), h5py.Dataset):
        raise InputError(f"{name} has no {key}. If that is a link, keep the file that it points to beside this one.")
    for source in node.virtual_sources() if node.is_virtual else ():
        places = (Path(node.file.filename).parent / source.file_name, Path(source.file_name))
        if source.file_name != "." and "%" not in source.file_name and not any(map(Path.exists, places)):
            raise InputError(f"{name}/{key} is stored in {source.file_name}, which is missing.")
    return node


def _angles(name: str, group: h5py.Group, key: str) -> Angles | None:
    if not isinstance(node := group.get(key), h5py.Dataset):
        return None
    return Angles(f"{name}/{key}", np.ravel(node[()]).astype(float), _text(node.attrs.get("units", "")))


def _voxels(group: h5py.Group) -> Coordinates:
    for node in filter(None, map(group.get, _PIXEL_SIZES)):
        if node.dtype.kind in "fiu" and node.size and (unit := _text(node.attrs.get("units", ""))):
            size, unit = in_common_units(float(np.ravel(node[()])[0]), unit)
            if 0 < size < np.inf:
                return replace(Coordinates(), spacing=dict.fromkeys("ZYX", size), unit=unit)
    return Coordinates()


def _text(value: Any) -> str:
    value = np.ravel(value)[0] if np.size(value) else ""
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip().lower()
