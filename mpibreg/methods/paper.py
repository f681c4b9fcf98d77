"""The three algorithms of the paper."""

from collections.abc import Callable, Collection, Sequence

import numpy as np

from mpibreg.arrays import Vector
from mpibreg.methods.base import BEGIN, STEP, STEP_AND_EVALUATE, Order, Reply, Setup, State
from mpibreg.methods.loss_sum import LossSum
from mpibreg.model.geometries import Geometry
from mpibreg.model.objective import Sample
from mpibreg.model.prox import central_step

_EPOCHS_APART = 16  # every worker answers at least once an epoch, so evaluations add at most a sixteenth to its work


class AsyncCentral:
    """Algorithm 1, central side. Holds only ū, the average of the workers' contributions."""

    def __init__(self, setup: Setup, start: Vector) -> None:
        self.workers, self.geometry = len(setup.rows), setup.objective.geometry
        self.prox = central_step(setup.objective, setup.step / self.workers, start)
        self.average, self.x = self.prox.initial, start

    def receive(self, worker: int, adjustment: Vector) -> Sequence[int]:
        """Name the workers that now get `x`."""
        self.average += adjustment / self.workers
        self.x = self.prox(self.average)
        return (worker,)


class AsyncWorker:
    """Algorithm 1, worker side. Holds u, its last contribution, and answers with the change Δ."""

    def __init__(self, geometry: Geometry, step: float, gradient: Callable[[Vector], Vector], last: Vector) -> None:
        self.geometry, self.step, self.gradient, self.last = geometry, step, gradient, last

    def contribution(self, x: Vector) -> Vector:
        return self.step * self.gradient(x) - self.geometry.gradient(x)

    def answer(self, x: Vector) -> Vector:
        previous, self.last = self.last, self.contribution(x)
        return self.last - previous


class SyncCentral(AsyncCentral):
    """The same contributions, but the step waits for all M."""

    def __init__(self, setup: Setup, start: Vector) -> None:
        super().__init__(setup, start)
        self.waiting: list[int] = []

    def receive(self, worker: int, adjustment: Vector) -> Sequence[int]:
        self.average += adjustment / self.workers
        self.waiting.append(worker)
        if len(self.waiting) < self.workers:
            return ()
        self.x = self.prox(self.average)
        everyone, self.waiting = self.waiting, []
        return everyone


class PiagCentral(AsyncCentral):
    """Bregman-PIAG: averages the stale gradients alone, and steps from the newest point."""

    def __init__(self, setup: Setup, start: Vector) -> None:
        super().__init__(setup, start)
        self.average = np.zeros_like(start)

    def receive(self, worker: int, adjustment: Vector) -> Sequence[int]:
        self.average += adjustment / self.workers
        self.x = self.prox(self.average - self.geometry.gradient(self.x))
        return (worker,)


class PiagWorker(AsyncWorker):
    """Contributes γ∇fᵢ alone, which counts as zero until its first answer."""

    def contribution(self, x: Vector) -> Vector:
        return self.step * self.gradient(x)


class Driver:
    """Runs a central rule, and evaluates F with no barrier: a point rides along with each worker's next order."""

    copying, is_ahead = False, True

    def __init__(self, rule: type[AsyncCentral], setup: Setup, state: State) -> None:
        self.setup, self.rule, self.x = setup, rule(setup, state["x"]), state["x"]
        self.curvature: Vector | None = setup.totals.curvature
        self.worth = 1
        self.evaluated: Sample | None = None
        self.probe: LossSum | None = LossSum(self.x, setup.rows)
        self.unasked: set[int] = set()
        self.epochs, self.unheard = 0, set(setup.rows)

    def start(self) -> Sequence[Order]:
        initial = self.rule.average.copy()
        return [Order(worker, BEGIN, self.x, initial, (self.setup.step,), 2.0) for worker in self.setup.rows]

    def receive(self, worker: int, reply: Reply) -> Sequence[Order]:
        recipients = self.rule.receive(worker, reply.first)
        self.x, self.evaluated = self.rule.x, None
        if self.probe:
            self._collect(self.probe, worker, reply)
        else:
            self._count(worker)
        return [self._order(recipient) for recipient in recipients]

    def awaited(self) -> Collection[int]:
        return ()

    def hear(self, news: str, worker: int) -> Sequence[Order]:
        return ()

    def state(self) -> State:
        return {"x": self.x}

    def close(self) -> None:
        pass

    def _collect(self, probe: LossSum, worker: int, reply: Reply) -> None:
        if worker in probe.waiting and worker not in self.unasked:
            probe.add(worker, reply._replace(first=reply.second))
        if not probe.waiting:
            objective, loss = self.setup.objective, probe.sample()
            self.evaluated, self.probe = objective.penalise(loss._replace(x=objective.confine(loss.x))), None

    def _count(self, worker: int) -> None:
        self.unheard.discard(worker)
        if not self.unheard:
            self.epochs, self.unheard = self.epochs + 1, set(self.setup.rows)
            if self.epochs % _EPOCHS_APART == 0:
                self.probe, self.unasked = LossSum(self.x, self.setup.rows), set(self.setup.rows)

    def _order(self, worker: int) -> Order:
        if self.probe and worker in self.unasked:
            self.unasked.remove(worker)
            return Order(worker, STEP_AND_EVALUATE, self.x, self.probe.x, size=2.0)
        return Order(worker, STEP, self.x)
