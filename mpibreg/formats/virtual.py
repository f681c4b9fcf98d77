"""HDF5's virtual datasets, read from their sources one file at a time.

HDF5 itself keeps every source open, and gives zeros for one that it cannot find or open.
"""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from mpibreg.arrays import Array
from mpibreg.errors import InputError
from mpibreg.formats.hdf5 import Plain, follow, is_being_written, numbered_files, open_linked
from mpibreg.formats.images import cut_short
from mpibreg.formats.stored import Box, all_of, extent

_OPEN_SOURCES = 8  # each may fill a cache of chunks
_DEEPEST = 8  # virtual datasets within each other

Selection = list[Array]
"""The ascending indices that are selected along each axis."""


@dataclass(frozen=True)
class _Mapping:
    file: str
    dataset: str
    target: Selection
    source: Selection


def dataset(name: str, node: h5py.Dataset, depth: int = 0) -> "Plain | Virtual":
    """Any dataset, once it is known that all of it can be read."""
    if depth > _DEEPEST:
        raise InputError(f"{name} is a virtual dataset that leads back to itself.")
    return Virtual(name, node, depth) if node.is_virtual else Plain(name, node)


def check_written(name: str, frames: "Plain | Virtual", used: Array | None = None) -> None:
    """A detector's software lays out the whole dataset first, so a scan that was stopped ends in frames of zeros."""
    absent = ~frames.written() if used is None else ~frames.written() & used
    if absent.any():
        what = "frames" if len(frames.shape) > 2 else "rows"
        raise InputError(
            f"{name} has {absent.sum():,} of {absent.size:,} {what} that were never written whole, from number "
            f"{absent.argmax():,} on. If the acquisition was stopped, save what it took in a new file."
        )


class Virtual:
    def __init__(self, name: str, node: h5py.Dataset, depth: int) -> None:
        self.name, self.node, self.shape, self.size, self.dtype = name, node, node.shape, node.size, node.dtype
        self.files, self.is_growing = [Path(node.file.filename)], is_being_written(node)
        self.source = functools.lru_cache(_OPEN_SOURCES)(functools.partial(_source, name, node, depth))
        self.mappings = list(self._mappings())
        self.chunks: tuple[int, ...] | None = None
        for mapping in self.mappings[:1]:
            if (chunks := self.source(mapping.file, mapping.dataset).chunks) and len(chunks) <= len(self.shape):
                self.chunks = (1,) * (len(self.shape) - len(chunks)) + chunks

    def _mappings(self) -> Iterator[_Mapping]:
        settings = self.node.id.get_create_plist()
        for number in range(settings.get_virtual_count()):
            file, key = settings.get_virtual_filename(number), settings.get_virtual_dsetname(number)
            space = settings.get_virtual_vspace(number)
            target, endless = self._selection(space, self.shape)
            if not all(map(len, target)):
                continue
            if endless is not None and "%b" in file + key:
                pieces = self._numbered(file, key, target, endless, space.get_regular_hyperslab()[3][endless])
            else:
                pieces = [(file, key, target)]
            for file, key, target in pieces:
                yield self._mapping(file.replace("%%", "%"), key, target, settings.get_virtual_srcspace(number))

    def _numbered(self, file: str, key: str, target: Selection, axis: int, block: int) -> list[Any]:
        """%b stands for 0, 1, 2 and so on. HDF5 ends the dataset at the first of those files that is missing."""
        count = math.ceil(len(target[axis]) / block)
        if "%b" in file and len(numbered_files(self.files[0], file)) > count:
            raise InputError(f"{self.name} is stored in {file.replace('%b', str(count))}, which is missing.")
        return [
            (
                file.replace("%b", str(number)),
                key.replace("%b", str(number)),
                [*target[:axis], target[axis][number * block : (number + 1) * block], *target[axis + 1 :]],
            )
            for number in range(count)
        ]

    def _mapping(self, file: str, key: str, target: Selection, space: Any) -> _Mapping:
        source = self.source(file, key)
        self.files += source.files
        self.is_growing |= source.is_growing
        picked, endless = self._selection(space, source.shape)
        wanted, found = (math.prod(map(len, each)) for each in (target, picked))
        if endless is not None and found > wanted:
            picked[endless] = picked[endless][: wanted * len(picked[endless]) // found]
        elif found != wanted or any(at[-1] >= size for at, size in zip(picked, source.shape)):
            detail = f"its {key} has shape {source.shape}, which is not what {self.name} takes from it"
            raise cut_short(source.files[0], detail)
        return _Mapping(file, key, target, picked)

    def _selection(self, space: Any, shape: tuple[int, ...]) -> tuple[Selection, int | None]:
        """With the axis along which it goes on for as long as the dataset does, if there is one."""
        if space.get_select_type() != h5py.h5s.SEL_HYPERSLABS:
            return [np.arange(size * (space.get_select_type() == h5py.h5s.SEL_ALL)) for size in shape], None
        if not space.is_regular_hyperslab():
            raise InputError(f"{self.name} maps an irregular part of a source. Make a plain copy with h5repack.")
        selection, endless = [], None
        for axis, (start, stride, count, block) in enumerate(zip(*space.get_regular_hyperslab())):
            if h5py.h5s.UNLIMITED in (count, block):
                indices, endless = np.arange(start, shape[axis]), axis
                selection.append(indices if count == 1 else indices[(indices - start) % stride < block])
            else:
                selection.append(np.add.outer(start + stride * np.arange(count), np.arange(block)).ravel())
        return selection, endless

    def __getitem__(self, given: Any) -> Array:
        """Takes slices with a step of 1."""
        given = given if isinstance(given, tuple) else (given,)
        parts = tuple(
            slice(*part.indices(size)[:2]) for part, size in zip(given + all_of(self.shape)[len(given) :], self.shape)
        )
        # What no source covers, such as the gaps between a detector's modules, has the value that the file chose.
        box = np.full(extent(parts), self.node.fillvalue, self.dtype)
        for mapping in self.mappings:
            inside = [slice(*at.searchsorted((part.start, part.stop))) for at, part in zip(mapping.target, parts)]
            if all(extent(tuple(inside))):
                places = [at[own] - part.start for at, own, part in zip(mapping.target, inside, parts)]
                box[_index(places)] = self._read(mapping, tuple(inside))
        return box

    def _read(self, mapping: _Mapping, inside: Box) -> Array:
        """`inside` counts within the mapping's own selection."""
        picked, reshaped = list(mapping.source), _long_sizes(mapping.source) != _long_sizes(mapping.target)
        if not reshaped:
            for axis, own in zip(_long_axes(mapping.source), _long_axes(mapping.target)):
                picked[axis] = picked[axis][inside[own]]
        around = self.source(mapping.file, mapping.dataset)[tuple(slice(at[0], at[-1] + 1) for at in picked)]
        values = np.asarray(around)[_index([at - at[0] for at in picked])]
        return values.reshape(list(map(len, mapping.target)))[inside] if reshaped else values.reshape(extent(inside))

    def written(self) -> Array:
        """For each place along the first axis, whether a source covers it and has something stored there."""
        covered, holes = np.zeros(self.shape[0], bool), np.zeros(self.shape[0], bool)
        for mapping in self.mappings:
            covered[mapping.target[0]] = True
            if mapping.source:
                stored = self.source(mapping.file, mapping.dataset).written()[mapping.source[0]]
                holes[mapping.target[0]] |= ~stored if len(stored) == len(mapping.target[0]) else not stored.all()
        return covered & ~holes


def _source(name: str, node: h5py.Dataset, depth: int, file: str, key: str) -> Plain | Virtual:
    home = node.file if file == "." else open_linked(node, file, name)
    if not isinstance(source := follow(home, key), h5py.Dataset):
        raise InputError(f"{name} is stored in {home.filename}, which has no dataset {key}.")
    return dataset(f"{home.filename}:{key}", source, depth + 1)


def _long_axes(selection: Selection) -> list[int]:
    return [axis for axis, indices in enumerate(selection) if len(indices) > 1]


def _long_sizes(selection: Selection) -> list[int]:
    return [len(indices) for indices in selection if len(indices) > 1]


def _index(selection: Selection) -> Any:
    """Slices where they will do, since they are much faster."""
    if all(at[-1] - at[0] + 1 == len(at) for at in selection):
        return tuple(slice(at[0], at[-1] + 1) for at in selection)
    return np.ix_(*selection)
