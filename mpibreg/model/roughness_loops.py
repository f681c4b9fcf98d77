"""The smoothness penalties as compiled loops, a line of the image at a time."""

import numpy as np

from mpibreg.arrays import Array, Vector
from mpibreg.loops import compiled
from mpibreg.model.roughness import Huber, Penalty, Roughness, huber, relative
from mpibreg.threads import Threads, spans

_huber, _relative = compiled("contract")(huber), compiled("contract")(relative)


def evaluate(roughness: Roughness, x: Vector, threads: Threads) -> Penalty:
    missing = 3 - len(roughness.shape)
    _, rows, width = (1,) * missing + roughness.shape
    weights = np.array((0.0,) * missing + roughness.weights())
    gradient, curvature = np.empty_like(x), np.empty_like(x)
    arrays = [array.reshape(-1, width) for array in (x, gradient, curvature)]
    formula = (isinstance(roughness, Huber), *map(float, roughness.parameters))
    values = threads.map(lambda span: _lines(*span, *arrays, rows, weights, formula), spans(x.size // width, width))
    return Penalty(sum(values) / 2, gradient, curvature)


@compiled("reassoc", "contract", uses=(huber,))
def _side(p: Vector, q: Vector, gradient: Vector, curvature: Vector, weight: float, formula: tuple) -> float:
    """Add what the neighbours q do to the entries p. Each pair is met from both sides, so no two threads collide."""
    is_huber, first, second = formula
    total = 0.0
    if is_huber:
        for j in range(p.size):
            cost, slope, bend = _huber(p[j], q[j], first, second)
            total += cost
            gradient[j] += weight * slope
            curvature[j] += weight * bend
    else:
        for j in range(p.size):
            cost, slope, bend = _relative(p[j], q[j], first, second)
            total += cost
            gradient[j] += weight * slope
            curvature[j] += weight * bend
    return weight * total


@compiled(uses=(huber,))
def _lines(
    start: int, stop: int, x: Array, gradient: Array, curvature: Array, rows: int, weights: Vector, formula: tuple
) -> float:
    total = 0.0
    for i in range(start, stop):
        line, slopes, bends = x[i], gradient[i], curvature[i]
        slopes[:], bends[:] = 0.0, 0.0
        total += _side(line[1:], line[:-1], slopes[1:], bends[1:], weights[2], formula)
        total += _side(line[:-1], line[1:], slopes[:-1], bends[:-1], weights[2], formula)
        for step in (-1, 1):
            if 0 <= i % rows + step < rows:
                total += _side(line, x[i + step], slopes, bends, weights[1], formula)
            if 0 <= i + step * rows < len(x):
                total += _side(line, x[i + step * rows], slopes, bends, weights[0], formula)
    return total
