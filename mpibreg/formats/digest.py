"""A digest of all the values of some inputs, by which a resumed run knows that they have not changed."""

import hashlib
import zlib
from typing import Any

import numpy as np

from mpibreg.formats.files import reading
from mpibreg.formats.stored import Box, InMemory, Stored, all_of, blocks, extent


def digest_of(*things: Any) -> str:
    """Each is a stored array, an array in memory, or something with a stable `repr`, such as a number or None."""
    whole = hashlib.sha256()
    for thing in things:
        if isinstance(thing, np.ndarray) and thing.size:
            thing = InMemory("an array", thing)
        whole.update((digest_of_box(thing, all_of(thing.shape)) if isinstance(thing, Stored) else repr(thing)).encode())
        whole.update(b"\0")
    return whole.hexdigest()[:16]


def digest_of_box(stored: Stored, parts: Box) -> str:
    """Each plane has a running CRC, so the result does not depend on the chunks in which the file is best read."""
    if stored.sparse:
        matrix = stored.take(np.arange(parts[0].start, parts[0].stop), np.float64)[:, parts[1]]
        return digest_of(matrix.data, matrix.indices.astype(np.int64), matrix.indptr.astype(np.int64))
    sums = np.zeros(extent(parts)[:-2], "<u4")
    for block in blocks(parts, stored.chunks):
        with reading(stored.name):
            values = stored.native(block)
        if stored.masked is not None:
            values = np.where(stored.masked[block], np.nan, values)
        values = np.ascontiguousarray(values, values.dtype.newbyteorder("<"))
        for place in np.ndindex(values.shape[:-2]):
            at = tuple(index + own.start - part.start for index, own, part in zip(place, block, parts))
            sums[at] = zlib.crc32(values[place].data, int(sums[at]))
    return hashlib.sha256(repr(extent(parts)).encode() + sums.tobytes()).hexdigest()[:16]
