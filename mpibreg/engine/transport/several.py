"""Several central machines over MPI. All that they agree on passes through rank 0, so that all get the same bits.

The messages are point to point, since one of MPI's collectives would hang on a rank that has stopped.
"""

import contextlib
import time
from collections.abc import Callable, Sequence
from functools import partial
from itertools import accumulate
from typing import Any, NoReturn

import numpy as np
from mpi4py import MPI

from mpibreg.arrays import Array, Lazy, Vector, batches
from mpibreg.engine.central.centrals import Centrals, T
from mpibreg.engine.signals import StopRequest
from mpibreg.engine.transport.failure import Failure
from mpibreg.engine.transport.heartbeat import ALARM, AMONG, Heartbeat
from mpibreg.engine.transport.links import TICK
from mpibreg.engine.transport.polling import poll
from mpibreg.errors import InputError, Lost, RunError
from mpibreg.model.columns import Part


class Dismissed(Exception):
    """Rank 0 has ended the run."""


class SeveralCentrals(Centrals):
    """Ranks 0 to N − 1. `cuts` has the first column of each, and then the number of columns."""

    def __init__(self, heartbeat: Heartbeat, cuts: Sequence[int], stop: StopRequest) -> None:
        self.heartbeat, self.comm, self.rank, self.stop = heartbeat, heartbeat.comm, heartbeat.comm.rank, stop
        self.count, self.leads, self.columns = len(cuts) - 1, self.rank == 0, cuts[-1]
        self.own, self.others = slice(*cuts[self.rank : self.rank + 2]), range(1, self.count)
        self.clock = self.looked = time.perf_counter()
        self.sends: list[MPI.Request] = []
        self.broken = self.told_of_signal = False
        self.shared_error: BaseException | None = None
        self.ending: Any = None

    def now(self) -> float:
        """Rank 0's, as of its last message to all."""
        return self.clock

    def size(self, vector: Array) -> int:
        return self.columns

    def sum(self, part: Part) -> Part:
        return self._combine("sum", part, lambda parts: sum(parts[1:], parts[0]))

    def most(self, part: float) -> float:
        return self._combine("most", float(part), lambda parts: float(np.max(parts)))

    def neighbours(self, first: Vector, last: Vector) -> tuple[Vector | None, Vector | None]:
        sides = [rank if 0 <= rank < self.count else None for rank in (self.rank - 1, self.rank + 1)]
        for rank, plane in zip(sides, (first, last)):
            if rank is not None:
                self._send(rank, "plane", plane)
        before, after = (None if rank is None else self._receive(rank, "plane")[1] for rank in sides)
        return before, after

    def decide(self, work: Callable[[], T]) -> T:
        return self._lead_or_lend((), work)

    def with_whole(self, parts: Sequence[Array], work: Callable[[Sequence[Any]], T]) -> T:
        sizes = self._combine("sizes", [part.shape[-1] for part in parts], list)

        def whole(at: int, part: Array) -> Lazy:
            cuts = [0, *accumulate(each[at] for each in sizes)]
            return Lazy((*part.shape[:-1], cuts[-1]), part.dtype, partial(self._fetch, at, part, cuts))

        return self._lead_or_lend(parts, lambda: work([whole(*each) for each in enumerate(parts)]))

    def deal(self, whole: Any, size: int) -> Array:
        sizes = self._combine("sizes", size, list)
        shape, dtype = self.decide(lambda: (whole.shape, whole.dtype))
        own, width = np.empty((*shape[:-1], size), dtype), int(np.prod(shape[:-1]))
        for rank, start in enumerate(accumulate(sizes[:-1], initial=0)):
            for part in batches(sizes[rank], width) if self.rank in (0, rank) else ():
                if self.leads:
                    values = whole[..., start + part.start : start + part.stop]
                if rank == self.rank:
                    own[..., part] = values if self.leads else self._receive(0, "part")[1]
                else:
                    self._send(rank, "part", values)
                    self.until(self._has_sent_all)  # or the whole array would pile up on its way
        return own

    def each(self, work: Callable[[], T]) -> T:
        failure = None
        try:
            answer = work()
        except (InputError, RunError, MemoryError) as error:
            failure = Failure.of(error, self.rank)
        if failure := self._combine("each", failure, lambda failures: next(filter(None, failures), None)):
            raise failure.error()
        return answer

    def are_in_step_after(self, error: BaseException) -> bool:
        return not self.broken and (isinstance(error, InputError | RunError) or error is self.shared_error)

    def until(self, test: Callable[[], T | None]) -> T:
        """Wait, for as long as the others live."""
        try:
            while not (found := poll(test, seconds=TICK)):
                self.look_around()
        except MPI.Exception as error:
            self._break(error)
        return found

    def look_around(self) -> None:
        """Rank 0 hears of the others' signals and failures here, and sees whether one is lost."""
        if time.perf_counter() < self.looked + TICK / 2:
            return
        self.looked = time.perf_counter()
        if not self.leads:
            if self.stop.requested and not self.told_of_signal:
                self.told_of_signal = True
                self.sends.append(self.comm.isend(None, 0, ALARM))
            try:
                self.heartbeat.check_central()
            except Lost as error:
                self._break(error)
            if self.comm.iprobe(0, ALARM):
                self.ending = self.comm.recv(None, 0, ALARM)
                self._break(Dismissed())
        for rank in self.others if self.leads else ():
            with contextlib.suppress(MPI.Exception):  # the heartbeat notices a death too
                if self.comm.iprobe(rank, ALARM):
                    if failure := self.comm.recv(None, rank, ALARM):
                        self._break(failure.error())
                    self.stop.requested = True
            if self.heartbeat.is_lost(rank):
                self._break(Lost(f"Rank {rank}, a central machine, is lost."))

    def dismiss(self, ending: Any) -> set[int]:
        """On rank 0, once the workers have stopped. Return the central machines that give no goodbye."""
        for rank in self.others:
            with contextlib.suppress(MPI.Exception):
                self.sends.append(self.comm.isend(ending, rank, ALARM))

        def has_left(rank: int) -> bool:
            """What it sent after the two fell out of step is thrown away."""
            with contextlib.suppress(MPI.Exception):
                while self.comm.iprobe(rank, ALARM):
                    self.comm.recv(None, rank, ALARM)
                return self.comm.iprobe(rank, AMONG) and self.comm.recv(None, rank, AMONG)[0] == "goodbye"
            return False

        waiting = set(self.others)
        while alive := [rank for rank in waiting if self.heartbeat.silence(rank) < self.heartbeat.timeout]:
            waiting -= set(poll(lambda: list(filter(has_left, alive)), seconds=TICK))  # noqa: B023
        self._finish_sends()
        return waiting | set(self.others if self.broken else ())  # messages between those may still be under way

    def await_dismissal(self, error: BaseException | None) -> Any:
        """On the others, once they have left the run. Return how it ended on rank 0."""
        if error and not isinstance(error, Dismissed) and not self.are_in_step_after(error):
            self.sends.append(self.comm.isend(Failure.of(error, self.rank), 0, ALARM))
        with contextlib.suppress(Dismissed):
            self.until(lambda: self.ending is not None)
        self.comm.send(("goodbye", 0.0, None), 0, AMONG)
        self._finish_sends()
        return self.ending

    def _combine(self, what: str, part: Any, how: Callable[[list[Any]], T]) -> T:
        if self.leads:
            return self._tell(what, how([part, *(self._receive(rank, what)[1] for rank in self.others)]))
        self._send(0, what, part)
        return self._hear(what)[1]

    def _lead_or_lend(self, parts: Sequence[Array], work: Callable[[], T]) -> T:
        if self.leads:
            try:
                answer = work()
            except BaseException as error:
                if not self.broken:
                    self.shared_error = error
                    self._tell("failure", Failure.of(error, 0))
                raise
            return self._tell("answer", answer)
        while (heard := self._hear("fetch", "answer", "failure"))[0] == "fetch":
            self._send(0, "part", parts[heard[1][0]][..., heard[1][1]])
        if heard[0] == "failure":
            raise heard[1].error()
        return heard[1]

    def _fetch(self, at: int, own: Array, cuts: list[int], wanted: slice) -> Array:
        found = np.empty((*own.shape[:-1], wanted.stop - wanted.start), own.dtype)
        for rank in range(self.count):
            start, stop = max(wanted.start, cuts[rank]), min(wanted.stop, cuts[rank + 1])
            for part in batches(stop - start):
                theirs = slice(start + part.start - cuts[rank], start + part.stop - cuts[rank])
                if rank:
                    self._send(rank, "fetch", (at, theirs))
                place = slice(start + part.start - wanted.start, start + part.stop - wanted.start)
                found[..., place] = self._receive(rank, "part")[1] if rank else own[..., theirs]
        return found

    def _tell(self, what: str, answer: T) -> T:
        self.clock = time.perf_counter()
        for rank in self.others:
            self._send(rank, what, answer)
        return answer

    def _hear(self, *expected: str) -> tuple[str, Any]:
        what, answer, self.clock = self._receive(0, *expected)
        return what, answer

    def _send(self, rank: int, what: str, content: Any) -> None:
        try:
            self._has_sent_all()
            self.sends.append(self.comm.isend((what, content, self.clock), rank, AMONG))
        except MPI.Exception as error:
            self._break(error)

    def _has_sent_all(self) -> bool:
        self.sends = [request for request in self.sends if not request.Test()]
        return not self.sends

    def _finish_sends(self) -> None:
        """MPI complains at its end of a request that was never seen to be complete."""
        with contextlib.suppress(MPI.Exception):
            poll(self._has_sent_all, seconds=TICK)

    def _receive(self, rank: int, *expected: str) -> tuple[str, Any, float]:
        self.look_around()
        request = self.until(lambda: self.comm.improbe(rank, AMONG)).irecv()
        message = self.until(lambda: request.test()[1])
        if message[0] not in expected:
            self._break(RunError(f"The central machines on ranks {rank} and {self.rank} have fallen out of step."))
        return message

    def _break(self, error: BaseException) -> NoReturn:
        self.broken = True
        raise Lost("A central machine has died.") if isinstance(error, MPI.Exception) else error
