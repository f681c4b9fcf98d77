"""The loss at one point, added up as the workers answer."""

from collections.abc import Iterable

from mpibreg.arrays import Vector
from mpibreg.model.objective import Sample


class LossSum:
    def __init__(self, x: Vector, waiting: Iterable[int]) -> None:
        self.x, self.waiting, self.value = x, set(waiting), 0.0
        self.gradient: Vector | None = None
        self.curvature: Vector | None = None

    def add(self, who: int, value: float, gradient: Vector, curvature: Vector | None = None) -> None:
        self.waiting.remove(who)
        self.value += value
        self.gradient = _plus(self.gradient, gradient)
        if curvature is not None:
            self.curvature = _plus(self.curvature, curvature)

    def joined(self, other: "LossSum") -> "LossSum":
        whole = LossSum(self.x, (0, 1))
        for i, part in enumerate((self, other)):
            whole.add(i, part.value, part.sample().gradient)
        return whole

    def sample(self) -> Sample:
        assert self.gradient is not None
        return Sample(self.x, self.value, self.gradient)


def _plus(total: Vector | None, more: Vector) -> Vector:
    if total is None:
        return more.copy()
    total += more
    return total
