"""A worker's rows as an operator, and as a small matrix."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from mpibreg.arrays import Array, Vector, batches, is_sparse
from mpibreg.model.losses import CountLoss, Loss

FUSED_FROM = 500_000
"""Entries. Below this, a block sits in the cache, and loading Numba would cost more than it saves."""

PROBES = 6
_PROBE_SPREAD = 0.6  # the variance of the logarithm of their mean square is 0.39, and this leaves room for chance
_UNSEEN = 1e-28  # of the largest column's squares: the rounding of an FFT

# Neighbouring rows go to a subset together, since memory delivers a run twice as fast as single rows.
_RUN = 16
_FEWEST_RUNS = 32  # in a subset; with fewer it is a poor sample, and so few rows sit in the cache anyway
_SAMPLED_ROWS = 256  # that tell how dense a dense matrix is

SILVER = math.sqrt(2) - 1
"""Its multiples deal rows to subsets evenly, and out of step with the golden ratio that deals them to workers."""


class Block:
    """Rows that are known only through `matvec` and `rmatvec`."""

    takes_single = False
    """Whether x may be in single precision. The gradient then is too."""
    spent = 0.0
    """Gradients' worth of products that the block took to learn about itself, until a run counts them."""

    def __init__(self, matrix: Any) -> None:
        self.matrix = matrix
        self.shape: tuple[int, int] = (int(matrix.shape[0]), int(matrix.shape[1]))

    def matvec(self, x: Vector) -> Vector:
        return np.asarray(self.matrix.matvec(x), dtype=float).reshape(self.shape[0])

    def rmatvec(self, y: Vector) -> Vector:
        return np.array(self.matrix.rmatvec(y), dtype=float).reshape(self.shape[1])

    def sweep(self, loss: Loss, x: Vector, b: Vector, r: Vector) -> tuple[Vector, Vector]:
        """z = Ax + r, and the gradient of the loss."""
        z = self.prediction(loss, x, r)
        return z, self.back(loss.slope(z, b), x)

    def back(self, slopes: Vector, x: Array) -> Vector:
        """`rmatvec`, for the gradient at x."""
        return self.rmatvec(slopes)

    def prediction(self, loss: Loss, x: Vector, r: Vector) -> Vector:
        z = self.matvec(x) + r
        # An operator built on FFTs returns rounding noise of either sign in place of zero.
        return np.maximum(z, 1e-15 * z.max()) if isinstance(loss, CountLoss) else z

    def evaluate(self, loss: Loss, x: Vector, b: Vector, r: Vector) -> tuple[float, Vector]:
        z, gradient = self.sweep(loss, x, b, r)
        return loss.value(z, b), gradient

    def picked(self, rows: Array) -> "Block":
        """Some of the rows, with no copy of A."""
        return Block(Picked(self, rows))

    def skips_zero_counts(self, loss: Loss) -> bool:
        """Whether `sweep` leaves out the rows with b = 0, and gives z = 0 for them."""
        return False

    def live_rows(self, support: Array | None) -> Array:
        """Whether each row has an entry in a column of the support. It is negative where the row's sum is."""
        self.row_sums = denoised(self.matvec(np.ones(self.shape[1]) if support is None else support * 1.0))
        return np.sign(self.row_sums)

    def forget_row_sums(self) -> None:
        """If `squares` does without them."""

    def squares(self, weights: Vector) -> Vector:
        """Σᵢ wᵢ aᵢⱼ². An operator has only an upper bound for entries of one sign, once `live_rows` has run."""
        return np.abs(denoised(self.rmatvec(weights * self.row_sums)))

    def estimated_squares(self, weights: Vector, column_sums: Callable[[], Vector]) -> Vector:
        """As `squares`, for a block that can do better with the column sums at hand."""
        return self.squares(weights)

    def knows_squares(self) -> bool:
        """Whether `estimated_squares` will do for least squares, whose entries may have any sign."""
        return type(self) is not Block

    def probed_squares(self) -> Vector:
        """Σᵢ aᵢⱼ² for entries of any sign, from random rows. Differences that chance would explain are evened out."""
        random = np.random.default_rng(0)
        squares = sum(self.rmatvec(random.standard_normal(self.shape[0])) ** 2 for _ in range(PROBES)) / PROBES
        assert isinstance(squares, np.ndarray)
        if (seen := squares > _UNSEEN * squares.max()).any():
            logs = np.log(squares[seen])
            kept = max(0.0, 1 - _PROBE_SPREAD / (float(logs.var()) or 1.0))
            squares[seen] = np.exp(logs.mean() + kept * (logs - logs.mean()))
        return squares * seen

    def moments(self, weights: Callable[[], Vector]) -> tuple[Vector, Vector | None]:
        """The column sums, and `squares` too where they come for free."""
        return self.column_sums(), None

    def entries(self) -> int:
        """How many are not zero, or 0 if a subset of the rows costs as much as all of them."""
        return 0

    def group_count(self) -> int:
        """How many groups of rows a subset can be made of, or 0 if it can be made of single rows."""
        return 0

    def most_subsets(self) -> int:
        """With more, too many of them would be empty."""
        return self.shape[0]

    def subsets(self, numbers: Array, count: int) -> list[Any]:
        """Split the rows, whose numbers in the whole problem are given, so that each part is a fair sample."""
        run = _RUN if numbers[-1] >= _RUN * _FEWEST_RUNS * count else 1
        return split_by((numbers // run * SILVER % 1 * count).astype(np.uint8), count)

    def renew(
        self, loss: Loss, rows: Array, x: Vector, b: Vector, r: Vector, slopes: Vector, keep: bool, least: Vector
    ) -> Vector:
        """Aᵀ(slope at x − `slopes`) on one of the `subsets`. With `keep`, the new slopes replace the old.

        No slope is taken below `least`, which has one entry for all rows, or one for each.
        """
        part = self.subset(rows)
        new = np.maximum(
            loss.slope(part.prediction(loss, x, r[rows]), b[rows]), least[rows] if least.size > 1 else least
        )
        change = part.back(new - slopes[rows], x)
        if keep:
            slopes[rows] = new
        return change

    def subset(self, rows: Array) -> "Block":
        return self.picked(rows)

    def column_range(self) -> tuple[int, int]:
        """A start and a stop, between which lies every column that the rows touch."""
        return 0, self.shape[1]

    def within(self, start: int, stop: int) -> "Block":
        """The same rows with only these columns, which must hold `column_range`."""
        return self if (start, stop) == (0, self.shape[1]) else Block(Padded(self, start, stop))

    def column_sums(self) -> Vector:
        return denoised(self.rmatvec(np.ones(self.shape[0])))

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


class Picked:
    """Some rows of an operator."""

    def __init__(self, operator: Any, rows: Array) -> None:
        self.operator, self.rows, self.shape = operator, rows, (rows.size, int(operator.shape[1]))

    def matvec(self, x: Vector) -> Vector:
        return np.asarray(self.operator.matvec(x)).reshape(-1)[self.rows]

    def rmatvec(self, y: Vector) -> Vector:
        spread = np.zeros(self.operator.shape[0])
        spread[self.rows] = y
        return self.operator.rmatvec(spread)


class Padded:
    """Some columns of an operator, which is given zeros for the others."""

    def __init__(self, operator: Any, start: int, stop: int) -> None:
        self.operator, self.span, self.shape = operator, slice(start, stop), (int(operator.shape[0]), stop - start)

    def matvec(self, x: Vector) -> Vector:
        whole = np.zeros(self.operator.shape[1])
        whole[self.span] = x
        return self.operator.matvec(whole)

    def rmatvec(self, y: Vector) -> Vector:
        return np.ravel(self.operator.rmatvec(y))[self.span]


class MatrixBlock(Block):
    """A dense or CSR matrix, multiplied by NumPy or SciPy."""

    def __init__(self, matrix: Any) -> None:
        super().__init__(matrix)
        self.transposed = matrix.T
        self.copies: dict[bytes, Block] = {}

    def matvec(self, x: Vector) -> Vector:
        return self.matrix.dot(x)

    def rmatvec(self, y: Vector) -> Vector:
        return self.transposed.dot(y)

    def prediction(self, loss: Loss, x: Vector, r: Vector) -> Vector:
        return self.matvec(x) + r

    def live_rows(self, support: Array | None) -> Array:
        matrix = self.matrix
        if support is not None:
            return self.matvec(support * 1.0) != 0
        if not is_sparse(matrix):
            live = matrix[:, 0] != 0
            for rows in batches(*self.shape):
                doubtful = rows.start + np.flatnonzero(~live[rows])
                live[doubtful] = matrix[doubtful].any(axis=1)
            return live
        live = np.diff(matrix.indptr) > 0
        for row in np.flatnonzero(live)[matrix.data[matrix.indptr[:-1][live]] == 0].tolist():  # a stored zero
            live[row] = matrix.data[matrix.indptr[row] : matrix.indptr[row + 1]].any()
        return live

    def squares(self, weights: Vector) -> Vector:
        if not is_sparse(self.matrix):
            return weights.dot(self.matrix * self.matrix)
        squared = type(self.matrix)((self.matrix.data**2, self.matrix.indices, self.matrix.indptr), shape=self.shape)
        return squared.T.dot(weights)

    def entries(self) -> int:
        if is_sparse(self.matrix):
            return int(self.matrix.nnz)
        sample = self.matrix[:: max(1, self.shape[0] // _SAMPLED_ROWS)]
        return int(np.count_nonzero(sample)) * self.shape[0] // len(sample)

    def subset(self, rows: Array) -> Block:
        if not is_sparse(self.matrix) or self.matrix.nnz >= FUSED_FROM:
            return MatrixBlock(self.matrix[rows])
        if (key := rows.tobytes()) not in self.copies:  # a small matrix takes longer to index than to multiply
            self.copies[key] = MatrixBlock(self.matrix[rows])
        return self.copies[key]

    def column_range(self) -> tuple[int, int]:
        if not is_sparse(self.matrix):
            return super().column_range()
        columns = self.matrix.indices
        return (int(columns.min()), int(columns.max()) + 1) if columns.size else (0, 0)

    def within(self, start: int, stop: int) -> Block:
        if (start, stop) == (0, self.shape[1]):
            return self
        matrix = self.matrix
        if not is_sparse(matrix):
            return self._like(np.ascontiguousarray(matrix[:, start:stop]))
        arrays = (matrix.data, matrix.indices - matrix.indices.dtype.type(start), matrix.indptr)
        return self._like(type(matrix)(arrays, shape=(self.shape[0], stop - start)))

    def _like(self, matrix: Any) -> Block:
        return MatrixBlock(matrix)

    def column_sums(self) -> Vector:
        return self.rmatvec(np.ones(self.shape[0]))

    def squared_row_norms(self) -> Vector:
        width = self.matrix.nnz // self.shape[0] if is_sparse(self.matrix) else self.shape[1]
        parts = (self.matrix[rows].astype(float) for rows in batches(self.shape[0], width))
        return np.concatenate([(part * part).sum(axis=1) for part in parts])


def split_by(labels: Array, count: int) -> list[Array]:
    """For each label below `count`, the ascending places that have it."""
    return np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels, minlength=count))[:-1])


def denoised(sums: Vector) -> Vector:
    return np.where(np.abs(sums) <= 1e-13 * np.abs(sums).max(), 0.0, sums)
