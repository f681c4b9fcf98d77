"""Each worker's delay statistics, exact, from counts that do not grow with the run's length."""

import numpy as np

from mpibreg.arrays import Array
from mpibreg.runlog.layout import DELAYS

_BITS = 40  # a key is a worker in the high bits and a delay in the low ones


class Delays:
    def __init__(self, workers: int) -> None:
        self.keys, self.counts = np.zeros(0, np.int64), np.zeros(0, np.int64)
        self.compute, self.present = np.zeros(workers), np.zeros(workers)
        """Seconds that each worker spent computing, and in the job."""

    def add(self, workers: Array, delays: Array, seconds: Array) -> None:
        keys, counts = np.unique(workers.astype(np.int64) << _BITS | delays, return_counts=True)
        self.keys, position = np.unique(np.concatenate([self.keys, keys]), return_inverse=True)
        self.counts = np.bincount(position, np.concatenate([self.counts, counts])).astype(np.int64)
        self.compute += np.bincount(workers - 1, seconds, self.compute.size)

    def table(self) -> dict[str, Array]:
        """A worker that never answered has zeros."""
        rows = np.zeros((self.compute.size, 5))
        bounds = np.searchsorted(self.keys, np.arange(1, len(rows) + 2, dtype=np.int64) << _BITS)
        for row, start, stop in zip(rows, bounds, bounds[1:]):
            if start < stop:
                delays, counts = self.keys[start:stop] & ((1 << _BITS) - 1), self.counts[start:stop]
                running = np.cumsum(counts)
                # The same interpolation as numpy.percentile.
                whole, part = np.divmod(np.array([0.5, 0.95]) * (running[-1] - 1), 1)
                below, above = (delays[np.searchsorted(running[:-1], whole + i, side="right")] for i in (0, 1))
                row[:] = (
                    running[-1],
                    delays @ counts / running[-1],
                    *(below + part * (above - below)),
                    delays[-1],
                )
        updates, mean, median, p95, most = rows.T
        idle = np.maximum(self.present - self.compute, 0)
        columns = (
            updates.astype(np.int64),
            mean,
            median,
            p95,
            most.astype(np.int64),
            self.compute.copy(),
            idle,
        )
        return dict(zip(DELAYS, columns))
