"""Both ends of the link over MPI: point-to-point messages on preallocated buffers."""

import contextlib
import threading
import time
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np
from mpi4py import MPI

from mpibreg.arrays import Vector
from mpibreg.engine.signals import StopRequest
from mpibreg.engine.transport import messages as m
from mpibreg.engine.transport.heartbeat import WORK, Heartbeat
from mpibreg.engine.transport.links import TICK
from mpibreg.engine.transport.polling import poll
from mpibreg.engine.worker.piece_worker import PieceWorker
from mpibreg.errors import Lost
from mpibreg.settings import Settings


class MpiLink:
    """Rank 0's end. A receive is posted for each worker whenever rank 0 waits."""

    now = staticmethod(time.perf_counter)
    latency, single = 3e-4, False

    def __init__(self, heartbeat: Heartbeat, columns: int, crowded: bool, first_worker: int = 1) -> None:
        comm, self.heartbeat, self.gone, self.silence = heartbeat.comm, heartbeat, heartbeat.gone, heartbeat.silence
        self.comm, self.crowded, ranks = comm, crowded, range(first_worker, comm.size)
        self.orders = {rank: m.Message(columns, len(ranks)) for rank in ranks}
        self.replies = {rank: m.Message(columns, len(ranks)) for rank in ranks}
        self.sends: dict[int, list[MPI.Request]] = {rank: [] for rank in ranks}
        self.receives = [MPI.Request() for _ in range(comm.size)]
        self.buffers: list[list[Any]] = [
            [self.replies[rank].all if rank in ranks else np.zeros(1), MPI.DOUBLE] for rank in range(comm.size)
        ]
        self.taken, self.listening = list(ranks), set(ranks)
        self.busy, self.woke = 0.0, self.now()
        self.closing = threading.Event()
        self.ticker: threading.Thread | None = None
        if not crowded and MPI.Query_thread() == MPI.THREAD_MULTIPLE:
            # Python runs no signal handler inside Waitany, so a thread wakes it with a message to rank 0.
            self.receives[0] = comm.Irecv(self.buffers[0], 0, WORK)
            self.ticker = threading.Thread(target=self._tick, daemon=True)
            self.ticker.start()

    def post(self, worker: int, message: Vector) -> None:
        try:
            if worker not in self.gone:
                self._has_taken_all(worker)
                self.sends[worker].append(self.comm.Isend([message, MPI.DOUBLE], worker, WORK))
        except MPI.Exception:
            self.gone.add(worker)

    def wait(self, deadline: float) -> Sequence[int]:
        receives = self.receives
        for rank in self.taken:
            try:
                if rank not in self.gone:
                    receives[rank] = self.comm.Irecv(self.buffers[rank], rank, WORK)
            except MPI.Exception:
                self.gone.add(rank)
        self.busy += self.now() - self.woke
        try:
            if self.ticker and deadline - self.now() > TICK:
                # Waitany favours low indices, so all the others that are ready get served too.
                ready = [MPI.Request.Waitany(receives)]
                if len(receives) > 2:
                    ready += MPI.Request.Testsome(receives) or ()
            else:  # a deadline is too near for the next tick
                patience = min(TICK, deadline - self.now())
                ready = poll(lambda: MPI.Request.Testsome(receives) or [], self.crowded, patience)
        except MPI.Exception as error:
            ready = self._after(error)
        self.taken, self.woke = ready, self.now()
        return [rank for rank in ready if rank and rank not in self.gone] if self.gone or 0 in ready else ready

    def close(self, stop_order: Vector, is_worth_waiting_for: Callable[[int, float], bool]) -> set[int]:
        """Send STOP and collect each goodbye. The function gets a worker, and the seconds waited so far.

        Return the workers that gave none. If there are none, no request is left pending.
        """
        self._stop_ticker()
        self.stop_order, began = stop_order, self.now()  # it must outlive a send to a worker that never takes it
        self.heartbeat.hurry()
        for rank in self.orders:
            self.post(rank, stop_order)
        while any(is_worth_waiting_for(rank, self.now() - began) for rank in self.listening - self.gone):
            self.listening -= {r for r in self.wait(self.now() + TICK) if self.replies[r].head[m.KIND] == m.GOODBYE}
            self.taken = [rank for rank in self.taken if rank in self.listening]
        for rank in self.orders.keys() - self.listening:
            with contextlib.suppress(MPI.Exception):
                poll(lambda: self._has_taken_all(rank), seconds=self.heartbeat.timeout)  # noqa: B023
        return self.listening

    def _has_taken_all(self, worker: int) -> bool:
        sends = self.sends[worker] = [request for request in self.sends[worker] if not request.Test()]
        return not sends

    def _after(self, error: MPI.Exception) -> list[int]:
        """The replies that came in with a failure. Only ULFM says whose it is; otherwise none of them is trusted."""
        ended = [rank for rank in self.listening - self.gone if not self.receives[rank]]
        dead = self.heartbeat.failed() or set(ended) or self.gone
        if not dead:
            raise Lost(f"MPI failed: {error}") from error
        self.gone.update(dead)
        for rank in self.gone:
            self.receives[rank] = MPI.Request()
        return ended + [0] * (self.ticker is not None and not self.receives[0])

    def _tick(self) -> None:
        while not self.closing.wait(TICK):
            self.comm.Send([np.zeros(1), MPI.DOUBLE], 0, WORK)
        self.comm.Send([np.ones(1), MPI.DOUBLE], 0, WORK)

    def _stop_ticker(self) -> None:
        if self.ticker:
            self.closing.set()
            self.receives[0].Wait()
            while not self.buffers[0][0][0]:
                self.comm.Recv(self.buffers[0], 0, WORK)
            self.ticker.join()
            self.ticker, self.taken = None, [rank for rank in self.taken if rank]


class Answering(Protocol):
    """Any kind of worker."""

    order: m.Message
    reply: m.Message
    settings: Settings
    waited: float  # seconds of the last order that went on its link

    def handle(self) -> Vector: ...

    def duration(self, took: float) -> float: ...


def serve(heartbeat: Heartbeat, worker: Answering, crowded: bool, stop: StopRequest) -> m.Message:
    """A worker's end: answer orders until STOP, and return that order."""
    comm, order, inbox, clock = heartbeat.comm, worker.order, [worker.order.all, MPI.DOUBLE], time.perf_counter
    emulated = bool(worker.settings.options.pace or worker.settings.options.slow)
    notices, signalled = list[MPI.Request](), list[MPI.Request]()

    def notify(message: Vector) -> None:
        notices[:] = [*(notice for notice in notices if not notice.Test()), comm.Isend([message, MPI.DOUBLE], 0, WORK)]

    def until(test: Callable[[], bool]) -> None:
        while not poll(test, crowded, 10 * TICK):
            heartbeat.check_central()

    signal = np.array([float(m.SIGNAL)])
    stop.on_request(lambda: signalled.append(comm.Isend([signal, MPI.DOUBLE], 0, WORK)))
    if isinstance(worker, PieceWorker):
        worker.tell = lambda stage, done: notify(m.Message(0, 0).write_object(m.PROGRESS, (stage, done)))
    sending, receiving = MPI.Request(), comm.Irecv(inbox, 0, WORK)
    while True:
        try:
            if not receiving.Test():
                until(receiving.Test)
            if order.head[m.KIND] == m.STOP:
                break
            if not sending.Test():
                until(sending.Test)
            began = clock()
            message = worker.handle()
            began += worker.waited
            receiving = comm.Irecv(inbox, 0, WORK)
            if emulated:
                due = began + worker.duration(clock() - began)
                while (left := due - clock()) > 0 and not (left > TICK and receiving.Test()):
                    time.sleep(min(left, TICK))
            worker.reply.head[m.SECONDS] = clock() - began
            sending = comm.Isend([message, MPI.DOUBLE], 0, WORK)
        except KeyboardInterrupt:  # from a long order that was given up, or from the Python API, which has no handler
            stop.request()
            receiving = receiving or comm.Irecv(inbox, 0, WORK)
    stop.on_request(None)
    goodbye = np.array([float(m.GOODBYE)])
    requests = [sending, *notices, *signalled, comm.Isend([goodbye, MPI.DOUBLE], 0, WORK)]
    until(lambda: MPI.Request.Testall(requests))
    return order
