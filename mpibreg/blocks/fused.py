"""A large matrix, swept by the fused loops on several threads."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import Any

import numpy as np

from mpibreg.arrays import Array, Vector, is_sparse
from mpibreg.blocks import kernels
from mpibreg.blocks.block import MatrixBlock, Moments
from mpibreg.model.losses import KullbackLeibler, LeastSquares, Loss, Phase, Poisson

# By exact type: a subclass may have another slope.
_KINDS = {
    KullbackLeibler: kernels.KL,
    Poisson: kernels.POISSON,
    LeastSquares: kernels.SQUARES,
    Phase: kernels.PHASE,
}
_ENTRIES_IN_A_STRETCH = 250_000
_STRETCHES_FOR_A_THREAD = 6


class FusedBlock(MatrixBlock):
    """Threads take stretches of rows as they come free, so a slow core holds up little."""

    def __init__(self, matrix: Any, threads: int) -> None:
        super().__init__(matrix)
        self.sparse = is_sparse(matrix)
        m, n = self.shape
        before = matrix.indptr if self.sparse else np.arange(m + 1) * n
        # Each stretch has a gradient of its own, which must be small beside the stretch.
        most = int(before[-1]) // max(_ENTRIES_IN_A_STRETCH, 10 * n)
        count = max(1, min(most, _STRETCHES_FOR_A_THREAD * threads)) if threads > 1 else 1
        self.threads = min(threads, count)
        if self.sparse:
            indices = matrix.indices
            self.columns = indices.astype(np.uint16) if n <= 1 << 16 else indices.view(f"u{indices.itemsize}")
        cuts = [0, *np.searchsorted(before, np.linspace(0, before[-1], count + 1)[1:-1]), m]
        self.stretches = [slice(start, stop) for start, stop in pairwise(cuts)]
        self.pool = ThreadPoolExecutor(max(1, self.threads - 1))
        self.sweep_loop = kernels.sparse_sweep if self.sparse else kernels.dense_sweep
        self.moments_loop = kernels.sparse_moments if self.sparse else kernels.dense_moments
        # Compile now, so that no gradient is timed with the compiler in it.
        nothing = np.zeros(0)
        self.sweep_loop(*self._arrays(slice(0, 0)), kernels.FORWARD, *[nothing] * 5)
        self.moments_loop(*self._arrays(slice(0, 0)), *[nothing] * 4)

    def matvec(self, x: Vector) -> Vector:
        zeros = np.zeros(self.shape[0])
        return self._sweep(kernels.FORWARD, x, zeros, zeros)[0]

    def rmatvec(self, y: Vector) -> Vector:
        return self._sweep(kernels.ADJOINT, np.zeros(self.shape[1]), y, np.zeros(self.shape[0]))[1]

    def sweep(self, loss: Loss, x: Vector, b: Vector, r: Vector) -> tuple[Vector, Vector]:
        kind = _KINDS.get(type(loss))
        return super().sweep(loss, x, b, r) if kind is None else self._sweep(kind, x, b, r)

    def skips_zero_counts(self, loss: Loss) -> bool:
        return self.sparse and type(loss) is Poisson

    def moments(self, weights: Vector) -> Moments:
        row_sums = np.zeros(self.shape[0])

        def work(rows: slice) -> Array:
            sums = np.zeros((2, self.shape[1]))
            self.moments_loop(*self._arrays(rows), weights[rows], row_sums[rows], *sums)
            return sums

        return Moments(row_sums, *self._summed(work))

    def _sweep(self, kind: int, x: Vector, b: Vector, r: Vector) -> tuple[Vector, Vector]:
        z = np.zeros(self.shape[0])

        def work(rows: slice) -> Array:
            gradient = np.zeros(self.shape[1])
            self.sweep_loop(*self._arrays(rows), kind, x, b[rows], r[rows], z[rows], gradient)
            return gradient

        return z, self._summed(work)

    def _summed(self, work: Callable[[slice], Array]) -> Array:
        waiting, sums = iter(enumerate(self.stretches)), {}

        def take() -> None:
            for i, rows in waiting:
                sums[i] = work(rows)

        helpers = [self.pool.submit(take) for _ in range(self.threads - 1)]
        take()
        for helper in helpers:
            helper.result()
        # In a fixed order, so that the rounding does not depend on which thread took which stretch.
        for i in range(1, len(sums)):
            sums[0] += sums[i]
        return sums[0]

    def _arrays(self, rows: slice) -> tuple[Array, ...]:
        if not self.sparse:
            return (self.matrix[rows],)
        return self.matrix.data, self.columns, self.matrix.indptr[rows.start : rows.stop + 1]
