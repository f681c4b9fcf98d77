"""Waiting for MPI without its own waits, which spin and run no signal handler."""

import os
import time
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")
_SPIN = 2e-4  # seconds of polling before the first nap, on a shared core
_LONG_SPIN = 1e-3  # and on a core of one's own, which rank 0's threads may want for a long step
_NAP, _LONGEST_NAP = 0.05, 2e-3  # a nap lasts this part of the time waited so far, and at most so many seconds


def poll(test: Callable[[], T], crowded: bool = True, seconds: float = float("inf")) -> T:
    """Call `test` until it gives something. A rank with no core of its own is `crowded`, and naps sooner."""
    began = time.perf_counter()
    while not (found := test()) and (waited := time.perf_counter() - began) < seconds:
        if waited > (_SPIN if crowded else _LONG_SPIN):
            time.sleep(min(waited * _NAP, _LONGEST_NAP))
        elif crowded or waited > _SPIN / 10:
            os.sched_yield()
    return found
