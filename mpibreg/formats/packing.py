"""Files that gzip, bzip2 or xz has compressed."""

import bz2
import gzip
import io
import lzma
from pathlib import Path
from typing import IO, Any

from mpibreg import memory
from mpibreg.errors import InputError

# Measured numbers shrink 2 to 10 times. A table that is nearly all zeros shrinks far more, hence the free allowance.
MOST_EXPANSION = 50
FREE_EXPANSION = 500_000_000  # bytes
_PIECE = 1 << 22
_OPENERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"\xfd7zXZ\0": lzma.open}
_OPENERS |= {b"BZh%d1AY&SY" % level: bz2.open for level in range(1, 10)}


def open_unpacked(path: Path) -> IO[bytes]:
    with path.open("rb") as stream:
        head = stream.read(10)
    return next((opener for mark, opener in _OPENERS.items() if head.startswith(mark)), open)(path, "rb")


def is_packed(stream: IO[bytes]) -> bool:
    return not isinstance(stream, io.BufferedReader)


def content(path: Path) -> bytes:
    """All of a file, unpacked if it is packed."""
    size = path.stat().st_size
    with open_unpacked(path) as stream:
        if not is_packed(stream):
            memory.require(size, str(path))
            return stream.read()
        limit, whole = max(FREE_EXPANSION, MOST_EXPANSION * size), io.BytesIO()
        while piece := stream.read(_PIECE):
            whole.write(piece)
            if whole.tell() > limit:
                raise InputError(
                    f"{path} expands from {memory.spell_bytes(size)} to over {memory.spell_bytes(limit)}, the limit "
                    "for a compressed file of its size. If it is meant to, unpack it first."
                )
            if whole.tell() > memory.for_a_worker() and whole.tell() > FREE_EXPANSION:
                memory.require(whole.tell(), f"The first part of {path}")
        return whole.getvalue()
