"""How long each worker takes over an order: the time in its link, and the time for its rows."""

from collections import deque
from collections.abc import Iterable
from statistics import median_low

_KEPT = 5  # the median of so many is deaf to two hiccups


class Speeds:
    def __init__(self, ranks: Iterable[int]) -> None:
        self.gradients: dict[int, deque[float]] = {rank: deque(maxlen=_KEPT) for rank in ranks}
        self.links: dict[int, deque[float]] = {rank: deque(maxlen=_KEPT) for rank in self.gradients}

    def add(self, worker: int, round_trip: float, seconds: float, size: float) -> None:
        """`seconds` of the round trip went on `size` gradients of the worker's own rows."""
        self.gradients[worker].append(seconds / size)
        self.links[worker].append(max(round_trip - seconds, 0.0))

    def forget(self, worker: int) -> None:
        self.gradients[worker].clear()
        self.links[worker].clear()

    def samples(self, worker: int) -> int:
        return len(self.gradients[worker])

    def gradient(self, worker: int) -> float:
        return median_low(self.gradients[worker] or (0.0,))

    def link(self, worker: int) -> float:
        """The least, since a reply also waits whenever the central machine is busy with others."""
        return min(self.links[worker] or (0.0,))

    def round_trip(self, worker: int, size: float = 1.0) -> float:
        return self.link(worker) + size * self.gradient(worker)
