"""Write a file or a folder under a hidden name, and give it its own only once it is complete."""

import contextlib
import fcntl
import io
import os
import shutil
import time
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

_HOST = f"{zlib.crc32(os.uname().nodename.encode()) % 0x10000:04x}"
_ABANDONED = 24 * 3600  # seconds without a change


class _PatientFile(io.FileIO):
    """Keeps a failed write from HDF5, which may crash on one, and raises it when HDF5 is done."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        rest = whole = memoryview(data).cast("B")
        try:
            while rest and not self.failure:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return 0


@contextlib.contextmanager
def synced(path: Path, mode: str) -> Iterator[IO[bytes]]:
    with _PatientFile(path, mode) as stream:
        try:
            yield stream
        finally:
            if stream.failure:
                raise stream.failure
        os.fsync(stream.fileno())


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    with _draft(path, folder=False) as draft:
        with synced(draft, "r+") as stream:
            yield stream
        draft.replace(path)


@contextlib.contextmanager
def replacing_folder(path: Path) -> Iterator[Path]:
    """A folder cannot be renamed over another, so the old one first moves into the draft, and goes with it."""
    with _draft(path, folder=True) as draft:
        yield draft / "new"
        if path.exists():
            path.rename(draft / "old")
        (draft / "new").rename(path)


def remove_abandoned_drafts(path: Path) -> None:
    """Those that a kill left in this file's folder.

    A draft is locked while it is written. On some clusters a lock shows only on its own host, so another host's
    draft of another file is left for a day.
    """
    for draft in path.parent.glob(f".*.{'[0-9a-f]' * 8}.draft"):
        with contextlib.suppress(OSError):
            name, mark, _ = draft.name[1:].rsplit(".", 2)
            is_old = time.time() - draft.lstat().st_mtime > _ABANDONED
            descriptor = os.open(draft, os.O_NOFOLLOW | (os.O_RDONLY if draft.is_dir() else os.O_RDWR))
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                abandoned = name == path.name or mark.startswith(_HOST) or is_old
            except OSError as error:
                abandoned = not isinstance(error, BlockingIOError) and (name == path.name or is_old)
            if abandoned:
                _remove(draft)
            os.close(descriptor)


@contextlib.contextmanager
def _draft(path: Path, folder: bool) -> Iterator[Path]:
    remove_abandoned_drafts(path)
    while True:
        draft = path.with_name(f".{path.name}.{_HOST}{os.urandom(2).hex()}.draft")
        with contextlib.suppress(FileExistsError):
            if folder:
                draft.mkdir()
            descriptor = os.open(draft, os.O_RDONLY if folder else os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o666)
            with contextlib.suppress(OSError):  # there are no locks here
                fcntl.flock(descriptor, fcntl.LOCK_EX)
            if draft.exists():  # or else another run removed it before it was locked
                break
            os.close(descriptor)
    try:
        yield draft
    finally:
        os.close(descriptor)
        _remove(draft)


def _remove(draft: Path) -> None:
    if draft.is_dir():
        shutil.rmtree(draft, ignore_errors=True)
    else:
        draft.unlink(missing_ok=True)
