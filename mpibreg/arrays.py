"""Array types and helpers that every layer shares."""

import math
from collections.abc import Callable, Iterator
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


class Lazy:
    """An array that is too large to hold. It is sliced along its last axis only, and `read` gives each such stretch."""

    def __init__(self, shape: tuple[int, ...], dtype: Any, read: Callable[[slice], Array]) -> None:
        self.shape, self.dtype, self.read, self.size = shape, np.dtype(dtype), read, math.prod(shape)

    def __getitem__(self, key: Any) -> Array:
        last = key[-1] if isinstance(key, tuple) else slice(None) if key is ... else key
        return self.read(slice(*last.indices(self.shape[-1])[:2]))

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return np.asarray(self[...], dtype)


def is_sparse(matrix: Any) -> bool:
    """Recognise SciPy's sparse types without importing SciPy."""
    return hasattr(matrix, "tocsr") and hasattr(matrix, "nnz")


def bytes_of(matrix: Any) -> int:
    """Zero for an operator."""
    return int(matrix.data.nbytes + matrix.indices.nbytes if is_sparse(matrix) else getattr(matrix, "nbytes", 0))


def is_operator(matrix: Any) -> bool:
    return hasattr(matrix, "matvec") and hasattr(matrix, "rmatvec")
