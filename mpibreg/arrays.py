"""Array types and helpers that every layer shares."""

from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Vector: TypeAlias = NDArray[np.float64]
Array: TypeAlias = NDArray[Any]

BATCH_ENTRIES = 1 << 20
ROUNDING = float(np.finfo(float).eps)


def batches(rows: int, width: int = 1) -> Iterator[slice]:
    """Cut rows of `width` entries into slices small enough that a temporary copy does not matter."""
    step = max(1, BATCH_ENTRIES // max(width, 1))
    for start in range(0, rows, step):
        yield slice(start, min(start + step, rows))


def is_sparse(matrix: Any) -> bool:
    """Recognise SciPy's sparse types without importing SciPy."""
    return hasattr(matrix, "tocsr") and hasattr(matrix, "nnz")


def bytes_of(matrix: Any) -> int:
    """Zero for an operator."""
    return int(matrix.data.nbytes + matrix.indices.nbytes if is_sparse(matrix) else getattr(matrix, "nbytes", 0))


def is_operator(matrix: Any) -> bool:
    return hasattr(matrix, "matvec") and hasattr(matrix, "rmatvec")
