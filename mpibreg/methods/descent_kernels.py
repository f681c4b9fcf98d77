"""The three passes over the vectors that a quasi-Newton step takes. `vectors` says what a kernel may use."""

import numpy as np

from mpibreg.arrays import Array, Vector
from mpibreg.methods.vectors import add_dots, add_gram, dot, mix, put

_KEEP = 0.2  # an entry keeps at least this part of its value in one step
_SMALL = 0.03  # of a typical entry; down to this, smaller entries take shorter steps, by the fourth root of their size
_LEAST = 1e-150  # below this, products with A would be slow subnormal numbers
_TINY = 1e-200  # keeps 0/0 from the entries that are held at zero


def set_diagonal(
    start: int,
    stop: int,
    block: int,
    x: Vector,
    gradient: Vector,
    sums: Vector,
    curvature: Vector,
    bends: Vector,
    damping: Vector,
    diagonal: Vector,
    extra: Vector,
    moves: Array,
    changes: Array,
    newest: int,
    by_sum: float,
    by_value: float,
    floor: float,
    cap: float,
    scale: float,
) -> Vector:
    used = len(moves)
    totals = np.zeros(5 + used + used * used)
    for i in range(start, stop, block):
        j = min(i + block, stop)
        g, s, per_x = gradient[i:j], sums[i:j], 1 / (x[i:j] + _TINY)
        em = (s + np.maximum(-g, 0.0)) * per_x
        d = curvature[i:j] / np.sqrt(np.sqrt(np.minimum(x[i:j] * (by_sum * s + by_value), 1.0) + _SMALL))
        d = np.minimum(np.maximum(d, floor * em), cap * em) + _TINY
        e = np.maximum(g, 0.0) * per_x
        if bends.size:
            d = d + bends[i:j]
        if damping.size:
            e = e + damping[i:j]
        put(diagonal, i, d)
        put(extra, i, e)
        totals[0] += dot(s, s / d)
        if newest >= 0:
            change, free = changes[newest][i:j], 1 / (d + scale * e)
            heavy = s * free
            totals[1] += dot(moves[newest][i:j], s)
            totals[2] += dot(change, change * free)
            totals[3] += dot(change, heavy)
            totals[4] += dot(s, heavy)
        add_dots(totals[5 : 5 + used], moves, i, g)
        add_gram(totals[5 + used :].reshape(used, used), moves, i, e)
    return totals


def scale_residual(
    start: int,
    stop: int,
    block: int,
    gradient: Vector,
    sums: Vector,
    diagonal: Vector,
    extra: Vector,
    direction: Vector,
    moves: Array,
    changes: Array,
    first: Vector,
    ratio: float,
    scale: float,
) -> Vector:
    """Apply the diagonal to what the first loop leaves of the gradient, and take the products for the second."""
    used = len(moves)
    totals = np.zeros(2 + 2 * used)
    for i in range(start, stop, block):
        j = min(i + block, stop)
        e = extra[i:j]
        inverse = scale / (diagonal[i:j] + scale * e)
        scaled = inverse * (gradient[i:j] - ratio * mix(first, changes, i, j) - e * mix(first, moves, i, j))
        heavy = sums[i:j] * inverse
        put(direction, i, scaled)
        totals[0] += dot(sums[i:j], heavy)
        totals[1] += dot(sums[i:j], scaled)
        add_dots(totals[2 : 2 + used], changes, i, ratio * scaled)
        add_dots(totals[2 : 2 + used], moves, i, e * scaled)
        add_dots(totals[2 + used :], changes, i, ratio * heavy)
        add_dots(totals[2 + used :], moves, i, e * heavy)
    return totals


def step(
    start: int,
    stop: int,
    block: int,
    x: Vector,
    gradient: Vector,
    sums: Vector,
    diagonal: Vector,
    extra: Vector,
    direction: Vector,
    trial: Vector,
    moves: Array,
    second: Vector,
    length: float,
    scale: float,
    along_mass: float,
    negligible: float,
    least_sum: float,
) -> Vector:
    """Write the trial point, and return the slope of F towards it."""
    slope = np.zeros(1)
    for i in range(start, stop, block):
        j = min(i + block, stop)
        here, g, s = x[i:j], gradient[i:j], sums[i:j]
        whole = (
            direction[i:j] + mix(second, moves, i, j) - along_mass * scale * s / (diagonal[i:j] + scale * extra[i:j])
        )
        shrinks = (here * (s + least_sum + np.maximum(g, 0.0)) > negligible) & (here > _LEAST)
        new = np.maximum(here - length * whole, here * (1 - (1 - _KEEP) * shrinks))
        put(trial, i, new)
        slope[0] += dot(g, new - here)
    return slope
