"""An unpacked copy of a compressed array, for work that cuts across its chunks.

A detector compresses each view on its own, and a slab needs a few rows of every view. Read directly, each slab would
unpack the whole scan. So the first process of a node that needs the rows unpacks them into a temporary file, and the
others share it. Each holds a shared lock on that file; the last to leave removes it, or else the next run does.
"""

import contextlib
import fcntl
import hashlib
import math
import os
import shutil
import tempfile
import time
import weakref
from pathlib import Path

import numpy as np

from mpibreg import memory
from mpibreg.arrays import Array
from mpibreg.formats.stored import Box, Sliced, Stored, all_of, blocks, extent

_THIN = 8  # rows: a chunk no thicker than this is about as thick as a slab, so it is read as it is
_SMALL = 1 << 20  # bytes, below which a copy is not worth a file
_WINDOW = 16 << 20  # bytes of the copy that are mapped at once, since mapped pages count as memory
_PATIENCE = 20.0  # seconds without progress, after which another process's copying is not waited for
_OF_THE_DISK = 0.8  # of the free space, the most that a copy takes
_OF_THE_MEMORY = 0.1  # the same for a folder that is kept in memory


def unpacked(stored: Stored, axis: int, span: range) -> Stored:
    """The same array of three axes, of which thin cuts along `axis` within `span` are now cheap to read."""
    if len(stored.shape) != 3 or not stored.files or not stored.chunks or min(stored.chunks[axis], len(span)) <= _THIN:
        return stored
    parts = tuple(slice(span.start, span.stop) if at == axis else part for at, part in enumerate(all_of(stored.shape)))
    if (size := math.prod(extent(parts)) * stored.dtype.itemsize) < _SMALL:
        return stored
    name = _name(stored, parts)
    for abandoned in (path for folder in _folders() for path in folder.glob("*.raw")):
        with contextlib.suppress(OSError):
            _leave(abandoned, os.open(abandoned, os.O_RDWR))
    if (folder := next((each for each in _folders() if (each / name).exists() or _has_room(each, size)), None)) is None:
        stored.notes = [
            *stored.notes,
            f"{stored.name} is unpacked again for each slab, which is slow. To unpack it once, set TMPDIR to a "
            f"folder with {memory.spell_bytes(size / _OF_THE_DISK)} free.",
        ]
        return stored
    copy = Sliced(stored.name, stored.shape, stored.dtype, _Copy(stored, parts, folder / name).read)
    copy.coordinates, copy.notes, copy.files = stored.coordinates, stored.notes, stored.files
    return copy


class _Copy:
    """The values in C order, and then one byte which says that they are all there."""

    def __init__(self, stored: Stored, parts: Box, path: Path) -> None:
        self.stored, self.parts, self.path, self.shape = stored, parts, path, extent(parts)
        self.frame_bytes = math.prod(self.shape[1:]) * stored.dtype.itemsize
        self.descriptor: int | None = None
        self.is_whole = self.has_failed = False

    def read(self, parts: Box) -> Array:
        inside = tuple(slice(part.start - own.start, part.stop - own.start) for part, own in zip(parts, self.parts))
        if not all(part.start >= 0 and part.stop <= size for part, size in zip(inside, self.shape)) or not self._made():
            return self.stored.native(parts)
        assert self.descriptor is not None
        box, step = np.empty(extent(parts), self.stored.dtype), max(1, _WINDOW // self.frame_bytes)
        with open(self.descriptor, "rb", closefd=False) as file:
            for at in range(0, len(box), step):
                shape = (len(box[at : at + step]), *self.shape[1:])
                frames = np.memmap(file, box.dtype, "r", (inside[0].start + at) * self.frame_bytes, shape)
                box[at : at + step] = frames[:, inside[1], inside[2]]
        return box

    def _made(self) -> bool:
        """If the disk fills up or has no locks, the array is read directly after all, which is only slower."""
        if not (self.is_whole or self.has_failed):
            try:
                self._make()
                self.is_whole = True
            except (OSError, TypeError):  # TypeError: a series' later frames are of a wider type than its first
                self.has_failed = True
        return self.is_whole

    def _make(self) -> None:
        if self.descriptor is None:
            self.descriptor = _join(self.path)
            weakref.finalize(self, _leave, self.path, self.descriptor)
        end = self.shape[0] * self.frame_bytes
        with self.path.with_suffix(".lock").open("w") as lock:
            state, changed = None, time.monotonic()
            while (status := os.fstat(self.descriptor)).st_size <= end:
                if state != status.st_mtime_ns:
                    state, changed = status.st_mtime_ns, time.monotonic()
                # Two processes that both fill it write the same bytes, so one that has stopped can be passed.
                if _locks(lock.fileno()) or time.monotonic() - changed > _PATIENCE:
                    if os.fstat(self.descriptor).st_size <= end:
                        self._fill(self.descriptor)
                        _write(self.descriptor, b"\1", end)
                else:
                    time.sleep(0.05)

    def _fill(self, descriptor: int) -> None:
        for block in blocks(self.parts, self.stored.chunks):
            values = self.stored.native(block).astype(self.stored.dtype, casting="safe", copy=False)
            offset = (block[1].start - self.parts[1].start) * self.frame_bytes // self.shape[1]
            for frame, rows in enumerate(values, block[0].start - self.parts[0].start):
                _write(descriptor, rows.tobytes(), frame * self.frame_bytes + offset)


def _write(descriptor: int, data: bytes, offset: int) -> None:
    done = 0
    while done < len(data):
        done += os.pwrite(descriptor, memoryview(data)[done:], offset + done)


def _locks(descriptor: int) -> bool:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def _join(path: Path) -> int:
    while True:
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o600)
        fcntl.flock(descriptor, fcntl.LOCK_SH)
        if os.fstat(descriptor).st_nlink:  # or else it was removed between those two steps
            return descriptor
        os.close(descriptor)


def _leave(path: Path, descriptor: int) -> None:
    with contextlib.suppress(OSError):
        if _locks(descriptor) and os.fstat(descriptor).st_nlink:
            path.with_suffix(".lock").unlink(missing_ok=True)
            path.unlink()
    os.close(descriptor)


def _name(stored: Stored, parts: Box) -> str:
    stamps = [(each.st_ino, each.st_size, each.st_mtime_ns) for each in map(os.stat, stored.files)]
    return hashlib.sha256(repr((stored.name, stored.shape, parts, stamps)).encode()).hexdigest()[:32] + ".raw"


def _folders() -> list[Path]:
    """This user's own folder in each place for temporary files."""
    folders = []
    for place in (tempfile.gettempdir(), *(() if "TMPDIR" in os.environ else ("/var/tmp",))):
        with contextlib.suppress(OSError):
            (folder := Path(place, f"mpibreg-{os.getuid()}")).mkdir(0o700, exist_ok=True)
            if folder.lstat().st_uid == os.getuid():
                folders.append(folder)
    return folders


def _has_room(folder: Path, size: int) -> bool:
    if size > _OF_THE_MEMORY * memory.of_the_node() and _is_in_memory(folder):
        return False
    return size < _OF_THE_DISK * shutil.disk_usage(folder).free


def _is_in_memory(folder: Path) -> bool:
    with contextlib.suppress(OSError, ValueError):
        mounts = (line.split()[1:3] for line in Path("/proc/mounts").read_text().splitlines())
        return max((len(at), kind) for at, kind in mounts if folder.resolve().is_relative_to(at))[1] == "tmpfs"
    return False
