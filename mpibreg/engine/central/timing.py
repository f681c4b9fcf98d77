"""Time each link before it gets rows, and each worker on a few of its rows before the method starts."""

import math
from dataclasses import dataclass
from statistics import median_low

import numpy as np

from mpibreg.arrays import Vector
from mpibreg.engine.central.assignment import Assignment
from mpibreg.engine.central.balance import level
from mpibreg.engine.central.pool import WorkerPool
from mpibreg.engine.transport import messages as m
from mpibreg.methods.base import SUBSET, Order
from mpibreg.operators.block_loss import ANY_SUBSET

# A link is tried with ever longer messages, so that a very slow one is never sent more than it can soon deliver.
_PING_DOUBLES = (1 << 12, 1 << 15, 1 << 18, 1 << 21)
_PING_FAIR = 0.03  # seconds. A link that takes longer twice in a row is slow
_PING_PATIENCE = 0.15  # and so is one that takes this long once. A busy machine may hold up a message nearly as long
_PING_LAG = 4.0  # times the typical link's time
_SECONDS_FOR_AN_ENTRY, _ENTRIES_IN_A_ROW = 2e-9, 100  # for a guess at a gradient's time, before any is known

_TRIAL_SUBSETS = 48  # a trial is one subset of so many
_TRIALS = (2, 3)  # the first may set things up, and one more is taken before anyone is called slow
_PLAINLY_SLOW = 2.0  # times the typical worker's time
# Where times are noisy, a slow worker gets as little as this part of its share. Too few rows cost the others
# little, and too many hold them all up.
_MOST_CAUTION = 0.6
_WORTH_DOING, _ROUNDS_TO_COME = 1.5, 20  # as a gain in a round, and the rounds over which it must pay for the reading

MESSAGES_IN_A_PASS = 4
"""Over a short run, with its subset steps. A link's time counts so many times against that of a gradient."""

# On emission slices, N subsets save about 3.4 ln(N / 4.5) passes, and their seven epochs take 7N messages.
# The difference is largest where a pass's messages take this part of its time.
_MESSAGES_SHARE = 0.5


def ping(pool: WorkerPool, worker: int, doubles: int) -> None:
    order = pool.link.orders[worker]
    order.head[1] = doubles
    pool.send(worker, m.PING, order.all[: m.HEAD + doubles])


def set_slow_links_aside(pool: WorkerPool, rows: int, columns: int, entries: int) -> dict[int, int]:
    """Nobody waits for a link that is slower than a gradient. Return those, with the doubles that each still owes."""
    gradient = _SECONDS_FOR_AN_ENTRY * (entries or _ENTRIES_IN_A_ROW * rows) / len(pool.ranks)
    owing: dict[int, int] = {}
    for doubles in sorted({min(size, columns, pool.link.orders[1].body.size) for size in _PING_DOUBLES}):
        present, began = [worker for worker in pool.ranks if worker not in pool.away], pool.link.now()
        for worker in present:
            ping(pool, worker, doubles)
        while 2 * len(pool.busy.keys() - pool.away) > len(present):
            pool.take_answers(math.inf)
        fair = max(_PING_FAIR, _PING_LAG * (pool.link.now() - began), gradient * doubles / columns)
        pool.gather(began + fair)
        late = sorted(pool.busy.keys() - pool.away)
        pool.gather(began + max(fair, _PING_PATIENCE))
        for worker in late:  # one late answer may be a hiccup
            if worker not in pool.busy:
                ping(pool, worker, doubles)
        pool.gather(pool.link.now() + fair)
        owing |= dict.fromkeys(pool.busy.keys() - pool.away, doubles)
        pool.away.update(owing)
        pool.distant.update(owing)
    return owing


@dataclass(frozen=True)
class Trial:
    """Each member's least times over a few small orders, in seconds."""

    rows: dict[int, int]
    orders: dict[int, float]  # on the rows of one order
    gradients: dict[int, float]  # and so on all of its own
    links: dict[int, float]  # from the start of a round, so with the central machine's queue
    waits: dict[int, float]  # the mean of the same
    resolution: float
    work: float  # in rows of a gradient

    def slow_links(self) -> dict[int, float]:
        """The extra seconds of those that stand out."""
        typical = median_low(self.links.values())
        least = _PING_LAG * (typical + self.resolution) + 1e-9 * max(self.gradients.values())
        return {worker: seconds - typical for worker, seconds in self.links.items() if seconds > least}

    def slow_workers(self) -> set[int]:
        usual, for_a_row = median_low(self.orders.values()), median_low(self._for_a_row().values())
        return {
            worker
            for worker, seconds in self._for_a_row().items()
            if seconds > _PLAINLY_SLOW * for_a_row > 0 and self.orders[worker] > usual + self.resolution
        }

    def better_rows(self, reading: float) -> dict[int, float] | None:
        """The rows that each member should have instead, if that is worth `reading` them for so many seconds."""
        slow, far, measured = self.slow_workers(), self.slow_links(), self._for_a_row()
        # So short a trial cannot tell the others apart, and jitter only ever adds time.
        usual = sorted(measured.values())[len(measured) // 4]
        if not (slow or far) or not usual:
            return None
        caution = max(_MOST_CAUTION, 1 / (1 + self.resolution / median_low(self.orders.values())))
        speeds = np.array([caution / measured[worker] if worker in slow else 1 / usual for worker in self.rows])
        links = MESSAGES_IN_A_PASS * np.array([far.get(worker, 0.0) for worker in self.rows])
        rows = np.array(list(self.rows.values()))
        now, even = float((rows / speeds + links).max()), level(links, speeds, rows.sum())
        if now < _WORTH_DOING * even or _ROUNDS_TO_COME * (now - even) < reading:
            return None
        return dict(zip(self.rows, (np.maximum(even - links, 0) * speeds).tolist()))

    def affordable_subsets(self, balanced: bool) -> int | None:
        """None if messages cost nothing."""
        far = self.slow_links()
        message = max(seconds for worker, seconds in self.waits.items() if worker not in far)
        gradient = (median_low if balanced else max)(self.gradients.values())
        return math.ceil(_MESSAGES_SHARE * gradient / message + 1e-9) if message > 1e-9 * gradient else None

    def _for_a_row(self) -> dict[int, float]:
        return {worker: seconds / self.rows[worker] for worker, seconds in self.gradients.items()}


def try_workers(pool: WorkerPool, assignment: Assignment, x: Vector) -> Trial:
    """The orders are subset steps whose answers are not kept."""
    rows, link, work = assignment.rows, pool.link, 0.0
    details = (ANY_SUBSET, min(_TRIAL_SUBSETS, assignment.loaded.most_subsets), False)
    orders, gradients, links = (dict.fromkeys(rows, math.inf) for _ in range(3))
    waits = dict.fromkeys(rows, 0.0)
    for done in range(1, _TRIALS[1] + 1):
        began = link.now()
        for worker in rows:
            pool.order(Order(worker, SUBSET, x, None, details))
        while not pool.idle():
            for worker in pool.take_answers(math.inf):
                _, seconds, _, spent, size = link.replies[worker].head.tolist()
                orders[worker], gradients[worker] = min(orders[worker], seconds), min(gradients[worker], seconds / size)
                waited, work = max(link.now() - began - seconds, 0.0), work + spent
                links[worker] = min(links[worker], waited)
                waits[worker] += (waited - waits[worker]) / done
        trial = Trial(rows, orders, gradients, links, waits, link.latency, work)
        if done >= _TRIALS[0] and not trial.slow_workers():
            break
    return trial
