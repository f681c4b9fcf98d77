"""Matrix Market files."""

import io
import re
from pathlib import Path

from mpibreg import memory
from mpibreg.formats.stored import InMemory, Stored
from mpibreg.formats.text import read_text

_BANNER = re.compile(rb"%+ ?matrixmarket", re.IGNORECASE)
# SciPy would stop reading a number at a Fortran exponent or a decimal comma, and say nothing.
_PLAIN_NUMBERS = bytes.maketrans(b"dD,", b"ee.")


def is_market(head: bytes) -> bool:
    return bool(_BANNER.search(head.replace(b"\0", b"")))


def read_market(path: Path) -> Stored:
    from scipy.io import mminfo, mmread

    banner, _, body = read_text(path).encode().lstrip().partition(b"\n")
    raw = _BANNER.sub(b"%%MatrixMarket", banner) + b"\n" + body.translate(_PLAIN_NUMBERS) + b"\n"
    del body
    rows, columns, entries, layout, _, _ = mminfo(io.BytesIO(raw))
    size = 8 * rows * columns if layout == "array" else 28 * entries + 8 * (rows + columns)
    memory.require(size, f"{path}, {rows:,} by {columns:,},")
    return InMemory(str(path), mmread(io.BytesIO(raw)))
