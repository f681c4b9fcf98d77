"""The banded solve of the search for stripes."""

import numpy as np

from mpibreg.arrays import Array
from mpibreg.loops import compiled


@compiled()
def solve_five_bands(middle: Array, near: Array, far: Array, right: Array) -> Array:
    """One symmetric positive definite system for each row, given as its diagonal and the two bands below it."""
    count = right.shape[1]
    x, pivots, one, two = right.copy(), np.empty(count), np.zeros(count), np.zeros(count)
    for row in range(len(x)):
        for i in range(count):
            pivots[i], below = middle[row, i], near[row, i]
            if i > 0:
                pivots[i] -= one[i - 1] ** 2 * pivots[i - 1]
                below -= one[i - 1] * two[i - 1] * pivots[i - 1]
                x[row, i] -= one[i - 1] * x[row, i - 1]
            if i > 1:
                pivots[i] -= two[i - 2] ** 2 * pivots[i - 2]
                x[row, i] -= two[i - 2] * x[row, i - 2]
            one[i], two[i] = below / pivots[i], far[row, i] / pivots[i]
        for i in range(count - 1, -1, -1):
            x[row, i] /= pivots[i]
            if i + 1 < count:
                x[row, i] -= one[i] * x[row, i + 1]
            if i + 2 < count:
                x[row, i] -= two[i] * x[row, i + 2]
    return x
