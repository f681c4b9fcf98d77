"""The schedule of accelerated subset steps for least squares.

A *round* starts at an *anchor*, a point at which F and its gradient are known. Each of its steps corrects that gradient
by what one subset of the rows says of the way from the anchor, as in SVRG, and moves with Nesterov's momentum. The step
of each entry is the inverse of a diagonal that lies above the Hessian. F at the round's end shows whether the subsets
were too small, and a round that raised it is taken back.

The constants come from a search on X-ray slices over a range of sizes, views, doses and opacities.
"""

import math
from typing import NamedTuple

import numpy as np

from mpibreg.arrays import Array

STEPS = 20
"""In a round. Fewer cost more passes for their anchors, and more let the subsets' noise grow."""
MOST_SUBSETS = 24
GROUPS_IN_A_SUBSET = 14
"""With fewer views than this, momentum makes the subsets' differences ring."""

_FIRST_PACE = 10.0  # Nesterov's t. From 1, the first ten steps would be spent on gathering speed
_MOMENTUM, _FRICTION = 0.9, 6.0  # the momentum stays at the first until the second over the steps is less than the rest
_GOLDEN = (math.sqrt(5) - 1) / 2


class Step(NamedTuple):
    subset: int
    momentum: float
    length: float


class Rounds:
    def __init__(self, subsets: int, steps: int = 0) -> None:
        self.subsets, self.steps, self.length, self.pace = subsets, steps, 1.0, _FIRST_PACE
        self.setbacks = 0
        """Rounds in a row that were taken back."""

    def next_round(self) -> list[Step]:
        order, steps = _far_apart(self.subsets), []
        for _ in range(STEPS):
            before, self.pace = self.pace, (1 + math.sqrt(1 + 4 * self.pace**2)) / 2
            most = max(_MOMENTUM, 1 - _FRICTION / (self.steps + 1))
            steps.append(Step(int(order[self.steps % self.subsets]), min((before - 1) / self.pace, most), self.length))
            self.steps += 1
        return steps

    def accepts(self, before: float, after: float) -> bool:
        """Judge a round by F at its ends. After a failure the next starts from rest, and is more careful."""
        if after <= before:
            self.setbacks = 0
            return True
        if self.subsets == 1 and self.setbacks:
            self.length /= 2
        self.subsets, self.pace, self.setbacks = max(1, self.subsets // 2), 1.0, self.setbacks + 1
        return False


def step_sizes(of_data: Array, of_penalty: Array | float) -> Array:
    """From the bounds on the two Hessians. One is reached by smooth moves and one by rough ones, so they do not add."""
    bound = np.hypot(of_data, of_penalty)
    return np.divide(1, bound, out=bound, where=bound > 0)


def _far_apart(count: int) -> Array:
    """An order in which each subset is unlike the last few, if neighbouring subsets are alike."""
    return np.argsort(np.argsort(np.arange(count) * _GOLDEN % 1))
