"""Which worker holds which rows."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from mpibreg.arrays import Array

Shares = tuple[float, ...]
"""A weight for each worker, from rank 1 up."""

_RUNS_FOR_A_WORKER = 2048  # few enough to read quickly from a file
_GOLDEN = 0.6180339887498949


@dataclass(frozen=True)
class Partition:
    """Deals out short runs of rows, so that every worker holds a fair sample of A.

    With `strip`, each worker holds one stretch of whole image lines of that many rows instead. No `group` of rows is
    ever cut in two.
    """

    rows: int
    strip: int = 0
    group: int = 1

    def owners(self, shares: Shares, rows: slice = slice(None)) -> Array:
        """The worker of each row."""
        run, owners = _deal(self, shares)
        return owners[np.arange(*rows.indices(self.rows)) // run]

    def rows_of(self, worker: int, shares: Shares) -> Array:
        run, owners = _deal(self, shares)
        rows = (np.flatnonzero(owners == worker)[:, None] * run + np.arange(run)).ravel()
        return rows[rows < self.rows]

    def piece_of(self, worker: int, shares: Shares, index: int, count: int) -> Array:
        """One of `count` pieces of a worker's rows. It may be empty."""
        rows = self.rows_of(worker, shares)
        each, more = divmod(-(-rows.size // self.group), count)
        start, stop = (self.group * (at * each + min(at, more)) for at in (index, index + 1))
        return rows[start:stop]


@lru_cache(maxsize=1)
def _deal(partition: Partition, shares: Shares) -> tuple[int, Array]:
    group = partition.group
    run = partition.strip or group * max(1, partition.rows // (_RUNS_FOR_A_WORKER * len(shares) * group))
    runs = np.arange(-(-partition.rows // run))
    # Multiples of the golden ratio have no period that could fall in step with one in the rows.
    order = runs if partition.strip else np.argsort(runs * _GOLDEN % 1)
    ends = np.round(np.cumsum(shares) / sum(shares) * runs.size)
    owners = np.empty(runs.size, np.int32)
    owners[order] = np.searchsorted(ends, runs, side="right") + 1
    return run, owners
