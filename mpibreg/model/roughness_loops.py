"""The smoothness penalties as compiled loops, a few lines of the image at a time."""

import numpy as np

from mpibreg.arrays import Vector
from mpibreg.loops import compiled
from mpibreg.model.pair_costs import huber, relative
from mpibreg.threads import Threads, spans

_RUN = 1024  # entries: they stay in the first cache, and a vectorised loop's scalar ends count for little
_huber, _relative = compiled("contract")(huber), compiled("contract")(relative)


def evaluate(
    x: Vector, shape: tuple[int, ...], along: tuple[float, ...], formula: tuple, threads: Threads
) -> tuple[float, Vector, Vector]:
    """`along` has β for each axis. `formula` says whether the cost is Huber's, and has its two parameters."""
    missing = 3 - len(shape)
    shape, weights = (1,) * missing + tuple(shape), np.array((0.0,) * missing + along)
    gradient, curvature, lines = np.empty_like(x), np.empty_like(x), x.size // shape[2]
    values = threads.map(
        lambda span: _lines(*span, x, gradient, curvature, shape, weights, formula), spans(lines, shape[2])
    )
    return sum(values) / 2, gradient, curvature


@compiled("reassoc", "contract", uses=(huber,))
def _side(p: Vector, q: Vector, gradient: Vector, curvature: Vector, weights: Vector, formula: tuple) -> float:
    """Add what the neighbours q do to the entries p. Each pair is met from both sides, so no two threads collide."""
    is_huber, first, second = formula
    total = 0.0
    if is_huber:
        for j in range(p.size):
            cost, slope, bend = _huber(p[j], q[j], first, second)
            total += weights[j] * cost
            gradient[j] += weights[j] * slope
            curvature[j] += weights[j] * bend
    else:
        for j in range(p.size):
            cost, slope, bend = _relative(p[j], q[j], first, second)
            total += weights[j] * cost
            gradient[j] += weights[j] * slope
            curvature[j] += weights[j] * bend
    return total


@compiled(uses=(huber,))
def _lines(
    start: int, stop: int, x: Vector, gradient: Vector, curvature: Vector, shape: tuple, weights: Vector, formula: tuple
) -> float:
    """A run of lines in one plane is taken as one vector, in which the pairs across a line's end have no weight."""
    _, rows, width = shape
    most, plane, total = max(1, _RUN // width), rows * width, 0.0
    along = np.empty((3, most * width))
    for axis in range(3):
        along[axis] = weights[axis]
    along[2, width - 1 :: width] = 0.0
    while start < stop:
        floor = start // rows * plane
        i, j = start * width, min(min(start + most, stop) * width, floor + plane)
        gradient[i:j], curvature[i:j], start = 0.0, 0.0, j // width
        for axis, step, low, high in ((2, 1, i, j), (1, width, floor, floor + plane), (0, plane, 0, x.size)):
            for a, b, to in ((max(i, low + step), j, -step), (i, min(j, high - step), step)):
                if a < b:
                    total += _side(x[a:b], x[a + to : b + to], gradient[a:b], curvature[a:b], along[axis], formula)
    return total
