"""Each worker's share of the rows, as workers turn out slow, stall and wake."""

from collections.abc import Callable

from mpibreg.engine.central.assignment import Assignment
from mpibreg.engine.central.balance import Balancer, slow_links
from mpibreg.engine.central.pool import WorkerPool, spell_ranks
from mpibreg.engine.central.recorder import Recorder
from mpibreg.problems.partition import Shares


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

    def shares(self) -> Shares:
        absent = self.pool.away - self.dropped
        none_left = not any(weight for worker, weight in self.weights.items() if worker not in absent)
        return tuple(
            0.0 if worker in absent else 1.0 if none_left else weight for worker, weight in self.weights.items()
        )

    def readmit(self) -> bool:
        """Whether a stalled worker has woken."""
        pool = self.pool
        woken = pool.away.difference(pool.busy, self.dropped)
        pool.away -= woken
        for worker in sorted(woken):
            pool.timeouts[worker] *= 2  # it may just be slow
            self.recorder.event("rejoin", worker)
        if woken:
            self.note(f"{spell_ranks(woken).capitalize()} woke, and takes rows again.")
        return bool(woken)

    def rebalance(self, assignment: Assignment, readable: Callable[[], bool]) -> bool:
        """Whether the shares have changed."""
        if (
            not self.balancer
            or self.dropped
            or not (rows := self.balancer.advise(self.pool, assignment))
            or not readable()
        ):
            return False
        self.slow_links |= slow_links(self.pool, assignment)
        # A worker with no rows has no measured speed. It gets the lowest, unless its link is why it has none.
        lowest = min(count for count in rows.values() if count)
        self.weights = {rank: rows.get(rank, lowest * (rank not in self.slow_links)) for rank in self.pool.ranks}
        self.recorder.event("balance")
        return True

    def give_up_on(self, workers: list[int], assignment: Assignment | None, shared: bool) -> None:
        """Before the first assignment no rows are dropped, since the log has yet to learn what the problem is."""
        pool, dropping = self.pool, assignment and self.recorder.settings.options.drop_stalled
        who, failure = pool.give_up_on(workers)
        if pool.away.issuperset(assignment.rows if assignment and dropping else pool.ranks):
            raise failure(f"{who}, and no other worker is left.")
        if not (shared or dropping):
            raise failure(f"{who}, and no other rank can read those rows. drop_stalled=True goes on without them.")
        for worker in workers:
            self.recorder.event("drop" if dropping else "takeover", worker)
        if dropping:
            self.dropped.update(workers)
        self.note(f"{who}: " + ("its rows are dropped." if dropping else "the others take its rows."))
