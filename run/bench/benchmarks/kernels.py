"""The fused gradient against NumPy's and SciPy's products, on one thread and blocks larger than the cache."""

import numpy as np
from scipy import sparse
from threadpoolctl import threadpool_limits

from mpibreg.model.losses import Poisson
from mpibreg.operators.block_loss import BlockLoss, make_block
from mpibreg.problems import examples

from bench.common import interleaved, spread, table


def _row(name, A, stored):
    x = 0.5 + np.random.default_rng(0).random(A.shape[1])
    b = A @ x + 1  # no zero counts, which the fused loop would skip
    part = BlockLoss(make_block(stored, 1), Poisson(), b, np.zeros_like(b))
    ours, two, one = interleaved([lambda: part.gradient(x), lambda: A.T @ (1 - b / (A @ x)), lambda: A @ x], 25)
    return name, spread(1e3 * ours), spread(two / ours), spread(ours / one)


def _rows():
    random = np.random.default_rng(0)
    for shape in ((20_000, 2_000), (400_000, 100), (1_000, 40_000)):
        A = random.random(shape)
        yield _row(f"dense {shape[0]:,} × {shape[1]:,}", A, A)
        yield _row("the same in float32", A, A.astype(np.float32))
    A = examples.tomography(160, 55_000).A
    yield _row(f"CSR tomography, {A.nnz / 1e6:.0f}M entries", A, A)
    A = sparse.random_array((200_000, 50_000), density=2e-3, format="csr", rng=random)
    A.indices, A.indptr = A.indices.astype(np.int32), A.indptr.astype(np.int32)
    yield _row(f"CSR random, {A.nnz / 1e6:.0f}M entries", A, A)


def run(options, folder):
    header = ("Block", "gradient, ms", "times faster than two products", "time over one `A @ x`")
    with threadpool_limits(1):
        table("One gradient on one thread", header, _rows())
