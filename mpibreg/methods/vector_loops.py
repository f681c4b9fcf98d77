"""The helpers of `vectors` as loops, so that the compiler can take its kernels as they are."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numba.extending import overload

from mpibreg.loops import compiled
from mpibreg.methods import vectors

_OPTIONS: dict[str, Any] = {
    "jit_options": {"fastmath": {"reassoc", "contract"}, "error_model": "numpy"},
    "strict": False,
}


@cache
def loop_of(kernel: Callable[..., Any]) -> Any:
    return compiled("contract", "nsz")(kernel)


def _stands_for(helper: Callable[..., Any]) -> Callable[[Callable[..., Any]], Any]:
    return lambda loop: overload(helper, **_OPTIONS)(lambda *types: loop)


@_stands_for(vectors.dot)
def _dot(u: Any, v: Any) -> float:
    total = 0.0
    for j in range(u.size):
        total += np.float64(u[j]) * v[j]
    return total


@_stands_for(vectors.put)
def _put(target: Any, start: int, values: Any) -> None:
    part = target[start : start + values.size]
    for j in range(values.size):
        part[j] = values[j]


@_stands_for(vectors.add_dots)
def _add_dots(sums: Any, rows: Any, start: int, v: Any) -> None:
    for i in range(len(rows)):
        sums[i] += vectors.dot(rows[i][start : start + v.size], v)


@_stands_for(vectors.add_gram)
def _add_gram(sums: Any, rows: Any, start: int, weights: Any) -> None:
    weighted = np.empty(weights.size)
    for i in range(len(rows)):
        row = rows[i][start : start + weights.size]
        for j in range(weights.size):
            weighted[j] = weights[j] * row[j]
        for other in range(i + 1):
            product = vectors.dot(rows[other][start : start + weights.size], weighted)
            sums[i, other] += product
            sums[other, i] = sums[i, other]


@_stands_for(vectors.mix)
def _mix(weights: Any, rows: Any, start: int, stop: int) -> Any:
    total = np.zeros(stop - start)
    for i in range(len(rows)):
        row, weight = rows[i][start:stop], weights[i]
        for j in range(row.size):
            total[j] += weight * row[j]
    return total
