"""Share out the rows so that every worker's round trip takes as long."""

from statistics import median_low

import numpy as np

from mpibreg.arrays import Vector
from mpibreg.engine.central.assignment import Assignment
from mpibreg.engine.central.pool import WorkerPool

# An imbalance is how many times shorter the slowest round trip could be with other shares of the rows.
WORTH_SAYING = 1.5  # from this imbalance on, the summary suggests --balance
_WORTH_DOING = 1.2  # from this one on, the rows move
_PLAIN = 2.0  # jitter hardly ever fakes this much, even in the first orders
_LASTING, _LASTING_IF_PLAIN = 12, 5  # the rounds in a row for which an imbalance must last
_ROUNDS_TO_COME = 20  # a run that has just begun is taken to have at least so many rounds ahead
# A link is slow if it takes so many times as long as the typical one. Smaller differences come from the central
# machine's own queue.
_SLOW_LINK = 3.0
_OVERDUE = 3.0  # no rows move while an answer is so many times as late as the slowest round trip


def slow_links(pool: WorkerPool, assignment: Assignment) -> dict[int, float]:
    """By how many seconds those that stand out are slower than the typical one."""
    links = {worker: pool.speeds.link(worker) for worker in assignment.rows}
    typical = median_low(links.values())
    least = _SLOW_LINK * (typical + pool.link.latency) + 1e-9 * max(map(pool.speeds.gradient, links))
    return {worker: seconds - typical for worker, seconds in links.items() if seconds > least}


def imbalance(pool: WorkerPool, assignment: Assignment) -> tuple[float, dict[int, float]]:
    """How many times shorter the slowest round trip could be, and the rows that each member would then have."""
    usual = np.array([pool.speeds.gradient(worker) for worker in assignment.rows])
    if not usual.all():
        return 1.0, {}
    rows, slow = np.array(list(assignment.rows.values())), slow_links(pool, assignment)
    speeds, links = rows / usual, np.array([slow.get(worker, 0.0) for worker in assignment.rows])
    even = level(links, speeds, rows.sum())
    shares = np.maximum(even - links, 0) * speeds
    # Rows are whole, so somebody may end up with half a row too many.
    even += 0.5 / speeds[shares > 0].min()
    common = pool.link.latency + median_low(map(pool.speeds.link, assignment.rows))
    # A worker is as slow as its best time shows, or jitter alone would keep the rows moving.
    best = np.array([min(pool.speeds.gradients[worker]) for worker in assignment.rows])
    return float(((best + links).max() + common) / (even + common)), dict(zip(assignment.rows, shares.tolist()))


def level(links: Vector, speeds: Vector, rows: float) -> float:
    """The time T at which Σ speed·(T − link)⁺ covers the rows. A worker whose link alone takes longer gets none."""
    order = np.argsort(links)
    return float(((rows + np.cumsum((links * speeds)[order])) / np.cumsum(speeds[order])).min())


class Balancer:
    """The first orders of a run are its speed probe. Later, an imbalance has to last."""

    def __init__(self, probes: int) -> None:
        self.probes, self.probing, self.streak, self.lost = probes, True, 0, 0.0

    def advise(self, pool: WorkerPool, assignment: Assignment) -> dict[int, float] | None:
        """Call about once a round. Return new weights when it is time to use them."""
        if min(map(pool.speeds.samples, assignment.rows)) < self.probes:
            return None
        gain, shares = imbalance(pool, assignment)
        probing, self.probing = self.probing, False
        if gain < _WORTH_DOING:
            self.streak, self.lost = 0, 0.0
            return None
        slowest, reading = max(map(pool.speeds.round_trip, assignment.rows)), assignment.loaded.seconds
        self.streak += 1
        self.lost += slowest * (1 - 1 / gain)
        # Reading the rows again must not cost more than the imbalance has, or surely will.
        at_once = probing and gain > _PLAIN and _ROUNDS_TO_COME * self.lost > reading
        if not at_once and (self.streak < (_LASTING_IF_PLAIN if gain > _PLAIN else _LASTING) or self.lost < reading):
            return None
        if pool.link.now() - min(pool.busy.values(), default=np.inf) > _OVERDUE * slowest:
            return None  # new rows would have to wait for a worker that may never answer
        self.streak, self.lost = 0, 0.0
        return shares
