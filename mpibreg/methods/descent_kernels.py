"""The three passes over the vectors that a quasi-Newton step takes. `vectors` says what a kernel may use."""

import numpy as np

from mpibreg.arrays import Vector
from mpibreg.methods.vectors import add_dots, add_gram, dot, each, larger, mix, smaller

_KEEP = 0.2  # an entry keeps at least this part of its value in one step
_SMALL = 0.03  # of a typical entry; down to this, smaller entries take shorter steps, by the fourth root of their size
_LEAST = 1e-150  # below this, products with A would be slow subnormal numbers
_TINY = 1e-200  # keeps 0/0 from the entries that are held at zero


def set_diagonal(i: int, j: int, totals: Vector, arguments: tuple) -> None:
    x, gradient, sums, curvature, bends, damping, diagonal, extra, moves, changes, newest, numbers = arguments
    by_sum, by_value, floor, cap, scale = numbers
    x, g, s, c, d, e, used = x[i:j], gradient[i:j], sums[i:j], curvature[i:j], diagonal[i:j], extra[i:j], len(moves)
    for k in each(j - i):
        per_x = 1 / (x[k] + _TINY)
        em = (s[k] + larger(-g[k], 0.0)) * per_x
        estimate = c[k] / np.sqrt(np.sqrt(smaller(x[k] * (by_sum * s[k] + by_value), 1.0) + _SMALL))
        d[k] = smaller(larger(estimate, floor * em), cap * em) + _TINY
        e[k] = larger(g[k], 0.0) * per_x
    for more, to in ((bends[i:j], d), (damping[i:j], e)):
        if more.size:
            for k in each(j - i):
                to[k] += more[k]
    light = np.empty(j - i)
    for k in each(j - i):
        light[k] = s[k] / d[k]
    totals[0] += dot(s, light)
    if newest >= 0:
        change, heavy = changes[newest][i:j], np.empty(j - i)
        for k in each(j - i):
            free = 1 / (d[k] + scale * e[k])
            light[k], heavy[k] = change[k] * free, s[k] * free
        totals[1] += dot(moves[newest][i:j], s)
        totals[2] += dot(change, light)
        totals[3] += dot(change, heavy)
        totals[4] += dot(s, heavy)
    add_dots(totals[5 : 5 + used], moves, i, g)
    add_gram(totals[5 + used :], moves, i, e)


def scale_residual(i: int, j: int, totals: Vector, arguments: tuple) -> None:
    """Apply the diagonal to what the first loop leaves of the gradient, and take the products for the second."""
    gradient, sums, diagonal, extra, direction, moves, changes, first, ratio, scale = arguments
    g, s, d, e, scaled, used = gradient[i:j], sums[i:j], diagonal[i:j], extra[i:j], direction[i:j], len(moves)
    by_changes, by_moves, heavy = mix(first, changes, i, j), mix(first, moves, i, j), np.empty(j - i)
    for k in each(j - i):
        inverse = scale / (d[k] + scale * e[k])
        scaled[k] = inverse * (g[k] - ratio * by_changes[k] - e[k] * by_moves[k])
        heavy[k] = s[k] * inverse
    for at, vector in enumerate((scaled, heavy)):
        totals[at] += dot(s, vector)
        for k in each(j - i):
            by_changes[k], by_moves[k] = ratio * vector[k], e[k] * vector[k]
        add_dots(totals[2 + at * used : 2 + (at + 1) * used], changes, i, by_changes)
        add_dots(totals[2 + at * used : 2 + (at + 1) * used], moves, i, by_moves)


def step(i: int, j: int, totals: Vector, arguments: tuple) -> None:
    """Write the trial point, and sum the slope of F towards it."""
    x, gradient, sums, diagonal, extra, direction, trial, moves, second, numbers = arguments
    length, scale, along_mass, negligible, least_sum = numbers
    x, g, s, d, e, scaled, new = x[i:j], gradient[i:j], sums[i:j], diagonal[i:j], extra[i:j], direction[i:j], trial[i:j]
    move = mix(second, moves, i, j)
    for k in each(j - i):
        whole = scaled[k] + move[k] - along_mass * scale * s[k] / (d[k] + scale * e[k])
        shrinks = (x[k] * (s[k] + least_sum + larger(g[k], 0.0)) > negligible) & (x[k] > _LEAST)
        landing = larger(x[k] - length * whole, x[k] * (1 - (1 - _KEEP) * shrinks))
        move[k], new[k] = landing - x[k], landing
    totals[0] += dot(g, move)
