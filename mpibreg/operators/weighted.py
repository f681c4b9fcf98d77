"""Weighted least squares is plain least squares on rows that are scaled by the weights' square roots."""

from typing import Any

import numpy as np

from mpibreg.arrays import Vector, is_operator, is_sparse
from mpibreg.operators.operator_block import OperatorBlock
from mpibreg.operators.protocol import gives_rows


def scaled_rows(matrix: Any, factors: Vector) -> Any:
    """A copy, since the matrix may be the caller's."""
    if isinstance(matrix, OperatorBlock):
        return matrix.scaled(factors)
    if gives_rows(matrix):
        return OperatorBlock(matrix, factors=factors)
    if is_operator(matrix):
        return _Scaled(matrix, factors)
    if not is_sparse(matrix):
        return np.multiply(matrix, factors[:, None], out=np.empty_like(matrix))
    entries = (matrix.data * np.repeat(factors, np.diff(matrix.indptr))).astype(matrix.dtype, copy=False)
    return type(matrix)((entries, matrix.indices, matrix.indptr), shape=matrix.shape)


class _Scaled:
    def __init__(self, operator: Any, factors: Vector) -> None:
        self.operator, self.factors, self.shape = operator, factors, operator.shape

    def matvec(self, x: Vector) -> Vector:
        return self.factors * np.asarray(self.operator.matvec(x)).reshape(-1)

    def rmatvec(self, y: Vector) -> Vector:
        return self.operator.rmatvec(self.factors * y)
