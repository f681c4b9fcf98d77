"""The starting point that a job brings, on the columns of one central machine."""

import math

from mpibreg.arrays import Vector
from mpibreg.engine.central.centrals import Centrals
from mpibreg.formats.files import reading
from mpibreg.formats.stored import InMemory, Opener, Stored
from mpibreg.model.grid import Grid
from mpibreg.problems.checks import checked_vector
from mpibreg.problems.problem import read_start


def read_own_start(open_: Opener | None, grid: Grid | None, columns: int, centrals: Centrals) -> Vector | None:
    """Each central machine reads its own part where it can. Otherwise rank 0 reads it all, and deals it out."""
    frame, wholes = math.prod(grid.frame) if grid else columns, list[Vector]()

    def read_on_rank_0() -> bool | None:
        if open_ is None:
            return None
        stored = open_(frame)
        has_margin = math.prod(stored.shape) == columns
        if centrals.count > 1 and has_margin and not isinstance(stored, InMemory):
            return False
        start = read_start(lambda _: stored, columns if has_margin else frame)
        wholes.append(grid.extend(start) if grid and not has_margin else start)
        return True

    if (is_read := centrals.decide(read_on_rank_0)) is None:
        return None
    start, stop, _ = centrals.own.indices(columns)
    if is_read:
        return centrals.deal(wholes.pop() if wholes else None, stop - start)
    assert open_
    return centrals.each(lambda: _stretch(open_(columns), start, stop))


def _stretch(stored: Stored, start: int, stop: int) -> Vector:
    plane = math.prod(stored.shape[1:])
    first, last = start // plane, -(-stop // plane)
    with reading(stored.name):
        values = stored.region((slice(first, last), *(slice(0, size) for size in stored.shape[1:])))
    values = values.ravel()[start - first * plane : stop - first * plane].copy()
    return checked_vector(InMemory(f"{stored.name}, from entry {start + 1:,} on", values), values, "x0", None, [])
