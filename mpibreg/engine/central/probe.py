"""Evaluate F during the paper's algorithms, without a barrier.

A point rides along with each worker's next order. The answers are added up as they come.
"""

import contextlib
from collections.abc import Collection, Iterable

import numpy as np

from mpibreg.arrays import Vector
from mpibreg.engine.central.team import Stalled, Team
from mpibreg.engine.transport import messages as m
from mpibreg.model.objective import Sample

EPOCHS_APART = 16
"""Every worker answers at least once an epoch, so evaluations add at most a sixteenth to its work."""


class Probe:
    def __init__(self, x: Vector, workers: Iterable[int]) -> None:
        self.x, self.value, self.gradient = x, 0.0, np.zeros_like(x)
        self.unasked = set(workers)
        self.asked: set[int] = set()

    def add(self, worker: int, value: float, gradient: Vector) -> Sample | None:
        """Return the whole loss once the last worker has answered."""
        self.asked.remove(worker)
        self.value += value
        self.gradient += gradient
        return None if self.asked or self.unasked else Sample(self.x, self.value, self.gradient)


def evaluate_now(team: Team, x: Vector, workers: Collection[int]) -> Sample | None:
    """The loss at one last point, unless that means a long wait."""
    probe, deadline = Probe(x, ()), team.link.now() + 2 + 4 * max(team.usual(workers))
    loss = None
    with contextlib.suppress(Stalled):
        if not team.gather(deadline):
            return None
        for worker in workers:
            team.link.orders[worker].first[:] = x
            team.send(worker, m.EVALUATE, team.link.orders[worker].with_one)
            probe.asked.add(worker)
        for worker in workers if team.gather(deadline) else ():
            reply = team.link.replies[worker]
            loss = probe.add(worker, float(reply.head[m.VALUE]), reply.first)
    return loss
