"""What central machines need of each other beyond sums: rank 0 decides, and only rank 0 has the log.

Several central machines all run the whole of `CentralMachine`, in step, each on its own columns. So nothing there may
depend on what only one of them knows, such as its clock or its disk, unless it goes through this class or the link.
"""

import time
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from mpibreg.arrays import Array
from mpibreg.model.columns import Columns

T = TypeVar("T")


class Centrals(Columns):
    """This class is for one central machine, and `transport.several` has the one for more."""

    leads = True  # whether this is rank 0

    def now(self) -> float:
        """Real time."""
        return time.perf_counter()

    def with_whole(self, parts: Sequence[Array], work: Callable[[Sequence[Any]], T]) -> T:
        """Rank 0 works on the arrays that these parts make up, which may be `Lazy`. All get its answer or its error."""
        return work(parts)

    def deal(self, whole: Any, size: int) -> Array:
        """Each gets the next `size` entries along the last axis of an array or a dataset that rank 0 has."""
        return whole[...]

    def each(self, work: Callable[[], T]) -> T:
        """Each works on its own. An error of one is raised on all."""
        return work()

    def are_in_step_after(self, error: BaseException) -> bool:
        """Whether all have met this error, so that they can still write a checkpoint together."""
        return True

    def decide(self, work: Callable[[], T]) -> T:
        """Rank 0 alone does the work. All get its answer or its error."""
        return work()

    def gather(self, part: Array) -> Array:
        """The whole vector on rank 0, and an empty one on the others."""
        whole = [part[:0]]
        self.with_whole([part], lambda wholes: whole.append(np.asarray(wholes[0])))
        return whole[-1]


ALONE = Centrals()
