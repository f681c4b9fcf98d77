"""The loss at one point, added up as the workers answer."""

from collections.abc import Iterable

import numpy as np

from mpibreg.arrays import Vector
from mpibreg.methods.base import Reply
from mpibreg.model.objective import Sample


class LossSum:
    def __init__(self, x: Vector, waiting: Iterable[int]) -> None:
        self.x, self.waiting, self.value = x, set(waiting), 0.0
        self.gradient: Vector | None = None
        self.curvature: Vector | None = None

    def add(self, who: int, reply: Reply, with_curvature: bool = False) -> None:
        """The reply's first vector is a gradient, and its second may be a curvature."""
        self.waiting.remove(who)
        self.value += reply.value
        self.gradient = self._plus(self.gradient, reply.first, reply.span)
        if with_curvature:
            self.curvature = self._plus(self.curvature, reply.second, reply.span)

    def as_reply(self) -> Reply:
        gradient = self.sample().gradient
        return Reply(self.value, gradient, gradient[:0] if self.curvature is None else self.curvature)

    def joined(self, other: "LossSum") -> "LossSum":
        whole = LossSum(self.x, (0, 1))
        for i, part in enumerate((self, other)):
            whole.add(i, part.as_reply())
        return whole

    def sample(self) -> Sample:
        assert self.gradient is not None
        return Sample(self.x, self.value, self.gradient)

    def _plus(self, total: Vector | None, more: Vector, span: slice) -> Vector:
        if total is None and more.size == self.x.size:
            return more.astype(float)
        total = np.zeros(self.x.size) if total is None else total
        total[span] += more
        return total
