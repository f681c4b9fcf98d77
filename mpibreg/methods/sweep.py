"""Run one of the kernels that `vectors` describes over whole vectors."""

from typing import Any

import numpy as np

from mpibreg.arrays import Vector
from mpibreg.methods.vectors import Kernel
from mpibreg.threads import Threads, spans

BLOCK = 16384


def sweep(kernel: Kernel, threads: Threads | None, size: int, count: int, *arguments: Any) -> Vector:
    """Run a kernel over all blocks, and return its `count` totals. With no threads, NumPy runs it."""
    if threads is None:
        totals = np.zeros(count)
        for start in range(0, size, BLOCK):
            kernel(start, min(start + BLOCK, size), totals, arguments)
        return totals
    from mpibreg.methods.vector_loops import compiled_loop

    loop = compiled_loop(kernel)
    first, *others = threads.map(lambda span: loop(*span, count, arguments), spans(size))
    return sum(others, first)
