"""A worker's rows as an operator, and as a small matrix."""

from typing import Any, NamedTuple

import numpy as np

from mpibreg.arrays import Vector, is_sparse, slabs
from mpibreg.model.losses import CountLoss, Loss


class Moments(NamedTuple):
    row_sums: Vector
    column_sums: Vector
    squares: Vector  # Σᵢ wᵢ aᵢⱼ², or an upper bound on it


class Block:
    """Rows that are known only through `matvec` and `rmatvec`."""

    def __init__(self, matrix: Any) -> None:
        self.matrix = matrix
        self.shape: tuple[int, int] = (int(matrix.shape[0]), int(matrix.shape[1]))

    def matvec(self, x: Vector) -> Vector:
        return np.asarray(self.matrix.matvec(x), dtype=float).reshape(self.shape[0])

    def rmatvec(self, y: Vector) -> Vector:
        return np.array(self.matrix.rmatvec(y), dtype=float).reshape(self.shape[1])

    def sweep(self, loss: Loss, x: Vector, b: Vector, r: Vector) -> tuple[Vector, Vector]:
        """z = Ax + r, and the gradient of the loss."""
        z = self.matvec(x) + r
        if isinstance(loss, CountLoss):
            # An operator built on FFTs returns rounding noise of either sign in place of zero.
            z = np.maximum(z, 1e-15 * z.max())
        return z, self.rmatvec(loss.slope(z, b))

    def skips_zero_counts(self, loss: Loss) -> bool:
        """Whether `sweep` leaves out the rows with b = 0, and gives z = 0 for them."""
        return False

    def moments(self, weights: Vector) -> Moments:
        row_sums = _denoised(self.matvec(np.ones(self.shape[1])))
        return Moments(row_sums, self.column_sums(), np.abs(_denoised(self.rmatvec(weights * row_sums))))

    def column_sums(self) -> Vector:
        return _denoised(self.rmatvec(np.ones(self.shape[0])))

    def squared_norm(self) -> float:
        """The square of the largest singular value."""
        from scipy.sparse.linalg import LinearOperator, eigsh

        size = min(self.shape)
        inner, outer = (self.rmatvec, self.matvec) if size == self.shape[0] else (self.matvec, self.rmatvec)
        if size <= 32:
            return float(np.linalg.eigvalsh([outer(inner(unit)) for unit in np.eye(size)])[-1])
        start = np.random.default_rng(0).standard_normal(size)
        if not inner(start).any():
            return 0.0
        gram = LinearOperator((size, size), lambda v: outer(inner(v)), dtype=float)
        return float(eigsh(gram, k=1, v0=start, tol=1e-6, return_eigenvectors=False)[0])

    def squared_row_norms(self) -> Vector:
        columns = (self.matvec(np.eye(1, self.shape[1], j)[0]) for j in range(self.shape[1]))
        return sum((column**2 for column in columns), np.zeros(self.shape[0]))


class MatrixBlock(Block):
    """A dense or CSR matrix, multiplied by NumPy or SciPy."""

    def __init__(self, matrix: Any) -> None:
        super().__init__(matrix)
        self.transposed = matrix.T

    def matvec(self, x: Vector) -> Vector:
        return self.matrix.dot(x)

    def rmatvec(self, y: Vector) -> Vector:
        return self.transposed.dot(y)

    def sweep(self, loss: Loss, x: Vector, b: Vector, r: Vector) -> tuple[Vector, Vector]:
        z = self.matvec(x) + r
        return z, self.rmatvec(loss.slope(z, b))

    def moments(self, weights: Vector) -> Moments:
        squares = (self.matrix * self.matrix).T.dot(weights)
        return Moments(self.matvec(np.ones(self.shape[1])), self.column_sums(), squares)

    def column_sums(self) -> Vector:
        return self.rmatvec(np.ones(self.shape[0]))

    def squared_row_norms(self) -> Vector:
        width = self.matrix.nnz // self.shape[0] if is_sparse(self.matrix) else self.shape[1]
        parts = (self.matrix[rows].astype(float) for rows in slabs(self.shape[0], width))
        return np.concatenate([(part * part).sum(axis=1) for part in parts])


def _denoised(sums: Vector) -> Vector:
    return np.where(np.abs(sums) <= 1e-13 * np.abs(sums).max(), 0.0, sums)
