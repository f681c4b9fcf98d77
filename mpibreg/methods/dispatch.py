"""How the phases of `fast` get their gradients, whoever is late.

A phase is a generator. It posts tasks, and yields until they are done. The dispatcher sends each worker one at a time.
"""

import math
from collections import Counter, deque
from collections.abc import Callable, Collection, Generator, Iterable
from statistics import median
from typing import NamedTuple, TypeVar

from mpibreg.arrays import Vector
from mpibreg.methods.base import EVALUATE, PIECES, Order, Reply, Setup
from mpibreg.methods.loss_sum import LossSum

T = TypeVar("T")
Phase = Generator[None, None, T]
"""It is resumed after each reply, and each piece of news."""

_ABLE = 0.5  # of the usual number of rows

Piece = tuple[int, int]  # a worker, and which part of its rows


class Task(NamedTuple):
    order: Order
    done: Callable[[Reply], None]
    wanted: Callable[[], bool] = lambda: True  # asked again when its turn comes


class Dispatcher:
    def __init__(self, setup: Setup) -> None:
        self.rows, self.movable = setup.rows, setup.movable
        self.everyone = frozenset(setup.rows)
        usual = median(setup.rows.values())
        self.able = frozenset(worker for worker, rows in setup.rows.items() if rows >= _ABLE * usual)
        """To stand in for others. Balancing has given the slow workers few rows."""
        self.slow: set[int] = set()
        """Always much later than the others."""
        self.late: set[int] = set()
        """Overdue with the order that they are on."""
        self.busy: dict[int, Task] = {}
        self.queues: dict[int, deque[Task]] = {worker: deque() for worker in setup.rows}
        self.copies: dict[int, list[Piece]] = {worker: [] for worker in setup.rows}
        """What each worker holds beside its own rows, with the most recently used last."""
        self.outbox: list[Order] = []
        self.awaited: Callable[[], Collection[int]] = tuple
        self.copying = False
        self.news = False
        """Whether a worker has become late or slow since a phase last looked."""

    def post(self, task: Task) -> None:
        worker = task.order.worker
        if worker in self.busy:
            self.queues[worker] = deque(queued for queued in (*self.queues[worker], task) if queued.wanted())
            return
        self.busy[worker] = task
        self.outbox.append(task.order)
        if task.order.task == EVALUATE and len(task.order.details) > 1:
            piece = (int(task.order.details[1]), int(task.order.details[2]))
            self.copies[worker] = [*(held for held in self.copies[worker] if held != piece), piece][-PIECES:]

    def arrive(self, worker: int, reply: Reply) -> None:
        self.late.discard(worker)
        self.busy.pop(worker).done(reply)

    def close(self) -> None:
        self.busy, self.queues, self.awaited = {}, {}, tuple

    def refill(self, worker: int) -> None:
        queue = self.queues[worker]
        while queue and worker not in self.busy:
            if (task := queue.popleft()).wanted():
                self.post(task)

    def ask(
        self, workers: Iterable[int], x: Vector, curvature: bool = False, loss_sum: LossSum | None = None
    ) -> LossSum:
        """Have these workers evaluate their own rows, in the background."""
        workers = sorted(workers)
        total = loss_sum or LossSum(x, workers)

        def task(worker: int) -> Task:
            def done(reply: Reply) -> None:
                if worker in total.waiting:
                    total.add(worker, reply, curvature)

            order = Order(worker, EVALUATE, x, None, (curvature,), 1.5 if curvature else 1.0)
            return Task(order, done, lambda: worker in total.waiting)

        for worker in workers:
            self.post(task(worker))
        return total

    def wait(self, loss_sum: LossSum) -> Phase[LossSum]:
        while loss_sum.waiting:
            yield
        return loss_sum

    def evaluate(self, x: Vector, curvature: bool = False) -> Phase[LossSum]:
        """The loss of all rows. Where rows can move, others stand in for the workers that are late or slow."""
        if not self.movable or len(self.everyone) == 1:
            return (yield from self.wait(self.ask(self.everyone, x, curvature)))
        loss_sum = LossSum(x, self.everyone)
        stand_ins = _StandIns(self, loss_sum, curvature)
        self.ask(stand_ins.asked, x, curvature, loss_sum)
        self.awaited, self.copying, self.news = stand_ins.awaited, True, True
        while loss_sum.waiting:
            if self.news:
                self.news = False
                stand_ins.cover()
            yield
        self.awaited, self.copying = tuple, False
        return loss_sum


class _StandIns:
    """Gives the rows of absent workers to others, in pieces. Whichever is complete first counts, they or the owner."""

    def __init__(self, dispatcher: Dispatcher, loss_sum: LossSum, curvature: bool) -> None:
        self.dispatcher, self.loss_sum, self.curvature = dispatcher, loss_sum, curvature
        self.asked = set(dispatcher.everyone - dispatcher.slow - dispatcher.late)
        self.sums: dict[int, LossSum] = {}  # of each absent worker's pieces
        self.helpers: dict[Piece, int] = {}  # who was last given each piece that is still to come

    def awaited(self) -> set[int]:
        dispatcher, waiting = self.dispatcher, self.loss_sum.waiting
        blocking = {worker for worker in dispatcher.everyone if worker in waiting and worker not in self.sums}
        blocking |= {helper for (owner, _), helper in self.helpers.items() if owner in waiting}
        blocking -= dispatcher.late
        return blocking if dispatcher.able - dispatcher.late - dispatcher.slow - blocking else set()

    def cover(self) -> None:
        dispatcher = self.dispatcher
        absent = dispatcher.late | dispatcher.slow
        owners = sorted(
            worker
            for worker in absent | self.sums.keys() | (dispatcher.everyone - self.asked)
            if worker in self.loss_sum.waiting
        )
        present = sorted(dispatcher.able - absent)
        if len(present) * PIECES < len(owners):  # they would take longer than waiting is likely to
            dispatcher.ask(set(owners) - self.asked, self.loss_sum.x, self.curvature, self.loss_sum)
            self.asked.update(owners)
            dispatcher.news = True
            return
        loads = Counter(
            {worker: len(dispatcher.queues[worker]) + (worker in dispatcher.busy) for worker in present}
            if owners
            else {}
        )
        for owner in owners:
            for part in sorted(self.sums.setdefault(owner, LossSum(self.loss_sum.x, range(PIECES))).waiting):
                piece = (owner, part)
                if piece not in self.helpers or self.helpers[piece] in absent:
                    helper = self.helpers[piece] = self._choose(piece, present, loads)
                    loads[helper] += 1
                    dispatcher.post(self._task(helper, piece))

    def _choose(self, piece: Piece, present: list[int], loads: Counter[int]) -> int:
        """The least busy; of those, one that has the copy; then the next after the owner, so that copies get reused."""
        copies, ranks = self.dispatcher.copies, max(self.dispatcher.everyone)
        return min(
            present, key=lambda worker: (loads[worker], piece not in copies[worker], (worker - piece[0]) % ranks)
        )

    def _task(self, helper: int, piece: Piece) -> Task:
        (owner, part), loss_sum, rows = piece, self.loss_sum, self.dispatcher.rows
        pieces = self.sums[owner]

        def wanted() -> bool:
            return owner in loss_sum.waiting and part in pieces.waiting

        def done(reply: Reply) -> None:
            if wanted():
                pieces.add(part, reply, self.curvature)
                del self.helpers[piece]
                if not pieces.waiting:
                    loss_sum.add(owner, pieces.as_reply(), self.curvature)

        reading = piece not in self.dispatcher.copies[helper]
        size = (1 + reading + self.curvature / 2) * math.ceil(rows[owner] / PIECES) / rows[helper]
        return Task(Order(helper, EVALUATE, loss_sum.x, None, (self.curvature, owner, part), size), done, wanted)
