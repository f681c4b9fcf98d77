"""Both ends of the link over MPI: point-to-point messages on preallocated buffers."""

import os
import threading
import time
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
from mpi4py import MPI

from mpibreg.arrays import Vector
from mpibreg.engine.signals import Alarm
from mpibreg.engine.transport import messages as m
from mpibreg.engine.transport.links import TICK
from mpibreg.engine.worker.worker import Worker

T = TypeVar("T")
_SPIN = 2e-4  # seconds of polling before the first nap, on a shared core
_LONG_SPIN = 1e-3  # and on a core of one's own, which rank 0's threads may want for a long step
_NAP, _LONGEST_NAP = 0.05, 2e-3  # of the time waited so far; seconds


def poll(test: Callable[[], T], crowded: bool, seconds: float = float("inf")) -> T:
    """Call `test` until it gives something. MPI's own waits spin, and run no signal handler.

    A rank with no core of its own is `crowded`, and naps sooner.
    """
    began = time.perf_counter()
    while not (found := test()) and (waited := time.perf_counter() - began) < seconds:
        if waited > (_SPIN if crowded else _LONG_SPIN):
            time.sleep(min(waited * _NAP, _LONGEST_NAP))
        elif crowded or waited > _SPIN / 10:
            os.sched_yield()
    return found


class MpiLink:
    """Rank 0's end. A receive is posted for each worker whenever rank 0 waits."""

    now = staticmethod(time.perf_counter)
    latency = 3e-4

    def __init__(self, comm: MPI.Comm, columns: int, crowded: bool) -> None:
        self.comm, self.crowded, ranks = comm, crowded, range(1, comm.size)
        self.orders = {rank: m.Message(columns, len(ranks)) for rank in ranks}
        self.replies = {rank: m.Message(columns, len(ranks)) for rank in ranks}
        self.sends = [MPI.Request() for _ in range(comm.size)]
        self.receives = [MPI.Request() for _ in range(comm.size)]
        self.buffers: list[list[Any]] = [
            [buffer, MPI.DOUBLE] for buffer in (np.zeros(1), *(r.all for r in self.replies.values()))
        ]
        self.taken = list(ranks)
        self.busy, self.woke = 0.0, self.now()
        self.closing = threading.Event()
        self.ticker: threading.Thread | None = None
        if not crowded and MPI.Query_thread() == MPI.THREAD_MULTIPLE:
            # Python runs no signal handler inside Waitany, so a thread wakes it with a message to rank 0.
            self.receives[0] = comm.Irecv(self.buffers[0], 0)
            self.ticker = threading.Thread(target=self._tick, daemon=True)
            self.ticker.start()

    def post(self, worker: int, message: Vector) -> None:
        self.sends[worker].Wait()  # over already, since the worker has answered it
        self.sends[worker] = self.comm.Isend([message, MPI.DOUBLE], worker)

    def wait(self, deadline: float) -> Sequence[int]:
        receives = self.receives
        for rank in self.taken:
            receives[rank] = self.comm.Irecv(self.buffers[rank], rank)
        self.busy += self.now() - self.woke
        if self.ticker and deadline - self.now() > TICK:
            # Waitany favours low indices, so all the others that are ready get served too.
            ready = [MPI.Request.Waitany(receives)]
            if len(receives) > 2:
                ready += MPI.Request.Testsome(receives) or ()
        else:  # a deadline is too near for the next tick
            patience = min(TICK, deadline - self.now())
            ready = poll(lambda: MPI.Request.Testsome(receives) or [], self.crowded, patience)
        self.taken, self.woke = ready, self.now()
        return [rank for rank in ready if rank] if 0 in ready else ready

    def close(self, last_word: Vector, patience: float) -> list[int]:
        """Send STOP and collect each goodbye. Return the workers that gave none in time.

        If there are none, no request is left pending.
        """
        self._stop_ticker()
        self.last_word = last_word  # it must outlive a send to a worker that never takes it
        self.sends += [self.comm.Isend([last_word, MPI.DOUBLE], rank) for rank in self.orders]
        silent, deadline = set(self.orders), self.now() + patience
        while silent and self.now() < deadline:
            silent -= {rank for rank in self.wait(deadline) if self.replies[rank].head[m.KIND] == m.GOODBYE}
            self.taken = [rank for rank in self.taken if rank in silent]
        if not silent:
            MPI.Request.Waitall(self.sends)
        return sorted(silent)

    def _tick(self) -> None:
        while not self.closing.wait(TICK):
            self.comm.Send([np.zeros(1), MPI.DOUBLE], 0)
        self.comm.Send([np.ones(1), MPI.DOUBLE], 0)

    def _stop_ticker(self) -> None:
        if self.ticker:
            self.closing.set()
            self.receives[0].Wait()
            while not self.buffers[0][0][0]:
                self.comm.Recv(self.buffers[0], 0)
            self.ticker.join()
            self.ticker, self.taken = None, [rank for rank in self.taken if rank]


def serve(comm: MPI.Comm, worker: Worker, crowded: bool, alarm: Alarm) -> m.Message:
    """A worker's end: answer orders until STOP, and return that order."""
    order, inbox, clock = worker.order, [worker.order.all, MPI.DOUBLE], time.perf_counter
    cluster = worker.settings.cluster
    emulated = bool(cluster.pace or cluster.slow)
    signal, notices = np.array([float(m.SIGNAL)]), []
    alarm.on_ring(lambda: notices.append(comm.Isend([signal, MPI.DOUBLE], 0)))
    sending, receiving = MPI.Request(), comm.Irecv(inbox, 0)
    while True:
        try:
            if not receiving.Test():
                poll(receiving.Test, crowded)
            if order.head[m.KIND] == m.STOP:
                break
            sending.Wait()
            began = clock()
            message = worker.handle()
            receiving = comm.Irecv(inbox, 0)
            if emulated:
                due = began + worker.duration(clock() - began)
                while (left := due - clock()) > 0 and not (left > TICK and receiving.Test()):
                    time.sleep(min(left, TICK))
            worker.reply.head[m.SECONDS] = clock() - began
            sending = comm.Isend([message, MPI.DOUBLE], 0)
        except KeyboardInterrupt:  # only from the Python API, which installs no handler
            alarm.ring()
            receiving = receiving or comm.Irecv(inbox, 0)
    alarm.on_ring(None)
    goodbye = np.array([float(m.GOODBYE)])
    requests = [sending, *notices, comm.Isend([goodbye, MPI.DOUBLE], 0)]
    poll(lambda: MPI.Request.Testall(requests), crowded)
    return order
