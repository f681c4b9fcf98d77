"""The compiled forms of the helpers in `vectors`, so that the compiler can take its kernels as they are."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numba.extending import overload, register_jitable

from mpibreg.arrays import Vector
from mpibreg.loops import compiled
from mpibreg.methods import vectors

_BLOCK = 1024  # to fit the first level of the cache
_OPTIONS: dict[str, Any] = {"fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy"}


@cache
def compiled_loop(kernel: vectors.Kernel) -> Any:
    register_jitable(fastmath={"contract", "nsz"}, error_model="numpy")(kernel)

    def loop(start: int, stop: int, count: int, arguments: tuple) -> Vector:
        totals = np.zeros(count)
        for at in range(start, stop, _BLOCK):
            kernel(at, min(at + _BLOCK, stop), totals, arguments)
        return totals

    return compiled(uses=(kernel, vectors))(loop)


def _stands_for(helper: Callable[..., Any]) -> Callable[[Callable[..., Any]], Any]:
    return lambda loop: overload(helper, jit_options=_OPTIONS, strict=False)(lambda *types: loop)  # type: ignore[arg-type]


@_stands_for(vectors.each)
def _each(size: int) -> range:
    """Unsigned, or the test for a negative index would keep every such loop from being vectorised."""
    return range(np.uint64(max(size, 0)))


@_stands_for(vectors.larger)
def _larger(a: float, b: float) -> float:
    return b if a < b else a


@_stands_for(vectors.smaller)
def _smaller(a: float, b: float) -> float:
    return b if a > b else a


@_stands_for(vectors.dot)
def _dot(u: Any, v: Any) -> float:
    total = 0.0
    for k in range(u.size):
        total += np.float64(u[k]) * v[k]
    return total


@_stands_for(vectors.add_dots)
def _add_dots(totals: Any, rows: Any, start: int, v: Any) -> None:
    for i in range(len(rows)):
        totals[i] += vectors.dot(rows[i][start : start + v.size], v)


@_stands_for(vectors.add_gram)
def _add_gram(totals: Any, rows: Any, start: int, weights: Any) -> None:
    count, weighted = len(rows), np.empty(weights.size)
    for i in range(count):
        row = rows[i][start : start + weights.size]
        for k in range(weights.size):
            weighted[k] = weights[k] * row[k]
        for j in range(i + 1):
            totals[i * count + j] += vectors.dot(rows[j][start : start + weights.size], weighted)
            totals[j * count + i] = totals[i * count + j]


@_stands_for(vectors.mix)
def _mix(weights: Any, rows: Any, start: int, stop: int) -> Any:
    total = np.zeros(stop - start)
    for i in range(len(rows)):
        row, weight = rows[i][start:stop], weights[i]
        for k in range(row.size):
            total[k] += weight * row[k]
    return total
