"""Arithmetic on long vectors that is written once, and run by NumPy or by the compiler.

A kernel takes the entries from `start` to `stop` in blocks that stay in the cache, and returns a vector of sums.
It uses only array expressions and the helpers here, for which `vector_loops` has loops.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from mpibreg.arrays import Array, Vector
from mpibreg.threads import Threads, spans

_NUMPY_BLOCK, _COMPILED_BLOCK = 16384, 1024  # to fit the second cache level, and the first


def sweep(kernel: Callable[..., Vector], threads: Threads | None, size: int, *arguments: Any) -> Vector:
    """With no threads, NumPy runs the kernel."""
    if threads is None:
        return kernel(0, size, _NUMPY_BLOCK, *arguments)
    from mpibreg.methods.vector_loops import loop_of

    loop = loop_of(kernel)
    return np.sum(threads.map(lambda span: loop(*span, _COMPILED_BLOCK, *arguments), spans(size)), axis=0)


def dot(u: Array, v: Array) -> float:
    return u.dot(v)


def put(target: Array, start: int, values: Array) -> None:
    target[start : start + values.size] = values


def add_dots(sums: Vector, rows: Array, start: int, v: Vector) -> None:
    """Add each row's product with v, which stands for the columns from `start` on."""
    sums += rows[:, start : start + v.size].dot(v)


def add_gram(sums: Array, rows: Array, start: int, weights: Vector) -> None:
    """Add the rows' weighted products with each other."""
    part = rows[:, start : start + weights.size]
    sums += (part * weights).dot(part.T)


def mix(weights: Vector, rows: Array, start: int, stop: int) -> Vector:
    return weights.dot(rows[:, start:stop])
