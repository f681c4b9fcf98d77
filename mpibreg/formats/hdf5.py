"""HDF5 files that are spread over other files, compressed by plugins, or still being written.

Where HDF5 cannot reach some of a dataset, it gives the fill value and says nothing. So links are followed here, and
a dataset is refused unless all of it is there.
"""

import contextlib
import math
import os
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from mpibreg.arrays import Array
from mpibreg.errors import InputError, optional
from mpibreg.formats.images import check_length

BEING_WRITTEN = "warning: {} is still being written. It is read as it stands now, and may lack frames."
_DEEPEST = 16  # links in a row, as in HDF5 itself
_CACHE = 32 << 20  # bytes; it spares unpacking a chunk again for each run of rows


def open_hdf5(path: Path) -> h5py.File:
    """Without locks, which cluster file systems often lack."""
    try:
        return h5py.File(path, "r", locking=False, rdcc_nbytes=_CACHE)
    except OSError as error:
        if "already open for write" not in str(error) and "SWMR" not in str(error):
            raise
    try:
        return h5py.File(path, "r", locking=False, rdcc_nbytes=_CACHE, swmr=True)
    except OSError as error:
        raise InputError(
            f"{path} is open for writing. Wait until it is closed. If its writer crashed, run h5clear -s on a copy."
        ) from error


def is_being_written(node: Any) -> bool:
    return bool(node.file.id.get_intent() & h5py.h5f.ACC_SWMR_READ)


def find_file(holder: Path, name: str) -> Path | None:
    """The file that `holder` refers to by that name. If their folder was moved, it is found by the end of its path."""
    given, folders = Path(name), list(dict.fromkeys([holder.parent, holder.resolve().parent]))
    for variable in ("HDF5_VDS_PREFIX", "HDF5_EXT_PREFIX"):
        prefixes = os.environ.get(variable, "").replace("${ORIGIN}", str(holder.parent)).split(":")
        folders = [Path(prefix) for prefix in prefixes if prefix] + folders
    ends = [Path(*given.parts[start:]) for start in range(1, len(given.parts))] if given.is_absolute() else []
    places = [*(folder / given for folder in folders), *(folder / end for end in ends for folder in folders), given]
    return next((place for place in places if os.path.isfile(place)), None)


def open_linked(holder: h5py.HLObject, name: str, what: str) -> h5py.File:
    """`what` is the dataset that needs the file."""
    if (path := find_file(Path(holder.file.filename), name)) is None:
        raise InputError(f"{what} is stored in {name}, which is missing. Keep it beside {holder.file.filename}.")
    try:
        return open_hdf5(path)
    except OSError as error:
        cause = "permission denied" if isinstance(error, PermissionError) else f"it may be cut short: {error}"
        raise InputError(f"{what} is stored in {path}, which cannot be read; {cause}.") from error


def follow(group: h5py.Group, key: str, depth: int = 0) -> Any:
    """The group or dataset at `key`, or None if nothing has that name. A link that leads nowhere is refused."""
    node = group.file["/"] if key.startswith("/") else group
    for step in (step for step in key.split("/") if step not in ("", ".")):
        if not isinstance(node, h5py.Group) or (link := node.get(step, getlink=True)) is None:
            return None
        if isinstance(link, h5py.HardLink):
            node = _open(node, step)
            continue
        what = f"{node.file.filename}:{node.name.rstrip('/')}/{step}"
        home = open_linked(node, link.filename, what) if isinstance(link, h5py.ExternalLink) else node
        if depth > _DEEPEST or (node := follow(home, link.path, depth + 1)) is None:
            raise InputError(f"{what} is a link to {link.path} in {home.file.filename}, which has no such thing.")
    return node


def reachable(group: h5py.Group, key: str) -> Any:
    """As `follow`, for what a reader can do without: a link that leads nowhere gives None."""
    with contextlib.suppress(InputError):
        return follow(group, key)
    return None


def _open(group: h5py.Group, name: str) -> Any:
    """With no cache, HDF5 reads only the wanted rows of a frame that is a chunk and is not compressed."""
    node = group[name]
    if not isinstance(node, h5py.Dataset) or not _is_read_by_rows(node):
        return node
    del node  # the cache's size counts only when a dataset is first opened
    access = h5py.h5p.create(h5py.h5p.DATASET_ACCESS)
    access.set_chunk_cache(0, 0, 1.0)
    return h5py.Dataset(h5py.h5d.open(group.id, name.encode(), access), readonly=True)


def _is_read_by_rows(node: h5py.Dataset) -> bool:
    return bool(node.chunks) and node.ndim > 2 and node.chunks[-1] >= node.shape[-1] and not _filters(node)


def _filters(node: h5py.Dataset) -> list[tuple[Any, ...]]:
    settings = node.id.get_create_plist()
    return [settings.get_filter(number) for number in range(settings.get_nfilters())]


class Plain:
    """A dataset that holds its own values, with what is needed to read them."""

    def __init__(self, name: str, node: h5py.Dataset) -> None:
        self.node, self.shape, self.size, self.dtype = node, node.shape, node.size, node.dtype
        self.chunks = None if _is_read_by_rows(node) else node.chunks
        self.files, self.is_growing = [Path(node.file.filename)], is_being_written(node)
        for code, _, _, title in _filters(node):
            if not h5py.h5z.filter_avail(code):
                optional("hdf5plugin", "formats", f"Reading the compressed {name}")
            if not h5py.h5z.filter_avail(code):
                raise InputError(
                    f"{name} is compressed with HDF5's filter {code} ({title.decode(errors='replace')}), which "
                    "hdf5plugin lacks. Set HDF5_PLUGIN_PATH to the folder of its plugin."
                )
        left = node.nbytes if node.external else 0
        for file, offset, size in node.external or ():
            if left > 0 and os.path.isfile(file):  # HDF5 reports one that is missing, but pads a short one
                check_length(Path(file), offset + min(size, left))
            left -= size

    def __getitem__(self, parts: Any) -> Array:
        return self.node[parts]

    def written(self) -> Array:
        """For each place along the first axis, whether all of its chunks were stored."""
        node, found = self.node, np.zeros(self.shape[0], bool)
        if not node.chunks:
            return found | bool(node.external or node.id.get_storage_size())
        grid = [math.ceil(size / step) for size, step in zip(self.shape, node.chunks)]
        if node.id.get_num_chunks() >= math.prod(grid):
            return ~found
        counts = Counter[int]()
        node.id.chunk_iter(lambda chunk: counts.update(chunk.chunk_offset[:1]))
        for start, count in counts.items():
            found[start : start + node.chunks[0]] = count >= math.prod(grid[1:])
        return found


def linked_files(path: Path) -> set[Path]:
    """Every file that this one refers to, however indirectly."""
    found, waiting = {path.resolve()}, [path]
    while waiting:
        holder = waiting.pop()
        with contextlib.suppress(OSError, InputError), open_hdf5(holder) as file:
            for name in set(_references(file["/"], set())):
                for target in numbered_files(holder, name) if "%b" in name else [find_file(holder, name)]:
                    if target and target.resolve() not in found:
                        found.add(target.resolve())
                        waiting.append(target)
    return found


def numbered_files(holder: Path, pattern: str) -> list[Path]:
    """The files that a virtual dataset's name with %b stands for."""
    place = holder.parent / pattern
    return sorted(place.parent.glob(place.name.replace("%b", "[0-9]*")))


def _references(group: h5py.Group, seen: set[Any]) -> Iterator[str]:
    seen.add(group.id)
    for key in group:
        link = group.get(key, getlink=True)
        if isinstance(link, h5py.ExternalLink):
            yield link.filename
        elif isinstance(link, h5py.HardLink):
            if isinstance(node := group[key], h5py.Dataset):
                settings = node.id.get_create_plist()
                count = settings.get_virtual_count() if node.is_virtual else 0
                yield from (settings.get_virtual_filename(number).replace("%%", "%") for number in range(count))
                yield from (file for file, _, _ in node.external or ())
            elif isinstance(node, h5py.Group) and node.id not in seen:
                yield from _references(node, seen)
