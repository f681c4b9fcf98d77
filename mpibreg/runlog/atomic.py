"""HDF5 files that are whole at every moment.

HDF5 cannot survive a kill in mid-write, so the file that users see is never written to. Changes go to
a hidden twin, which is synced and renamed over it. The replaced file becomes the next twin: it lacks
one batch of changes, so a commit costs two batches, not a copy of the whole log.
"""

import contextlib
import errno
import fcntl
import glob
import os
import shutil
from collections.abc import Callable
from pathlib import Path

import h5py

from mpibreg.formats.drafts import synced

Change = Callable[[h5py.File], None]


class AtomicFile:
    """The caller must hold the path's lock."""

    def __init__(self, path: Path, fresh: bool) -> None:
        self.path, self.fresh = path, fresh
        for left_by_a_kill in path.parent.glob(f".{glob.escape(path.name)}.{'[0-9a-f]' * 8}.twin*"):
            left_by_a_kill.unlink(missing_ok=True)
        self.twin = path.with_name(f".{path.name}.{os.urandom(4).hex()}.twin")
        self.spare = self.twin.with_suffix(".twin2")
        self.lacking: Change | None = None

    def commit(self, change: Change) -> None:
        lacking, self.lacking = self.lacking, None
        if not self.fresh and (lacking is None or _has_reader(self.twin)):
            lacking = None
            self.twin.unlink(missing_ok=True)
            shutil.copyfile(self.path, self.twin)
        with synced(self.twin, "w+" if self.fresh else "r+") as stream:  # noqa: SIM117
            with h5py.File(stream, "w" if self.fresh else "r+") as file:
                if lacking:
                    lacking(file)
                change(file)
        kept = not self.fresh and self._keep_current()
        self.twin.replace(self.path)
        self.fresh = False
        if kept:
            self.spare.replace(self.twin)
            self.lacking = change

    def close(self) -> None:
        for path in (self.twin, self.spare):
            with contextlib.suppress(OSError):
                path.unlink()

    def _keep_current(self) -> bool:
        try:
            # A file with a second name is somebody's backup, and must not change.
            if self.path.stat().st_nlink > 1:
                return False
            os.link(self.path, self.spare)
        except OSError:  # no hard links here: every commit copies the log
            return False
        return True


def _has_reader(path: Path) -> bool:
    """HDF5's readers hold a shared lock where the file system has locks."""
    with path.open("r+b") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            return error.errno in (errno.EAGAIN, errno.EACCES)
    return False
