"""Evaluate F during the paper's algorithms, without a barrier.

A point rides along with each worker's next order. The answers are added up as they come.
"""

from collections.abc import Iterable

import numpy as np

from mpibreg.arrays import Vector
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
