"""What the simulator does to the workers' times, beyond a fixed slowdown."""

import math
from dataclasses import dataclass

import numpy as np

from mpibreg.errors import InputError


@dataclass(frozen=True)
class Disturbances:
    jitter: float = 0.0  # the spread of the logarithm of each time
    hiccup_chance: float = 0.0
    hiccup_factor: float = 1.0
    growth: float = 0.0  # the last worker's c-th gradient takes 1 + growth·c times as long
    seed: int = 0

    def __post_init__(self) -> None:
        if not (0 <= self.hiccup_chance <= 1 and 1 <= self.hiccup_factor < math.inf):
            raise InputError("--hiccups takes a chance from 0 to 1 and a factor from 1 up, such as 0.02:30.")
        if not (0 <= self.jitter <= 10 and 0 <= self.growth < math.inf and self.seed >= 0):
            raise InputError("--growth and --seed must be finite and not negative, and --jitter from 0 to 10.")


class Stretch:
    """Each worker has its own stream, so two algorithms meet the same hiccups at the same counts."""

    def __init__(self, disturbances: Disturbances, workers: int) -> None:
        self.plan, self.last = disturbances, workers
        self.streams = np.random.default_rng(disturbances.seed).spawn(workers)

    def __call__(self, worker: int, count: int) -> float:
        plan, random = self.plan, self.streams[worker - 1]
        factor = 1 + plan.growth * count if worker == self.last else 1.0
        if plan.jitter:
            factor *= random.lognormal(0, plan.jitter)
        if plan.hiccup_chance and random.random() < plan.hiccup_chance:
            factor *= plan.hiccup_factor
        return factor
