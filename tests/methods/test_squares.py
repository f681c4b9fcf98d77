"""`fast` on least squares, against CVXPY and the normal equations."""

from pathlib import Path

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator, lsqr

import mpibreg

from helpers import ROOT, SCHEDULES, cvxpy_minimum, read_log, schedule, simulate

RANDOM = np.random.default_rng(3)
A, WEIGHTS = RANDOM.random((120, 30)), RANDOM.lognormal(0, 1, 120)
B = A @ RANDOM.standard_normal(30).clip(-0.3) + RANDOM.standard_normal(120)
LOSS = {"loss": "least-squares"}


@pytest.mark.parametrize("nonnegative", [False, True])
@pytest.mark.parametrize(
    "model", [{}, {"l1": 3.0}, {"smooth": 5.0}, {"smooth": 50.0, "edge": 0.05, "l1": 0.5}], ids=str
)
def test_the_minimum_and_its_proof(model, nonnegative):
    roots = np.sqrt(WEIGHTS)
    minimum = cvxpy_minimum(
        "least-squares", roots[:, None] * A, roots * B, low=0 if nonnegative else None, shape=(5, 6), **model
    )[0]
    for form in (np.asarray, sparse.csr_array, aslinearoperator):
        result = mpibreg.solve(form(A), B, weights=WEIGHTS, nonnegative=nonnegative, shape=(5, 6), **LOSS, **model)
        assert result.objective == pytest.approx(minimum, rel=1e-4)
        if model or nonnegative:
            assert result.lower_bound <= minimum * (1 + 1e-8)
            assert result.status == "converged" or (model.get("edge") and not nonnegative)
        else:
            assert (result.status, result.gap) == ("settled", None)


def test_it_takes_no_more_products_than_lsqr():
    random = np.random.default_rng(0)
    turns = (np.linalg.qr(random.standard_normal((size, 200)))[0] for size in (500, 200))
    matrix, b = next(turns) * np.geomspace(1, 1 / 30, 200) @ next(turns), random.standard_normal(500)
    minimum, values = np.linalg.lstsq(matrix, b)[1][0] / 2, []
    mpibreg.solve(matrix, b, callback=lambda state: values.append(state.objective), **LOSS)
    ours = int(np.argmax(np.array(values) < minimum * (1 + 1e-5)))
    assert lsqr(matrix, b, atol=0, btol=0, iter_lim=int(0.9 * ours))[3] ** 2 / 2 > minimum * (1 + 1e-5)


@pytest.mark.parametrize("small", [1e-2, 1e-4])
def test_a_lone_small_singular_value_is_not_taken_for_the_end(small):
    left, right = (np.linalg.qr(np.random.default_rng(1).standard_normal((size, 40)))[0] for size in (80, 40))
    matrix, b = left * np.r_[np.linspace(1, 0.7, 39), small] @ right, B[:80] + 3 * left[:, -1]
    assert mpibreg.solve(matrix, b, **LOSS).objective == pytest.approx(np.linalg.lstsq(matrix, b)[1][0] / 2, rel=1e-4)


@pytest.mark.parametrize("name", SCHEDULES)
def test_under_delays(name):
    result = simulate(A, B, 5, schedule(name), nonnegative=True, **LOSS)
    assert result.objective == pytest.approx(cvxpy_minimum("least-squares", A, B, low=0)[0], rel=1e-4)


@pytest.mark.parametrize(
    ("options", "algorithm"),
    [({}, "fast"), ({"step": 0.5}, "async"), ({"geometry": "euclidean"}, "async"), ({"algorithm": "sync"}, "sync")],
)
def test_the_papers_options_keep_their_meaning_and_a_log_its_algorithm(options, algorithm):
    for limit, more in ((3, options), (9, {"step": options.get("step")})):
        mpibreg.solve(A, B, max_iterations=limit, log="run.h5", resume=True, **LOSS, **more)
        assert (read_log("run.h5")["algorithm"], read_log("run.h5")["iterations"]) == (algorithm, limit)


def test_a_released_log_resumes_with_its_own_algorithm(cli):
    Path("run.h5").write_bytes((ROOT / "tests/stored/squares-run-v1.h5").read_bytes())
    assert cli(ROOT / "tests/stored/squares-v1.h5", "--resume", "-o", "run.h5")[0] == 0
    log, problem = read_log("run.h5"), read_log(ROOT / "tests/stored/squares-v1.h5")
    minimum = cvxpy_minimum("least-squares", problem["A"], problem["b"], l1=0.5)[0]
    assert (log["algorithm"], log["objective"]) == ("async", pytest.approx(minimum, rel=1e-4))


def test_weights_go_through_convert_resume_and_replay(cli):
    np.savez("in", A=A, b=B, weights=WEIGHTS * (np.arange(120) > 9))
    files = [word for role in ("matrix", "data", "weights") for word in (f"--{role}", "in.npz")]
    assert "goes with --loss least-squares" in cli(*files, "--data", "in.npz:weights")[2]
    assert cli("convert", *files, "--loss", "least-squares", "-o", "p.h5")[0] == 0
    assert cli("simulate", "p.h5", "--workers", 3, "--max-iterations", 20, "-o", "run.h5")[0] == 0
    assert cli("p.h5", "--resume", "-o", "run.h5")[0] == cli("replay", "run.h5")[0] == 0
    roots = np.sqrt(WEIGHTS[10:])
    assert read_log("run.h5")["solution"] == pytest.approx(
        np.linalg.lstsq(roots[:, None] * A[10:], roots * B[10:])[0], abs=1e-5
    )
    with pytest.raises(mpibreg.InputError, match="row 1: a weight must be"):
        mpibreg.solve(A, B, weights=-WEIGHTS, **LOSS)
