"""The files in which Numba keeps compiled loops, made safe against damage and against ranks that start together.

Numba's own cache has an index of numbered files. Two processes can give one number to different code, and a damaged
file ends every later run. Here an entry is one file, named by what it holds and sealed with a checksum.
"""

import contextlib
import fcntl
import glob
import hashlib
import os
import pickle
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

COMPILING = "Compiling loops for this machine, which takes some seconds. Later runs will find them ready."
NO_CACHE = "Compiling loops, as every run will until NUMBA_CACHE_DIR names a folder that can be written to."
_SEAL = hashlib.sha256().digest_size

_listeners: list[Callable[[str], None]] = []


@contextlib.contextmanager
def announced_by(say: Callable[[str], None]) -> Iterator[None]:
    """Within this, `say` is told the first time that the process compiles."""
    _listeners[:] = [say]
    try:
        yield
    finally:
        _listeners.clear()


def say_once(text: str) -> None:
    while _listeners:
        _listeners.pop()(text)


def take_over(cache: Any) -> None:
    """Give a dispatcher's cache these files in place of its own."""
    import numba

    version = (numba.__version__, cache._impl.locator.get_source_stamp())
    cache._cache_file = _Entries(Path(cache.cache_path), cache._impl.filename_base, _short_hash(version))
    save = cache.save_overload

    def save_if_possible(*arguments: Any) -> None:
        with contextlib.suppress(OSError):  # a full disk
            save(*arguments)

    cache.save_overload = save_if_possible
    load = cache.load_overload

    def load_quickly(signature: Any, context: Any) -> Any:
        """Numba would first import all that it can compile, and SciPy's linear algebra. That takes half a second."""
        try:
            from numba.core.runtime import rtsys

            rtsys.initialize(context)
            return cache._load_overload(signature, context)
        except (ImportError, AttributeError, TypeError):  # a version that has renamed those
            return load(signature, context)

    cache.load_overload = load_quickly


class _Entries:
    """One function's compiled forms, with the methods that Numba calls."""

    def __init__(self, folder: Path, function: str, version: str) -> None:
        self.folder, self.function, self.version = folder, function, version

    def load(self, key: Any) -> Any:
        with contextlib.suppress(Exception):  # whatever is wrong with the file, compiling again mends it
            content = self._path(key).read_bytes()
            if hashlib.sha256(content[_SEAL:]).digest() == content[:_SEAL]:
                own_key, code = pickle.loads(content[_SEAL:])
                if own_key == key:
                    return code
        if _listeners and _is_first_to_compile(self.folder):
            say_once(COMPILING)
        _listeners.clear()
        return None

    def save(self, key: Any, code: Any) -> None:
        from numba.core.serialize import dumps

        content, draft = dumps((key, code)), self.folder / f"{self.function}.{os.urandom(8).hex()}.tmp"
        try:
            draft.write_bytes(hashlib.sha256(content).digest() + content)
            draft.replace(self._path(key))
        finally:
            draft.unlink(missing_ok=True)
        self._remove(lambda name: f".{self.version}." not in name)

    def flush(self) -> None:
        self._remove(lambda name: True)

    def _remove(self, is_stale: Callable[[str], bool]) -> None:
        for path in self.folder.glob(f"{glob.escape(self.function)}.*.*.nbc"):
            if is_stale(path.name):
                path.unlink(missing_ok=True)

    def _path(self, key: Any) -> Path:
        return self.folder / f"{self.function}.{self.version}.{_short_hash(key)}.nbc"


def _short_hash(value: Any) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:16]


def _is_first_to_compile(folder: Path) -> bool:
    """So that a job says it once, and not once for each rank. The lock lasts as long as this process does."""
    top = Path(os.environ.get("NUMBA_CACHE_DIR") or folder)
    top = Path(__file__).with_name("__pycache__") if top.name == "__pycache__" else top
    try:
        fcntl.flock(os.open(top / "compiling.lock", os.O_RDWR | os.O_CREAT, 0o666), fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return not isinstance(error, BlockingIOError)
    return True
