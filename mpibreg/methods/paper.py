"""The three algorithms of the paper."""

from collections.abc import Callable, Sequence

import numpy as np

from mpibreg.arrays import Vector
from mpibreg.methods.base import Setting, State
from mpibreg.model.prox import CentralStep


def _central_step(setting: Setting, start: Vector) -> CentralStep:
    return CentralStep(setting.objective, setting.step / setting.workers, start)


class AsyncCentral:
    """Algorithm 1, central side. Holds only ū, the average of the workers' contributions."""

    def __init__(self, setting: Setting, start: Vector) -> None:
        self.workers, self.geometry = setting.workers, setting.objective.geometry
        self.prox = _central_step(setting, start)
        self.average, self.x = self.prox.initial, start

    def receive(self, worker: int, vector: Vector, value: float) -> Sequence[int]:
        self.average += vector / self.workers
        self.x = self.prox(self.average)
        return (worker,)

    def state(self) -> State:
        return {"x": self.x}


class AsyncWorker:
    """Algorithm 1, worker side. Holds u, its last contribution, and answers with the change Δ."""

    def __init__(self, setting: Setting, start: Vector, gradient: Callable[[Vector], Vector]) -> None:
        self.step, self.geometry, self.gradient = setting.step, setting.objective.geometry, gradient
        self.last = self.initial(setting, start)

    def initial(self, setting: Setting, start: Vector) -> Vector:
        return _central_step(setting, start).initial

    def contribution(self, x: Vector) -> Vector:
        return self.step * self.gradient(x) - self.geometry.gradient(x)

    def answer(self, x: Vector) -> Vector:
        previous, self.last = self.last, self.contribution(x)
        return self.last - previous


class SyncCentral(AsyncCentral):
    """The same contributions, but the step waits for all M."""

    def __init__(self, setting: Setting, start: Vector) -> None:
        super().__init__(setting, start)
        self.waiting: list[int] = []

    def receive(self, worker: int, vector: Vector, value: float) -> Sequence[int]:
        self.average += vector / self.workers
        self.waiting.append(worker)
        if len(self.waiting) < self.workers:
            return ()
        self.x = self.prox(self.average)
        everyone, self.waiting = self.waiting, []
        return everyone


class PiagCentral(AsyncCentral):
    """Bregman-PIAG: averages the stale gradients alone, and steps from the newest point."""

    def __init__(self, setting: Setting, start: Vector) -> None:
        super().__init__(setting, start)
        self.average = np.zeros_like(start)

    def receive(self, worker: int, vector: Vector, value: float) -> Sequence[int]:
        self.average += vector / self.workers
        self.x = self.prox(self.average - self.geometry.gradient(self.x))
        return (worker,)


class PiagWorker(AsyncWorker):
    """Contributes γ∇fᵢ alone, which counts as zero until its first answer."""

    def initial(self, setting: Setting, start: Vector) -> Vector:
        return np.zeros_like(start)

    def contribution(self, x: Vector) -> Vector:
        return self.step * self.gradient(x)


RULES: dict[str, tuple[type[AsyncCentral], type[AsyncWorker]]] = {
    "async": (AsyncCentral, AsyncWorker),
    "sync": (SyncCentral, AsyncWorker),
    "piag": (PiagCentral, PiagWorker),
}
