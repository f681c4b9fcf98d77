"""One worker's part of the loss: fᵢ, its gradient and its share of the totals."""

from typing import Any

import numpy as np

from mpibreg.arrays import Vector, is_operator, is_sparse
from mpibreg.blocks.block import Block, MatrixBlock
from mpibreg.errors import InputError
from mpibreg.model.losses import CountLoss, Loss, Poisson
from mpibreg.model.totals import Totals

# Below this, a block sits in the cache, and loading Numba would cost more than it saves.
FUSED_FROM = 500_000


def make_block(matrix: Any, threads: int) -> Block:
    if is_operator(matrix):
        return Block(matrix)
    if (matrix.nnz if is_sparse(matrix) else matrix.size) < FUSED_FROM:
        return MatrixBlock(matrix.astype(float, copy=False))
    from mpibreg.blocks.fused import FusedBlock

    return FusedBlock(matrix, threads)


class Part:
    """The loss of some rows, less the constant that the empty ones add."""

    def __init__(self, block: Block, loss: Loss, b: Vector, background: Vector) -> None:
        self.block, self.loss, self.b, self.background = block, loss, b.copy(), background.copy()
        self.unexplained = 0
        """Empty rows with counts and no background. No x gives them a finite loss, so F leaves them out."""
        row_sums, column_sums, curvature = block.moments(loss.weights(b))
        live, constant = np.ones(b.size, bool), 0.0
        if isinstance(loss, CountLoss):
            if min(row_sums.min(), column_sums.min()) < 0:
                raise InputError(f"The operator has negative entries, which --loss {loss.name} does not allow.")
            live = row_sums != 0
            hopeless = ~live & (b > 0) & (background == 0) & isinstance(loss, Poisson)
            self.unexplained = int(hopeless.sum())
            constant = loss.value(background[~live & ~hopeless], b[~live & ~hopeless])
            # With z = b an empty row has no loss and no slope, so the loops need no special case.
            self.b[~live] = self.background[~live] = b.max() or 1.0
        self.totals = Totals(column_sums, curvature, float(b[live].sum()), float(background[live].sum()), constant)

        # A zero count adds z to the Poisson loss. That is linear in x, so those rows are summed once.
        self.linear: Vector | None = None
        if block.skips_zero_counts(loss) and (zero := self.b == 0).any():
            self.linear = block.rmatvec(zero.astype(float))
            self.offset = float(self.background[zero].sum())

    def column_sums(self) -> Vector:
        return self.totals.column_sums

    def squared_norm(self) -> float:
        return self.block.squared_norm()

    def squared_row_norms(self) -> Vector:
        return self.block.squared_row_norms()

    def gradient(self, x: Vector) -> Vector:
        return self._sweep(x)[1]

    def evaluate(self, x: Vector) -> tuple[float, Vector]:
        z, gradient = self._sweep(x)
        skipped = 0.0 if self.linear is None else float(self.linear @ x) + self.offset
        return self.loss.value(z, self.b) + skipped, gradient

    def _sweep(self, x: Vector) -> tuple[Vector, Vector]:
        z, gradient = self.block.sweep(self.loss, x, self.b, self.background)
        if self.linear is not None:
            gradient += self.linear
        return z, gradient
