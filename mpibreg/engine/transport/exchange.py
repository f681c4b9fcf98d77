"""What the ranks tell each other before the work. MPI's collectives would fail, or hang, if one of them died."""

import time
from collections.abc import Callable, Mapping
from typing import Any

from mpi4py import MPI

from mpibreg.engine.signals import StopRequest
from mpibreg.engine.transport.heartbeat import SET_UP, Heartbeat
from mpibreg.engine.transport.polling import poll

_AFTER_A_SIGNAL = 3.0  # seconds for it to reach the others


class Unanswered(KeyboardInterrupt):
    """A signal came, and some ranks are still busy."""


def exchange(
    heartbeat: Heartbeat, stop: StopRequest, own: Any, answers: Callable[[dict[int, Any]], Mapping[int, Any]]
) -> Any:
    """Rank 0 hears from every rank that lives, and gives each its own of the `answers`."""
    comm = heartbeat.comm
    if comm.rank:
        sending = comm.isend((own, stop.requested), 0, SET_UP)
        while not poll(lambda: sending.Test() and comm.iprobe(0, SET_UP), seconds=1.0):
            heartbeat.check_central()
        return comm.recv(None, 0, SET_UP)
    heard = {0: own}
    waiting, deadline = set(heartbeat.silences), float("inf")

    def listen(rank: int) -> bool:
        if comm.iprobe(rank, SET_UP):
            heard[rank], signalled = comm.recv(None, rank, SET_UP)
            stop.requested |= signalled
        return rank in heard

    while not poll(lambda: _each(heartbeat, waiting, listen), seconds=0.1):
        deadline = min(deadline, time.monotonic() + _AFTER_A_SIGNAL) if stop.requested else deadline
        if time.monotonic() > deadline:
            raise Unanswered
    told, sends = answers(dict(sorted(heard.items()))), dict[int, MPI.Request]()

    def tell(rank: int) -> bool:
        if rank not in sends:
            sends[rank] = comm.isend(told[rank], rank, SET_UP)
        return sends[rank].Test()

    waiting = heard.keys() - {0}
    poll(lambda: _each(heartbeat, waiting, tell))
    return told[0]


def _each(heartbeat: Heartbeat, waiting: set[int], done: Callable[[int], bool]) -> bool:
    """Take those that are done or lost out of `waiting`. Return whether that was all."""
    for rank in sorted(waiting):
        try:
            if heartbeat.is_lost(rank):
                heartbeat.gone.add(rank)
            if rank in heartbeat.gone or done(rank):
                waiting.remove(rank)
        except MPI.Exception:
            heartbeat.gone.add(rank)
    return not waiting
