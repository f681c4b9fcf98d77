"""One writer for each log, without file locks, which cluster file systems often lack.

The owner creates `run.h5.lock`, which names its process, and touches it every second.
"""

import contextlib
import os
import socket
import threading
import time
from pathlib import Path

from mpibreg.errors import InputError

_BEAT = 1.0
_SILENCE = 15.0  # seconds without a touch after which an owner on another node counts as dead
_GLANCE = 3.0  # the same, where a wrong guess harms nothing
_SKEW = 60.0  # between the clocks of two nodes, at most


class Lock:
    def __init__(self, log: Path) -> None:
        self.path = _lock_path(log)
        self.text = f"{_machine()} {os.getpid()} {_birth(os.getpid())} {os.urandom(4).hex()}"
        while not self._create():
            if not (owner := _read(self.path)):  # it may be just about to write its name
                time.sleep(0.1)
                owner = _read(self.path)
            if _owner_lives(self.path, owner):
                host, pid = (owner.split() + ["?"] * 2)[:2]
                raise InputError(
                    f"{log} is being written by another job (process {pid} on {host.split('/')[0]}). "
                    "Give this one another -o."
                )
            if _read(self.path) == owner:
                self.path.unlink(missing_ok=True)
        self.released = threading.Event()
        threading.Thread(target=self._beat, daemon=True).start()

    def held(self) -> bool:
        """False if this job was suspended for so long that another took the log over."""
        return _read(self.path) == self.text

    def release(self) -> None:
        self.released.set()
        if self.held():
            with contextlib.suppress(OSError):
                self.path.unlink()

    def _create(self) -> bool:
        try:
            descriptor = os.open(self.path, os.O_CREAT | os.O_EXCL | os.O_WRONLY, 0o666)
        except FileExistsError:
            return False
        try:
            os.write(descriptor, self.text.encode())
        except OSError:
            self.path.unlink()
            raise
        finally:
            os.close(descriptor)
        return True

    def _beat(self) -> None:
        while not self.released.wait(_BEAT):
            with contextlib.suppress(OSError):
                os.utime(self.path)


def is_being_written(log: Path, patient: bool = False) -> bool:
    """For readers. An owner on another node is watched for a few seconds."""
    path = _lock_path(log.resolve())
    if (alive := _local_verdict(_read(path))) is not None:
        return alive
    return time.time() - _touched(path) < _SKEW + _SILENCE and _is_touched(path, _SILENCE if patient else _GLANCE)


def beats(log: Path) -> bool:
    """Whether its owner is running, and not just there."""
    return _is_touched(_lock_path(log), _GLANCE)


def _owner_lives(path: Path, owner: str) -> bool:
    alive = _local_verdict(owner)
    return _is_touched(path, _SILENCE if owner else _BEAT) if alive is None else alive


def _is_touched(path: Path, seconds: float) -> bool:
    """It watches for a change, since this node's clock may not agree with the file server's."""
    first, deadline = _touched(path), time.monotonic() + seconds
    while time.monotonic() < deadline and first:
        time.sleep(0.1)
        if (touched := _touched(path)) != first:
            return bool(touched)
    return False


def _local_verdict(owner: str) -> bool | None:
    """Whether the owner lives, or None if it is not a process that this one can see."""
    words = owner.split()
    if len(words) != 4 or words[0] != _machine() or not words[1].isdigit() or not _birth(os.getpid()):
        return None
    return _birth(int(words[1])) == words[2]


def _lock_path(log: Path) -> Path:
    return log.with_name(log.name + ".lock")


def _machine() -> str:
    try:
        return f"{socket.gethostname()}/{os.readlink('/proc/self/ns/pid')}"
    except OSError:
        return socket.gethostname()


def _birth(pid: int) -> str:
    """When a live process started, which tells it from a later one with the same id."""
    status = _read(Path(f"/proc/{pid}/stat")).rpartition(")")[2].split()
    return status[19] if status and status[0] not in "ZX" else ""


def _read(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""


def _touched(path: Path) -> float:
    try:
        with path.open() as file:  # opening makes NFS fetch fresh attributes
            return os.fstat(file.fileno()).st_mtime
    except OSError:
        return 0.0
