"""Threads for loops that release the GIL."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Item = TypeVar("Item")
Answer = TypeVar("Answer")

# Entries of a vector that a thread takes at a time: about 0.2 ms of work, against 0.05 ms to wake it.
_SPAN = 1 << 16


class Threads:
    """Threads take items as they come free, so a slow core holds up little."""

    def __init__(self, count: int) -> None:
        self.count = count
        self.pool = ThreadPoolExecutor(max(1, count - 1))

    def map(self, work: Callable[[Item], Answer], items: Sequence[Item]) -> list[Answer]:
        """The answers come in the items' order, so rounding does not depend on which thread took which."""
        if self.count == 1 or len(items) == 1:
            return [work(item) for item in items]
        waiting, answers = iter(enumerate(items)), {}

        def take() -> None:
            for i, item in waiting:
                answers[i] = work(item)

        helpers = [self.pool.submit(take) for _ in range(min(self.count, len(items)) - 1)]
        take()
        for helper in helpers:
            if not helper.cancel():
                helper.result()
        return [answers[i] for i in range(len(items))]


def spans(count: int, width: int = 1) -> list[tuple[int, int]]:
    """Cut `count` lines of `width` entries into items for threads, whatever their number."""
    step = max(1, _SPAN // width)
    return [(start, min(start + step, count)) for start in range(0, count, step)]
