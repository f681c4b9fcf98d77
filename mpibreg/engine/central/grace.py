"""Which workers a method should wait for, and for how long."""

import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from statistics import median_low

import numpy as np

from mpibreg.engine.central.assignment import Assignment
from mpibreg.engine.central.pool import WorkerPool
from mpibreg.methods.base import QUICK, SLOW, Order

# The quick workers may go on alone only if they hold this share of A, and this share of every band of its columns.
# With less, their rows mislead more than they help.
_LEAST_SHARE, _LEAST_COVER = 0.45, 0.2
_LEAST_LAG = 2.5  # a worker is slow if the others can finish so many orders during one of its own

# Ordinary jitter must not make a worker late. It is measured by the upper quartile of time over expected time, which
# rare hiccups do not move. If times are log-normal, only one order in 200 takes longer than this power of the quartile.
_JITTER_POWER = 3.8
# An order may take the first multiple of its usual time until the jitter is known, and never more than the second.
_FIRST_STRETCH, _MOST_STRETCH = 1.6, 4.0
_SLACK = 10  # times the link's latency is added to every deadline, for the operating system's own delays
_RATIOS = 64  # orders from which the jitter is measured
# When a late worker answers before its stand-ins do, their work was lost, and the next wait is longer by this many
# times its delay. That extra wait shrinks by the second factor when stand-ins do gain, and by the third in any round.
_AFTER_A_FALSE_ALARM, _AFTER_A_GAIN, _FORGETTING = 1.5, 0.7, 0.99


class Grace:
    def __init__(
        self, grace: float, pool: WorkerPool, assignment: Assignment, movable: bool, readable: Callable[[], bool]
    ) -> None:
        self.readable = readable
        self.grace, self.pool, self.speeds, self.movable = grace, pool, pool.speeds, movable
        self.members, self.shares = list(assignment.rows), assignment.shares
        used = assignment.bands.sum(axis=0) > 0
        self.cover = assignment.bands[:, used] / assignment.bands[:, used].sum(axis=0)
        self.slow: set[int] = set()
        self.expected: dict[int, float] = {}
        """Seconds for an order of `size`, of the workers that have been timed."""
        self.size, self.typical, self.stretch = 1.0, math.nan, (1 + grace) * _FIRST_STRETCH
        self.ratios: deque[float] = deque(maxlen=max(_RATIOS, 2 * len(self.members)))
        self.arrivals, self.due = 0, -math.inf
        self.debt = assignment.loaded.seconds
        """Copies are read only once as much time has been lost by waiting as reading takes."""
        self.margin = 0.0
        """Seconds more before stand-ins are called, after false alarms."""
        self.replaced: dict[int, float] = {}
        """When each worker that has stand-ins for this gradient was due."""

    def deadline(self, copying: bool) -> float:
        """When the orders that are out are overdue."""
        return math.inf if math.isnan(self.typical) else self.due + copying * (self.debt + self.margin)

    def sent(self, orders: Sequence[Order]) -> None:
        for order in orders:
            self._expect(order.worker, self.pool.busy[order.worker], order.size)

    def arrived(self, worker: int, round_trip: float, size: float) -> None:
        now = self.pool.link.now()
        if not math.isnan(self.typical):
            self.ratios.append(round_trip / (self._time(worker, size) + self.pool.link.latency or 1.0))
            if self.ratios[-1] > _LEAST_LAG and self.speeds.samples(worker) < 2:  # look at once, before its next order
                self.arrivals += len(self.members)
        if worker in self.replaced:
            self.margin = max(self.margin, _AFTER_A_FALSE_ALARM * (now - self.replaced.pop(worker)))
        if now > self.due > -math.inf and worker not in self.slow:
            self.debt, self.due = max(0.0, self.debt - (now - self.due)), now
        self.arrivals += 1

    def allows(self, copying: bool) -> bool:
        """Whether others may go on. If the files have gone, a copy would fail, and waiting is better."""
        return not copying or self.readable()

    def went_on(self, copying: bool, late: Sequence[int]) -> None:
        if copying:
            self.debt, self.replaced = 0.0, dict.fromkeys(late, self.due) | self.replaced

    def evaluated(self) -> None:
        """A gradient is complete. Those that are still awaited were rightly stood in for."""
        self.margin *= _AFTER_A_GAIN if self.replaced else _FORGETTING
        self.replaced = {}

    def news(self) -> Iterator[tuple[str, int]]:
        """Who has turned out slow, or quick again. It is looked into about once a round."""
        first = math.isnan(self.typical)
        if self.arrivals < len(self.members) * (_LEAST_SHARE if first else 1) - len(self.slow) * (not first):
            return
        self.arrivals, self.size = 0, median_low(self.pool.sizes.values())
        timed = [worker for worker in self.members if self.speeds.samples(worker)]
        self.expected = {worker: self.speeds.round_trip(worker, self.size) for worker in timed}
        self.typical = median_low(self.expected.values())
        if len(self.ratios) > _RATIOS / 4:
            quartile = max(1.0, sorted(self.ratios)[3 * len(self.ratios) // 4])
            self.stretch = (1 + self.grace) * min(quartile**_JITTER_POWER, _MOST_STRETCH)
        if first:
            for worker, since in self.pool.busy.items():
                self._expect(worker, since, self.pool.sizes.get(worker, self.size))
        slow = self._slow_workers()
        if slow - self.slow and not self.allows(self.movable):
            slow &= self.slow
        changed, self.slow = sorted(slow ^ self.slow), slow
        for worker in changed:
            yield SLOW if worker in slow else QUICK, worker

    def _time(self, worker: int, size: float) -> float:
        """One time alone may be a hiccup."""
        if self.speeds.samples(worker) < 2:
            return self.typical * size / self.size
        return self.speeds.round_trip(worker, size)

    def _expect(self, worker: int, since: float, size: float) -> None:
        if worker not in self.slow and not math.isnan(self.typical):
            self.due = max(self.due, since + self.stretch * self._time(worker, size) + _SLACK * self.pool.link.latency)

    def _slow_workers(self) -> set[int]:
        latency = self.pool.link.latency
        if max(self.expected.values()) + latency < _LEAST_LAG * (min(self.expected.values()) + latency):
            return set()
        # A slow worker whose rows can move gets no more orders, so one time is not enough to call it so.
        sure = {worker: time for worker, time in self.expected.items() if self.speeds.samples(worker) > self.movable}
        usual = np.array([sure.get(worker, self.typical) for worker in self.members]) + latency
        order = np.argsort(usual)
        typical = usual[order[np.searchsorted(np.cumsum(self.shares[order])[:-1], _LEAST_SHARE)]]
        quick = usual <= max(1 + self.grace, _LEAST_LAG * self.movable) * typical + latency
        covered = self.movable or self.cover[quick].sum(axis=0).min() >= _LEAST_COVER
        if usual.max() < _LEAST_LAG * (typical if self.movable else usual[quick].max()) or not covered:
            return set()
        return {worker for worker, is_quick in zip(self.members, quick) if not is_quick}
