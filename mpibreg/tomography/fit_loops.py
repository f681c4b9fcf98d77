"""The loops of `fit` over some lines of a volume. `ends` are the fixed planes beside it, or empty where it has none."""

import numpy as np

from mpibreg.arrays import Array
from mpibreg.loops import compiled


@compiled("contract", inline=True)
def _pull(difference: np.float32, edge: np.float32) -> np.float32:
    """The slope of Huber's function."""
    return min(max(difference, -edge), edge)


@compiled("contract", inline=True)
def _beside(volume: Array, ends: tuple, z: int, row: int) -> tuple:
    """The four lines beside one. Where there is none, the line itself stands in, since it pulls with no force."""
    before = volume[z - 1, row] if z else ends[0][row] if ends[0].size else volume[z, row]
    after = volume[z + 1, row] if z < len(volume) - 1 else ends[1][row] if ends[1].size else volume[z, row]
    return before, after, volume[z, max(row - 1, 0)], volume[z, min(row + 1, volume.shape[1] - 1)]


@compiled("contract", "reassoc", "nsz")
def step(first: int, last: int, arrays: tuple, ends: tuple, numbers: Array) -> None:
    """Set x to a gradient step from `ahead`, and write the next point ahead over `change`."""
    x, ahead, change, at_anchor, sizes = arrays
    boost, beta, edge, momentum, length, least = numbers[0], numbers[1], numbers[2], numbers[3], numbers[4], numbers[5]
    width, one, along = np.uint64(x.shape[2]), np.uint64(1), np.zeros(x.shape[2] + 1, np.float32)
    for line in range(first, last):
        z, row = divmod(line, x.shape[1])
        own, old, new, known, size = ahead[z, row], x[z, row], change[z, row], at_anchor[z, row], sizes[z, row]
        before, after, above, below = _beside(ahead, ends, z, row)
        for j in range(width - one):
            along[j + one] = _pull(own[j + one] - own[j], edge)
        for j in range(width):
            pull = _pull(own[j] - before[j], edge) + _pull(own[j] - after[j], edge) + along[j] - along[j + one]
            pull += _pull(own[j] - above[j], edge) + _pull(own[j] - below[j], edge)
            new[j] = boost * new[j] + beta * pull
        for j in range(width):
            moved = max(own[j] - length * size[j] * (new[j] + known[j]), least)
            new[j], old[j] = moved + momentum * (moved - old[j]), moved


@compiled("contract", "reassoc", "nsz")
def _cost(line: Array, other: Array, edge: np.float32) -> float:
    total = 0.0
    for j in range(np.uint64(other.size)):
        difference = line[j] - other[j]
        slope = _pull(difference, edge)
        total += np.float64(slope) * (difference - slope * np.float32(0.5))
    return total


@compiled()
def roughness(first: int, last: int, x: Array, ends: tuple, edge: np.float32) -> float:
    """Huber's function, summed over the pairs of neighbours."""
    total = 0.0
    for line in range(first, last):
        z, row = divmod(line, x.shape[1])
        own, (before, after, _, below) = x[z, row], _beside(x, ends, z, row)
        total += _cost(own, own[1:], edge) + _cost(own, below, edge) + _cost(own, after, edge)
        total += 0.0 if z else _cost(own, before, edge)
    return total
