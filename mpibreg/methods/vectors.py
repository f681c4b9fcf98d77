"""Arithmetic on long vectors that is written once, and run by NumPy or by the compiler.

A kernel takes one block of its vectors, small enough to stay in the cache, and adds what it sums to `totals`. Its loops
are `for k in each(size)`. To NumPy, k is the whole block at once, and to the compiler it is one entry after another.
So it uses only arithmetic and the helpers here, of which `vector_loops` has the compiled forms.
"""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from mpibreg.arrays import Array, Vector

Kernel = Callable[[int, int, Vector, Any], None]
"""It takes where its block starts and stops, `totals`, and a tuple of everything else."""


def each(size: int) -> Iterable[Any]:
    return (slice(None),)


def larger(a: Any, b: Any) -> Any:
    return np.maximum(a, b)


def smaller(a: Any, b: Any) -> Any:
    return np.minimum(a, b)


def dot(u: Array, v: Array) -> float:
    return u.dot(v)


def add_dots(totals: Vector, rows: Array, start: int, v: Vector) -> None:
    """Add each row's product with v, which stands for the columns from `start` on."""
    totals += rows[:, start : start + v.size].dot(v)


def add_gram(totals: Vector, rows: Array, start: int, weights: Vector) -> None:
    """Add the rows' weighted products with each other, as a flat matrix."""
    part = rows[:, start : start + weights.size]
    totals += (part * weights).dot(part.T).ravel()


def mix(weights: Vector, rows: Array, start: int, stop: int) -> Vector:
    return weights.dot(rows[:, start:stop])
