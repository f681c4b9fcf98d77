"""A checksum of a problem that does not depend on how its rows are stored or shared out.

It is the sum, modulo 2⁶⁴, of a hash of each row of A together with that row's b and r.
"""

from typing import Any

import numpy as np

from mpibreg.arrays import Array, Vector, batches, is_operator, is_sparse

MODULUS = 1 << 64


def checksum(matrix: Any, b: Vector, background: Vector) -> int:
    """An operator has no entries to hash, so only its b and r count."""
    hashes = np.zeros(b.size, np.uint64) if is_operator(matrix) else _row_hashes(matrix)
    return int(_scrambled(_scrambled(hashes + _bits(b)) + _bits(background)).sum())


def _row_hashes(matrix: Any) -> Array:
    m, n = matrix.shape
    keys = _scrambled(np.arange(1, n + 1, dtype=np.uint64)) | np.uint64(1)
    hashes = np.empty(m, np.uint64)
    for rows in batches(m, 8 * (matrix.nnz // m if is_sparse(matrix) else n)):
        if is_sparse(matrix):
            starts = matrix.indptr[rows.start : rows.stop + 1]
            span = slice(starts[0], starts[-1])
            running = np.zeros(starts[-1] - starts[0] + 1, np.uint64)
            np.cumsum(_bits(matrix.data[span]) * keys[matrix.indices[span]], out=running[1:])
            hashes[rows] = np.diff(running[starts - starts[0]])
        else:
            hashes[rows] = _bits(matrix[rows]) @ keys
    return hashes


def _bits(values: Array) -> Array:
    """Zero gives zero, so that dense and sparse agree. The fold brings the exponent into the low bits."""
    bits = np.add(values, 0.0, dtype=np.float64).view(np.uint64)
    return bits ^ (bits >> np.uint64(32))


def _scrambled(words: Array) -> Array:
    for _ in range(2):
        words = (words ^ (words >> np.uint64(29))) * np.uint64(0x9E3779B97F4A7C15)
    return words ^ (words >> np.uint64(32))
