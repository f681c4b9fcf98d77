"""An operator with `rows` against the same matrix, stored."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import mpibreg
from mpibreg.operators.block import Block, MatrixBlock
from mpibreg.operators.fused import FusedBlock
from mpibreg.operators.operator_block import OperatorBlock
from mpibreg.problems.partition import Partition

from bench.problems.operators import Counted, Scan
from helpers import distance, read_log, simulate

SCAN = Scan(40, 80, 2e5, seed=3)
RANDOM = np.random.default_rng(0)
MASK = RANDOM.random(SCAN.b.size) < 0.1
MODELS = {
    "counts": SCAN.options,
    "masked": SCAN.options | {"mask": MASK},
    "weighted": {"loss": "least-squares", "weights": ~MASK / (SCAN.b + 1), "shape": SCAN.shape, "smooth": 0.3},
}


@pytest.mark.parametrize("group", [1, SCAN.bins])
@pytest.mark.parametrize("model", MODELS)
def test_it_needs_about_the_passes_of_the_stored_matrix(model, group):
    operator = Counted(SCAN.A, group)
    stored, found = (mpibreg.solve(A, SCAN.b, background=SCAN.r, **MODELS[model]) for A in (SCAN.A, operator))
    assert distance(found.x, stored.x) < 1e-3
    assert operator.passes < 1.3 * stored.passes
    assert model == "weighted" or found.iterations > 3 * found.passes  # most were subset steps
    assert operator.tally["rows"] < 100  # each subset is asked for once


def test_shared_rows_are_balanced_and_stood_in_for_in_whole_groups():
    operator = Counted(SCAN.A, SCAN.bins)  # it refuses a part of a group

    def stretch(worker, count):
        return 6.0 if worker == 3 else 40.0 if worker == 1 and count % 40 == 39 else 1.0

    found = simulate(operator, SCAN.b, 3, stretch, SCAN.r, MASK, log="run.h5", **SCAN.options)
    assert distance(found.x, mpibreg.solve(SCAN.A, SCAN.b, background=SCAN.r, **MODELS["masked"]).x) < 1e-3
    log = read_log("run.h5")
    assert {b"balance", b"copies", b"go on"} <= set(log["events/kind"])
    assert log["legs/rows"][-1] < 0.25 * log["legs/rows"][-2]


def test_workers_with_few_groups_still_take_subset_steps():
    stored, found = (
        simulate(A, SCAN.b, 14, background=SCAN.r, tol=1e-2, **SCAN.options)
        for A in (SCAN.A, Counted(SCAN.A, SCAN.bins))
    )
    assert found.iterations > 14 * 3 * found.passes
    assert distance(found.x, stored.x) < 1e-2


@pytest.mark.parametrize("keys", [None, np.arange(11) % 6])
def test_a_block_picks_and_scales_rows_of_whole_groups(keys):
    A = sparse.random_array((53, 30), density=0.3, rng=1).toarray() * (abs(np.arange(30) - 14) < 9)
    operator = Counted(sparse.csr_array(A), 5)  # the last group is short
    operator.group_keys = keys
    numbers = np.r_[1, 2, 4, 15:25, 31, 47, 50, 52]
    factors, x, y = RANDOM.random(numbers.size), RANDOM.random(30), RANDOM.random(numbers.size)
    block, expected = OperatorBlock(operator, numbers, factors), factors[:, None] * A[numbers]
    for each, columns in ((block, slice(None)), (block.within(6, 23), slice(6, 23))):
        assert each.matvec(x[columns]) == pytest.approx(expected @ x)
        assert each.rmatvec(y) == pytest.approx((y @ expected)[columns])
        subsets = each.subsets(numbers, 3)
        assert sorted(np.concatenate(subsets)) == list(range(numbers.size))
        for rows in subsets:
            assert each.subset(rows).matvec(x[columns]) == pytest.approx(expected[rows] @ x)
    labels = numbers // 5 if keys is None else keys[numbers // 5]
    assert sum(np.unique(labels[rows]).size for rows in subsets) == np.unique(labels).size == block.group_count()


@pytest.mark.parametrize("make", [MatrixBlock, lambda A: FusedBlock(A, 1), lambda A: Block(aslinearoperator(A))])
def test_a_block_within_its_columns(make):
    A = sparse.csr_array(np.pad(1 + RANDOM.random((4, 5)), ((0, 0), (3, 2))))
    block, x = make(A), RANDOM.random(10)
    assert block.column_range() == ((0, 10) if type(block) is Block else (3, 8))
    assert block.within(2, 8).matvec(x[2:8]) == pytest.approx(A @ x)
    assert block.within(2, 8).rmatvec(x[:4]) == pytest.approx((x[:4] @ A)[2:8])


@pytest.mark.parametrize("strip", [0, 7])
def test_shares_and_pieces_are_cut_at_groups(strip):
    partition, shares = Partition(7 * 30 + 3, strip, 7), (1.0, 0.2, 3.0)
    pieces = [partition.piece_of(worker, shares, index, 4) for worker in (1, 2, 3) for index in range(4)]
    assert sorted(np.concatenate(pieces)) == list(range(213))
    assert sum(np.unique(piece // 7).size for piece in pieces) == 31


class Misnumbered(Counted):
    def rows(self, indices):
        return Counted(self.A[: len(indices)])


class Unshaped(Counted):
    def rows(self, indices):
        return self


class Inclusive(Counted):
    def rows(self, indices):
        return Inclusive(self.A[indices])

    def column_range(self):
        return self.A.indices.min(), self.A.indices.max()


class InPlace(Counted):
    def matvec(self, x):
        x *= 2
        return self.A @ x / 2


@pytest.mark.parametrize(
    ("A", "options", "words"),
    [
        (Misnumbered(SCAN.A, SCAN.bins), {}, "differs from"),
        (Misnumbered(SCAN.A), {"mask": MASK}, "differs from"),
        (Inclusive(SCAN.A, SCAN.bins), {}, "one past the last"),
        (InPlace(SCAN.A, SCAN.b.size // 2), {}, "changes x"),
        (Unshaped(SCAN.A), {}, "must return an operator of shape"),
        (Counted(SCAN.A, 0.5), {}, "row_group must be a whole number"),
        (aslinearoperator(SCAN.A), {"shared": True}, "needs a method rows"),
    ],
)
def test_a_faulty_operator_is_refused(A, options, words):
    with pytest.raises(mpibreg.InputError, match=words):
        mpibreg.solve(A, SCAN.b, **options)


def test_a_wrong_adjoint_is_named():
    class Doubled(Counted):
        def rmatvec(self, y):
            return 2 * super().rmatvec(y)

    with pytest.warns(UserWarning, match="not the adjoint.* 2 times"):
        mpibreg.solve(Doubled(SCAN.A), SCAN.b, max_iterations=2)


def test_a_transposed_back_projection_is_named_without_rows():
    A = LinearOperator(SCAN.A.shape, lambda x: SCAN.A @ x, lambda y: (y @ SCAN.A).reshape(SCAN.shape).T.ravel())
    with pytest.warns(UserWarning, match="not the adjoint"):
        mpibreg.solve(A, SCAN.b, max_iterations=2)


def test_a_resume_that_stops_in_the_subset_steps_keeps_its_gain():
    options = SCAN.options | {"background": SCAN.r, "log": "run.h5", "resume": True}
    first, second = (mpibreg.solve(SCAN.A, SCAN.b, max_iterations=limit, **options).objective for limit in (10, 70))
    assert second < 0.9 * first
