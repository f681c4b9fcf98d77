"""A problem whose operator every rank can open, and of which every rank can read any rows of b."""

from abc import abstractmethod

import numpy as np

from mpibreg.arrays import Array
from mpibreg.operators.operator_block import OperatorBlock
from mpibreg.operators.protocol import RowOperator, groups_of, rows_in
from mpibreg.problems.measurements import Measured
from mpibreg.problems.partition import Partition
from mpibreg.problems.sources import Rows, Source


class RowSource(Source):
    """Its rows are dealt out, balanced and taken over, in whole groups. No rank has to hold all of b.

    With `banded`, each worker gets one stretch of groups, which may touch few columns. Otherwise it gets a fair sample.
    """

    def __init__(self, shape: tuple[int, int], row_group: int = 1, banded: bool = False) -> None:
        super().__init__()
        self.columns, self.partition = shape[1], Partition(shape[0], row_group if banded else 0, row_group)
        self.narrow = banded
        self._operators: dict[int, RowOperator] = {}

    @abstractmethod
    def operator(self, threads: int) -> RowOperator:
        """All of A. It is asked for once."""

    @abstractmethod
    def measured(self, rows: Array) -> Measured:
        """What was measured in these rows, which ascend and cover whole groups."""

    def matrix(self, rows: Array, threads: int) -> OperatorBlock:
        if threads not in self._operators:
            self._operators[threads] = self.operator(threads)
        return OperatorBlock(self._operators[threads], rows)

    def take(self, rows: Array, threads: int) -> Rows | None:
        if not rows.size:
            return None
        group = self.partition.group
        covered = rows_in(groups_of(rows, group), group, self.partition.rows)
        b, background, masked, weights = self.measured(covered)
        at: Array | slice = slice(None) if covered.size == rows.size else np.searchsorted(covered, rows)
        if masked is not None:
            at = np.arange(covered.size)[at][~masked[at]]
        rows, b, background = covered[at], np.asarray(b[at], float), np.broadcast_to(background, b.shape)[at]
        if not rows.size:
            return None
        block = self.matrix(rows, threads)
        if weights is None:
            return Rows(block, b, np.asarray(background, float), rows)
        roots = np.sqrt(weights[at], dtype=float)
        background = roots * background if background.any() else np.zeros(b.size)  # which takes no memory
        return Rows(block.scaled(roots), roots * b, background, rows)
