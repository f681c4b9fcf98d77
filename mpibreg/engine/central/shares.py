"""Each worker's share of the rows, as workers turn out slow, stall and wake."""

from collections.abc import Callable
from statistics import median_low

from mpibreg.engine.central.assignment import Assignment
from mpibreg.engine.central.balance import Balancer, slow_links
from mpibreg.engine.central.pool import WorkerPool
from mpibreg.engine.central.recorder import Recorder
from mpibreg.engine.central.timing import MESSAGES_IN_A_PASS, Trial, ping, set_slow_links_aside
from mpibreg.problems.partition import Shares

_PING_AGAIN = 20  # a slow link is tried again after so many times as long as it took, since the job's end waits for it
_HICCUP = 0.4  # seconds. One that took less than this is tried again at once, the first time
_PROMPT = 10  # times the links' resolution


class RowShares:
    def __init__(
        self,
        pool: WorkerPool,
        recorder: Recorder,
        shares: Shares,
        balancer: Balancer | None,
        note: Callable[[str], None],
    ):
        self.pool, self.recorder, self.balancer, self.note = pool, recorder, balancer, note
        self.weights = dict(zip(pool.ranks, shares))
        self.dropped: set[int] = set()
        self.slow_links: dict[int, float] = {}
        """Those that balancing has found, with their extra seconds."""
        self.pings: dict[int, int] = {}
        """The doubles with which each distant worker's link is tried."""
        self.ping_at: dict[int, float] = {}
        self.tried_again: set[int] = set()
        self.columns = 0

    def time_links(self, rows: int, columns: int, entries: int) -> None:
        """Before anyone has rows."""
        if self.balancer and not self.columns:
            self.columns, self.pings = columns, set_slow_links_aside(self.pool, rows, columns, entries)

    def follow(self, trial: Trial, reading: float, readable: Callable[[], bool]) -> bool:
        """Whether the shares have changed."""
        if not self.balancer or not (rows := trial.better_rows(reading)) or not readable():
            return False
        self._adopt(rows, trial.slow_links())
        return True

    def known_slow_links(self) -> dict[int, float]:
        """With those that have yet to answer, by how long they have taken so far."""
        pool = self.pool
        owing = {worker: pool.link.now() - pool.busy[worker] for worker in pool.distant & pool.busy.keys()}
        return owing | {worker: pool.overdue[worker] for worker in pool.distant - owing.keys()} | self.slow_links

    def shares(self) -> Shares:
        absent = self.pool.away - self.dropped
        none_left = not any(weight for worker, weight in self.weights.items() if worker not in absent)
        return tuple(
            0.0 if worker in absent else 1.0 if none_left else weight for worker, weight in self.weights.items()
        )

    def readmit(self) -> bool:
        """Whether a stalled worker has woken, or a slow link has turned out good enough."""
        pool = self.pool
        near = [worker for worker in sorted(pool.distant - pool.busy.keys()) if self._is_near(worker)]
        self._recall(near)
        woken = pool.away.difference(pool.busy, self.dropped, pool.distant)
        pool.away -= woken
        for worker in sorted(woken):
            pool.timeouts[worker] *= 2  # it may just be slow
            self.recorder.event("rejoin", worker)
        if woken:
            self.note(f"{pool.spell(woken).capitalize()} woke, and takes rows again.")
        return bool(woken or near)

    def _is_near(self, worker: int) -> bool:
        """Judge a distant worker whose answer has come, and try its link again when that is due."""
        pool, now = self.pool, self.pool.link.now()
        seconds = self.slow_links[worker] = pool.overdue[worker] * self.columns / self.pings[worker]
        timed = [pool.speeds.round_trip(rank) for rank in pool.ranks if pool.speeds.samples(rank)]
        if self.dropped or not timed:
            return False
        # A quick answer to the second try clears a link even where a gradient is quicker still.
        if MESSAGES_IN_A_PASS * seconds < median_low(timed) or pool.overdue[worker] < _PROMPT * pool.link.latency:
            return True
        hiccup = worker not in self.tried_again and pool.overdue[worker] < _HICCUP
        if hiccup or now >= self.ping_at.setdefault(worker, now + _PING_AGAIN * pool.overdue[worker]):
            self.ping_at.pop(worker, None)
            self.tried_again.add(worker)
            ping(pool, worker, self.pings[worker])
        return False

    def _recall(self, workers: list[int]) -> None:
        for worker in workers:
            self.pool.away.remove(worker)
            self.pool.distant.remove(worker)
            self.slow_links.pop(worker, None)
            self.weights[worker] = median_low([weight for weight in self.weights.values() if weight])
            self.recorder.event("rejoin", worker)

    def rebalance(self, assignment: Assignment, readable: Callable[[], bool]) -> bool:
        """Whether the shares have changed."""
        if (
            not self.balancer
            or self.dropped
            or not (rows := self.balancer.advise(self.pool, assignment))
            or not readable()
        ):
            return False
        self._adopt(rows, slow_links(self.pool, assignment))
        return True

    def _adopt(self, rows: dict[int, float], links: dict[int, float]) -> None:
        self.slow_links |= links
        # A worker with no rows has no measured speed. It gets the lowest, unless its link is why it has none.
        lowest = min(count for count in rows.values() if count)
        self.weights = {rank: rows.get(rank, lowest * (rank not in self.slow_links)) for rank in self.pool.ranks}
        self.recorder.event("balance")

    def give_up_on(self, workers: list[int], assignment: Assignment | None, shared: bool) -> None:
        """Before the first assignment no rows are dropped, since the log has yet to learn what the problem is."""
        pool, dropping = self.pool, assignment and self.recorder.settings.options.drop_stalled
        who, failure = pool.give_up_on(workers)
        if pool.away.issuperset(pool.ranks) and not dropping:  # a slow link is better than none
            self._recall(sorted(pool.distant))
        if pool.away.issuperset(assignment.rows if assignment and dropping else pool.ranks):
            raise failure(f"{who}, and no other worker is left.")
        if not (shared or dropping):
            raise failure(f"{who}, and no other rank can read those rows. drop_stalled=True goes on without them.")
        for worker in workers:
            self.recorder.event("drop" if dropping else "takeover", worker)
        if dropping:
            self.dropped.update(workers)
        self.note(f"{who}: " + ("its rows are dropped." if dropping else "the others take its rows."))
