"""The central machine for work that comes in pieces: each goes to the next worker that is free.

So a slow worker gets fewer, and the piece of one that is lost goes to another.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Generator
from typing import Any

from mpibreg.arrays import Vector
from mpibreg.engine.central import resume
from mpibreg.engine.central.pool import Interrupted, Stalled, WorkerPool
from mpibreg.engine.outcome import Observer, Outcome, Result
from mpibreg.engine.transport import messages as m
from mpibreg.errors import InputError, Lost, RunError
from mpibreg.runlog.provenance import provenance
from mpibreg.runlog.writer import Snapshot, Writer
from mpibreg.settings import Settings

Errand = Generator[None, None, None]
"""All that is done with one worker for one piece. It is resumed whenever that worker is not busy."""

WORST_FIRST = ("diverged", "limit", "settled", "converged")
_LAST_MOMENT = 1e-3  # seconds


class PieceQueue(ABC):
    def __init__(self, pool: WorkerPool, settings: Settings, writer: Writer, observer: Observer) -> None:
        self.pool, self.settings, self.writer, self.observer = pool, settings, writer, observer
        self.k: int = writer.previous.get("iterations", 0)
        self.origin = pool.link.now() - writer.seconds
        self.errands: dict[int, Errand] = {}
        self.said: set[str] = set()
        self.facts: dict[str, Any] = {}
        """More attributes for the log."""

    @abstractmethod
    def identity(self) -> dict[str, Any]:
        """The attributes by which a log is known to belong to this problem."""

    @abstractmethod
    def errand(self, worker: int) -> Errand | None:
        """The next that can be begun now. If it is closed before its end, its piece is to be done again."""

    @abstractmethod
    def is_done(self) -> bool: ...

    @abstractmethod
    def status(self) -> str: ...

    @abstractmethod
    def result(self, status: str) -> Result: ...

    @abstractmethod
    def remarks(self) -> tuple[str, ...]: ...

    def run(self) -> Outcome:
        writer, settings = self.writer, self.settings
        if writer.file:
            facts = self.identity()
            if writer.previous:
                resume.check_problem(writer, facts)
            unused = {"gamma": 0.0, "smoothness": 0.0, "legs": 0, "epochs": 0, "strip": 0, "dropped": 0}
            writer.constants = facts | unused | provenance(settings, len(self.pool.ranks)) | writer.constants
            writer.schedule(0.0)
        if self.is_done():
            remark = f"{settings.logging.log} has finished already: nothing to do."
            return Outcome(self.result(self.status()), remarks=(remark,))
        if writer.previous:
            self.event("resume")
        try:
            self._serve()
            status = self.status()
        except (Interrupted, KeyboardInterrupt):
            status = "interrupted"
        except (InputError, RunError) as error:
            if self.k:
                self._commit("interrupted" if isinstance(error, Lost) else "failed", str(error))
            raise
        self._commit(status)
        return Outcome(self.result(status), writer.delays.table(), self.remarks())

    def ask(self, worker: int, kind: int, message: Vector) -> Generator[None, None, m.Message]:
        self.pool.send(worker, kind, message)
        yield
        return self.pool.link.replies[worker]

    def arrived(self, worker: int, sent_at: int, seconds: float) -> None:
        self.k += 1
        self.writer.rows["trace"].append((worker, self.seconds(), self.k - sent_at, 0, seconds))

    def say(self, notes: list[str]) -> None:
        for note in notes:
            if note not in self.said:
                self.said.add(note)
                self.observer.warn(note)

    def event(self, kind: str, worker: int = 0) -> None:
        self.writer.rows["events"].append((self.k, self.seconds(), kind, worker))

    def seconds(self) -> float:
        return self.pool.link.now() - self.origin

    def time_left(self) -> float:
        return max(self.settings.limits.max_time - self.seconds(), _LAST_MOMENT)

    def _serve(self) -> None:
        pool = self.pool
        while self._advance() or (not self.is_done() and self.time_left() > _LAST_MOMENT):
            try:
                for worker in pool.wait(math.inf):
                    del pool.busy[worker]
                pool.away &= pool.busy.keys()
                pool.check_stalls()
            except Stalled as stall:
                self._take_over(stall.workers)
            if self.writer.due():
                self._commit("running")
            if self.observer.tick:
                self.observer.tick(self.result("running"), {})

    def _advance(self) -> bool:
        """Go on with every worker that is free, until none can. Return whether any errand is under way."""
        moved = True
        while moved:
            moved = False
            for worker in (rank for rank in self.pool.ranks if rank not in self.pool.busy):
                if worker not in self.errands and self.time_left() > _LAST_MOMENT and (errand := self.errand(worker)):
                    self.errands[worker] = errand
                if worker in self.errands and next(self.errands[worker], "ended"):
                    del self.errands[worker]
                    moved = True
        return bool(self.errands)

    def _take_over(self, workers: list[int]) -> None:
        who, failure = self.pool.give_up_on(workers)
        if self.pool.away.issuperset(self.pool.ranks):
            raise failure(f"{who}, and no other worker is left.")
        for worker in workers:
            if errand := self.errands.pop(worker, None):
                errand.close()
            self.event("takeover", worker)
        self.observer.note(f"{who}: the others take its work.")

    def _commit(self, status: str, error: str = "") -> None:
        if not self.writer.planned:  # its sizes are not known yet
            return
        attributes: dict[str, Any] = {
            name: math.nan if value is None else value
            for name, value in vars(self.result(status)).items()
            if name != "x"
        }
        attributes |= {"error": error, "log_seconds": self.writer.spent, "busy_seconds": self.pool.link.busy}
        self.writer.commit(Snapshot(attributes | self.facts, {}))
