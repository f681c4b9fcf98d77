"""Several central machines, against one and against plain formulas."""

import numpy as np
import pytest
from scipy import sparse

import mpibreg

from helpers import PAPER, PAPER_MINIMUM, distance, objective, read_log, transcribed

pytestmark = pytest.mark.mpi(min_size=4)
SHAPE = (9, 4, 3)


@pytest.fixture
def comm(tmp_path, monkeypatch):
    from mpi4py import MPI

    monkeypatch.chdir(MPI.COMM_WORLD.bcast(tmp_path))
    return MPI.COMM_WORLD


def centrals(comm):
    return min(comm.size // 2, 3)


def banded(seed=0, rows=700, dtype=float):
    """Each row touches a few neighbouring columns, and two columns are empty."""
    random, size = np.random.default_rng(seed), np.prod(SHAPE)
    near = np.abs(np.linspace(0, size, rows)[:, None] - np.arange(size)) < 9
    A = (random.random((rows, size)) * near * (random.random((rows, size)) < 0.6)).astype(dtype)
    A[:, [5, 70]] = 0
    return A, random.poisson(A @ (20 * random.random(size)) + 1).astype(float) + 0.5


SMOOTH = {"shape": SHAPE, "smooth": 0.02}
SQUARES = {"loss": "least-squares"}


@pytest.mark.parametrize(
    "options",
    [
        {"l1": 0.1},
        {"loss": "kl", **SMOOTH, "edge": 2},
        {**SMOOTH, "penalty": "relative", "support": np.arange(108) % 7 > 0},
        {**SMOOTH, "smooth": "auto"},
        {**SMOOTH, "x0": np.arange(108.0), "background": 0.5},
        {**SQUARES, **SMOOTH},
        {**SQUARES, **SMOOTH, "edge": 1, "nonnegative": True},
        {**SQUARES, "l1": 3.0},
    ],
)
def test_the_minimum_and_its_proof_are_those_of_one_central_machine(comm, options):
    (A, b), count = banded(), centrals(comm)
    A, options = sparse.csr_array(A), options | {"tol": 1e-6, "balance": False, "grace": np.inf, "shared": True}
    same_workers = comm.Split(comm.rank >= count - 1)
    if comm.rank >= count - 1:
        mpibreg.solve(A, b, comm=same_workers, log="one.h5", **options)
    result = mpibreg.solve(A, b, comm=comm, centrals=count, log="run.h5", **options)
    one, log = read_log("one.h5"), read_log("run.h5")
    assert log.keys() == one.keys() and distance(result.x, one["solution"]) < 0.02
    if options.get("smooth") == "auto":  # each point of the path is solved only roughly, so rounding shows
        assert log["path/smooth"] == pytest.approx(one["path/smooth"])
        return
    assert result.objective == pytest.approx(one["objective"], rel=1e-6) and not log["lower_bound"] > one["objective"]
    for name in ("progress/objective", "progress/lower_bound"):
        assert log[name][:8] == pytest.approx(one[name][:8], rel=1e-8, nan_ok=True)


@pytest.mark.parametrize("algorithm", ["async", "sync", "piag"])
def test_the_papers_iterates_are_exact(comm, algorithm):
    limits = {"max_iterations": 20 * (comm.size - centrals(comm)), "log_every": 1, "tol": 0, "log": "run.h5"}
    options = {"loss": "kl", "l1": 0.01, "algorithm": algorithm, "shared": True}
    options["step"] = 0.05 if algorithm == "piag" else 0.99  # at the full step it diverges under delays
    own = (None, None) if comm.rank < centrals(comm) else (PAPER.A, PAPER.b)
    mpibreg.solve(*own, comm=comm, centrals=centrals(comm), **options, **limits)
    log = read_log("run.h5")
    assert log["iterates/x"] == pytest.approx(transcribed(log, PAPER.A, PAPER.b, 0.01, options["step"]), rel=1e-10)


def test_a_run_resumes_with_another_number(comm):
    options = {"loss": "kl", "l1": 0.01, "shared": True, "log": "run.h5", "resume": True, "checkpoint_every": 1e-3}
    for count, limit in ((2, 5), (1, 10), (3, 15), (2, 10_000)):
        result = mpibreg.solve(PAPER.A, PAPER.b, comm=comm, centrals=count, max_iterations=limit * comm.size, **options)
        log = read_log("run.h5")
        comm.Barrier()
        assert (log["solution"] == result.x).all() and (np.diff(log["iterates/k"]) > 0).all()
        assert objective("kl", PAPER.A, PAPER.b, result.x, 0.01) == pytest.approx(result.objective)
        assert (log["iterates/x"] > 0).all() and log["checkpoint/moves"].shape[1] == 100
    assert (result.status, result.objective) == ("converged", pytest.approx(PAPER_MINIMUM["kl"], rel=1e-4))
    assert (mpibreg.solve(PAPER.A, PAPER.b, comm=comm, centrals=3, **options).x == result.x).all()


def test_single_precision_never_hides_the_tolerance(comm):
    A, _ = banded(dtype=np.float32)
    x = 1.0 + np.arange(108) % 5
    result = mpibreg.solve(A, A.astype(float) @ x, comm=comm, centrals=2, shared=True, tol=1e-3)
    assert np.delete(result.x, [5, 70]) == pytest.approx(np.delete(x, [5, 70]), rel=1e-9)


class Band:
    """Rows of a matrix in single precision, which note the longest x that they are given."""

    dtype = np.dtype("f4")

    def __init__(self, matrix, seen):
        self.matrix, self.shape, self.seen = matrix, matrix.shape, seen

    def matvec(self, x):
        self.seen.append((x.size, x.dtype))
        return self.matrix @ x

    def rmatvec(self, y):
        return y @ self.matrix

    def rows(self, indices):
        return Band(self.matrix[indices], self.seen)

    def column_range(self):
        used = np.flatnonzero(self.matrix.any(axis=0))
        return used[0], used[-1] + 1

    def columns(self, start, stop):
        return Band(self.matrix[:, start:stop], self.seen)


@pytest.mark.parametrize("count", [1, 2])
def test_a_worker_gets_only_its_own_columns_in_single_precision(comm, count):
    (A, b), seen = banded(dtype=np.float32), []
    options = {**SMOOTH, "tol": 1e-3, "balance": False}
    result = mpibreg.solve(Band(A, seen), b, comm=comm, centrals=count, shared=True, **options)
    assert result.objective == pytest.approx(mpibreg.solve(A, b, tol=1e-7, **SMOOTH).objective, rel=1e-3)
    if comm.rank >= count:
        assert seen[-1][0] <= np.ceil(108 / (comm.size - count)) + 18 and seen[-1][1] == np.float32


@pytest.mark.parametrize("balance", [True, False])
def test_a_slow_worker(comm, balance):
    A, b = banded(1)
    slowly = {"pace": 0.002, "slow": {comm.size - 1: 8}, "balance": balance, "shared": True}
    result = mpibreg.solve(sparse.csr_array(A), b, comm=comm, centrals=2, **slowly, **SMOOTH)
    assert result.objective == pytest.approx(mpibreg.solve(A, b, tol=1e-7, **SMOOTH).objective, rel=1e-4)


def test_a_callback_sees_all_of_x_and_its_error_reaches_everyone(comm):
    seen = []

    def callback(state):
        seen.append(objective("poisson", PAPER.A, PAPER.b, state.x) / state.objective)
        if len(seen) == 3:
            raise ValueError("enough")

    with pytest.raises(mpibreg.RunError, match="ValueError: enough"):
        mpibreg.solve(PAPER.A, PAPER.b, comm=comm, centrals=2, shared=True, callback=callback, log="run.h5")
    assert comm.bcast(seen) == pytest.approx([1, 1, 1])
    assert read_log("run.h5")["status"] == "failed"


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"centrals": 11}, "needs at least 12 ranks"),
        ({"loss": "phase"}, "entry by entry"),
        ({"algorithm": "async", "shape": (10, 10), "smooth": 1}, "entry by entry"),
        ({"shape": (1, 100), "smooth": 1}, "more than the 1 planes"),
        ({"x0": np.r_[np.ones(99), -1]}, "nonnegative"),
        ({"slow": {1: 2}}, "the workers are ranks 2 to"),
        ({"shared": False}, "Rank 0 is a central machine"),
    ],
)
def test_refusals(comm, options, cause):
    with pytest.raises(mpibreg.InputError, match=cause):
        mpibreg.solve(PAPER.A, PAPER.b, comm=comm, **{"centrals": 2, "shared": True} | options)
