"""What every algorithm starts from, and what it offers to the code that drives it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from mpibreg.arrays import Array, Vector
from mpibreg.model.objective import Objective

State = dict[str, Array]
"""What a method carries over to another set of workers. "x" is the point to go on from."""


@dataclass(frozen=True)
class Setting:
    objective: Objective
    step: float  # γ
    workers: int  # M, counting only those that hold rows


class Central(Protocol):
    x: Vector
    """The current iterate. It is replaced, never changed in place."""

    def receive(self, worker: int, vector: Vector, value: float) -> Sequence[int]:
        """Take one arrival, and name the workers that now get `x`."""

    def state(self) -> State: ...
