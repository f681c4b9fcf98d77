"""Tells a slow rank from one that is dead, stopped or cut off.

A thread on rank 0 keeps one synchronous send under way to each worker, and a thread there receives it. Its completion
shows each end that the other lives, whatever its main thread is busy with. Nothing piles up behind a cut link.
"""

import contextlib
import math
import threading
from collections.abc import Callable, Collection

from mpi4py import MPI

from mpibreg.engine.signals import LAST_RESORT
from mpibreg.engine.transport.polling import poll
from mpibreg.errors import Lost

WORK, SET_UP, _BEAT, VECTORS, AMONG, ALARM = range(6)  # MPI tags
_PERIOD = 0.5  # seconds
_TESTS = 16  # Open MPI looks at its sockets only in every eighth call
_GO_ON, _HURRY, _LAST = b"g", b"h", b"l"


class Heartbeat:
    """Where MPI allows no second thread there is no beat, and nobody is ever silent."""

    def __init__(self, comm: MPI.Comm, timeout: float) -> None:
        self.comm, self.timeout, self.central = comm, timeout, comm.rank == 0
        self.silences = dict.fromkeys(range(1, comm.size) if self.central else (0,), 0.0)
        """In seconds, counted in beats: the time for which this rank was suspended itself does not count."""
        self.gone: set[int] = set()
        """Those that get no more messages."""
        self.on_hurry: Callable[[], None] = lambda: None
        self.seen_elsewhere: Callable[[], bool] = lambda: False
        """Whether rank 0 lives, by a sign that needs no link."""
        self.word, self.inbox = _GO_ON, bytearray(_GO_ON)
        """What rank 0 says, or what a worker last heard."""
        self.requests = {peer: MPI.Request() for peer in self.silences}
        self.closing, self.thread = threading.Event(), threading.Thread(target=self._beat, daemon=True)
        self.beating = MPI.Query_thread() == MPI.THREAD_MULTIPLE
        if self.beating:
            self.thread.start()

    def failed(self) -> set[int]:
        """The ranks that ULFM knows to be dead."""
        try:
            return set(self.comm.Get_failed().Translate_ranks(None, self.comm.group))
        except (NotImplementedError, MPI.Exception):
            return set()

    def silence(self, peer: int) -> float:
        return math.inf if peer in self.gone else self.silences[peer]

    def is_lost(self, peer: int) -> bool:
        """Beyond doubt, as it must be where nobody can stand in."""
        return peer in self.gone or self.silences[peer] > LAST_RESORT * self.timeout

    def check_central(self) -> None:
        if not self.is_lost(0):
            return
        if 0 in self.gone or not self.seen_elsewhere():
            raise Lost(f"Rank 0 {'has died' if 0 in self.gone else 'has no heartbeat'}.")
        self.silences[0] = 0.0

    def hurry(self) -> None:
        """Have the workers give up the orders that they are on, where they can."""
        self.word = _HURRY

    def is_hurried(self) -> bool:
        return self.word != _GO_ON

    def close(self, left_behind: Collection[int] = ()) -> set[int]:
        """End the beat on both sides. Return the peers with which it did not end."""
        self.closing.set()
        if self.thread.is_alive():
            self.thread.join()
        if not self.central:
            with contextlib.suppress(Lost):
                while not poll(self._heard_the_last, seconds=_PERIOD):
                    self.silences[0] += _PERIOD * self.beating
                    self.check_central()
                return set()
            return {0}
        self.word, self.earlier = _LAST, dict(self.requests)
        waiting = self.silences.keys() - self.gone - set(left_behind)
        for peer in waiting:
            self._post(peer)

        def all_ended() -> bool:
            waiting.difference_update([peer for peer in waiting if self._ended(peer)])
            return not waiting

        poll(all_ended, seconds=self.timeout)
        return waiting | self.gone | set(left_behind)

    def _beat(self) -> None:
        while True:
            for peer in self.silences.keys() - self.gone:
                if not any(self._heard(peer) for _ in range(_TESTS)):
                    self.silences[peer] += _PERIOD
            if self.word == _HURRY:
                self.on_hurry()
            if self.word == _LAST or self.closing.wait(_PERIOD):
                return

    def _heard(self, peer: int) -> bool:
        if peer in self.gone or not self._done(peer, self.requests[peer]):
            return False
        self.silences[peer] = 0.0
        if not self.central:
            self.word = bytes(self.inbox)
        if self.word != _LAST:
            self._post(peer)
        return True

    def _heard_the_last(self) -> bool:
        return self.word == _LAST or (self._heard(0) and self.word == _LAST)

    def _ended(self, peer: int) -> bool:
        return (self._done(peer, self.earlier[peer]) and self._done(peer, self.requests[peer])) or peer in self.gone

    def _done(self, peer: int, request: MPI.Request) -> bool:
        try:
            return request.Test()
        except MPI.Exception:
            self.gone.add(peer)
            return False

    def _post(self, peer: int) -> None:
        try:
            comm = self.comm
            self.requests[peer] = (
                comm.Issend(self.word, peer, _BEAT) if self.central else comm.Irecv(self.inbox, peer, _BEAT)
            )
        except MPI.Exception:
            self.gone.add(peer)
