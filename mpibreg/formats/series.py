"""A stack whose frames are files of their own, named by a folder or a pattern."""

import glob
import re
from pathlib import Path

import numpy as np

from mpibreg.arrays import Array
from mpibreg.errors import InputError
from mpibreg.formats.files import open_array, reading
from mpibreg.formats.ome_zarr import is_zarr
from mpibreg.formats.stored import Box, Sliced, Stored

_SUFFIXES = ((".tif", ".tiff"), (".png",), (".fits", ".fit"))  # a folder's frames are of the first kind that it has


def open_frames(spec: str, role: str) -> Stored:
    """One array, or a folder or a pattern of files that each hold a frame."""
    names = members(spec)
    return open_series(names, role, spec) if names else open_array(spec, role, gaps=True)


def open_series(names: list[str], role: str, title: str | None = None) -> Stored:
    first = open_array(names[0], role)
    if len(names) == 1:
        return first
    if len(first.shape) != 2:
        raise InputError(f"{names[0]} has shape {first.shape}, but each file of a series must hold one frame.")

    def frame(name: str, parts: Box) -> Array:
        if (stored := open_array(name, role)).shape != first.shape:
            raise InputError(f"{name} has shape {stored.shape}, but {names[0]} has {first.shape}.")
        with reading(name):
            return stored.native(parts)

    def read(parts: Box) -> Array:
        return np.stack([frame(name, parts[1:]) for name in names[parts[0]]])

    series = Sliced(title or f"{names[0]} to {Path(names[-1]).name}", (len(names), *first.shape), first.dtype, read)
    series.coordinates, series.notes = first.coordinates, first.notes
    series.chunks, series.files = first.chunks and (1, *first.chunks), list(map(Path, names))
    return series


def members(spec: str) -> list[str]:
    """In the order of the numbers in their names, so that 10 comes after 9. None if `spec` names no series."""
    if Path(spec).is_dir() and not is_zarr(Path(spec)):
        files = list(Path(spec).glob("[!.]*"))
        by_kind = ([str(path) for path in files if path.suffix.lower() in suffixes] for suffixes in _SUFFIXES)
        if not (names := next(filter(None, by_kind), [])):
            raise InputError(f"{spec} is a folder with no TIFF, PNG or FITS files.")
        if len(kinds := {re.sub(r"\d+", "*", Path(name).name) for name in names}) > 1:
            raise InputError(
                f"{spec} holds several series: {', '.join(sorted(kinds)[:4])}. Name one in quotes, as in "
                f"'{Path(spec, max(kinds))}', and give the others as --flat and --dark."
            )
    else:
        names = [] if Path(spec).exists() or not re.search(r"[*?[]", spec) else glob.glob(spec)
    return sorted(names, key=lambda name: re.sub(r"\d+", lambda digits: digits[0].zfill(20), name))


def absent_member(names: list[str]) -> str | None:
    """The first name that is missing from a series whose numbers otherwise count up evenly."""
    pieces = [re.split(r"(\d+)", name) for name in names]
    if len(names) < 4 or len(set(map(len, pieces))) > 1:
        return None
    varying = [at for at, column in enumerate(zip(*pieces)) if len(set(column)) > 1]
    if len(varying) != 1 or not varying[0] % 2:
        return None
    (at,) = varying
    numbers = [int(each[at]) for each in pieces]
    steps = np.diff(numbers)
    # Numbers that are rounded angles or times of day step unevenly, so most steps must be the least one.
    if (step := int(steps.min())) < 1 or (steps % step).any() or (steps == step).all() or (steps == step).mean() < 0.6:
        return None
    before = int((steps > step).argmax())
    number = str(numbers[before] + step).zfill(len(pieces[before][at]))
    return "".join([*pieces[before][:at], number, *pieces[before][at + 1 :]])
