"""Data that is not to be used, and the forms that Python's callers bring."""

import shlex
from datetime import timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

import mpibreg

from bench.peers.minima import Reference
from helpers import cvxpy_minimum, low_counts, read_log, simulate

A, B = np.array([[2.0, 1], [1, 3], [0, 1]]), np.array([4.0, 7, 2])
SECOND = [0, 1, 0]
SPOILED = np.where([[0], [1], [0]], np.nan, A)


@pytest.mark.parametrize("loss", ["poisson", "kl", "least-squares"])
@pytest.mark.parametrize(
    ("matrix", "data", "options"),
    [
        (A, np.ma.array([4, 700, 2], mask=SECOND), {}),
        (sparse.csr_array(A), np.ma.masked_invalid([4, np.nan, 2]), {}),
        (aslinearoperator(A), [4, -700, 2], {"mask": SECOND}),
        (SPOILED, [4, np.nan, 2], {"mask": "nan"}),
        (np.ma.masked_invalid(SPOILED), [4, 700, 2], {}),
        (A, [4, 700, 2], {"background": np.ma.array([0, 5, 0], mask=SECOND)}),
        (A, pd.Series([4, None, 2], dtype="Int64"), {"mask": "nan"}),
    ],
)
def test_a_masked_measurement_has_no_say(matrix, data, options, loss):
    assert mpibreg.solve(matrix, data, loss=loss, **options).x == pytest.approx([1, 2])


@pytest.mark.parametrize(
    ("data", "options", "hint"),
    [
        ([4, np.nan, 2], {}, "--mask nan"),
        ([4, 7, -0.5], {}, "subtracted.*--background.*least-squares"),
        (B, {"mask": [1, 1, 1]}, "Every measurement is masked"),
        (B, {"mask": [1, 0]}, "2 entries, but b has 3"),
        (B, {"support": [0, 0]}, "zero everywhere"),
        (B, {"support": [1, 0, 1]}, "3 entries, but A has 2"),
        (B, {"max_time": "soon"}, "must be a time"),
        (B, {"loss": "least-squares", "shape": 2, "smooth": 1, "penalty": "relative"}, "--nonnegative"),
    ],
)
def test_a_refusal_shows_the_way_out(data, options, hint):
    with pytest.raises(mpibreg.InputError, match=hint):
        mpibreg.solve(A, data, **options)


def test_negative_rounding_is_zero_and_the_callers_arrays_stay():
    matrix, data = np.where(A == 0, -1e-17, A), np.array([4, 7, -1e-17])
    with pytest.warns(UserWarning, match="size of rounding") as notes:
        result = mpibreg.solve(matrix, data, tol=1e-8)
    assert result.objective == pytest.approx(cvxpy_minimum("poisson", A, np.array([4, 7, 0]))[0])
    assert (len(notes), matrix[2, 0], data[2]) == (2, -1e-17, -1e-17)


@pytest.mark.parametrize("smoothing", [{}, {"smooth": 2.0}, {"smooth": 2.0, "penalty": "relative", "epsilon": 0.05}])
@pytest.mark.parametrize(("algorithm", "loss"), [("fast", "poisson"), ("async", "kl"), ("sync", "least-squares")])
def test_x_is_zero_outside_the_support(algorithm, loss, smoothing):
    (matrix, b), support = low_counts(2, 40, 6), np.array([1, 1, 0, 1, 0, 1], bool)
    model = {"loss": loss, "l1": 0.05, "shape": (2, 3), "nonnegative": True, **smoothing}
    result = simulate(matrix, b + 0.5, 2, background=0.1, support=support, algorithm=algorithm, tol=1e-6, **model)
    reference = Reference(matrix, b + 0.5, 0.1, **model)
    reference.A, reference.P, reference.Q = (each[:, support] for each in (reference.A, reference.P, reference.Q))
    assert result.objective == pytest.approx(reference.minimum(), rel=1e-6)
    assert result.objective == pytest.approx(float(reference.value(result.x[support])))
    assert not result.x[~support].any()


def test_a_mask_and_a_support_go_through_convert_resume_and_replay(cli):
    matrix, b = low_counts(0, 40, 6)
    mask, support = np.arange(40) % 7 == 0, np.arange(6) != 2
    for name, array in {"A": matrix, "b": np.where(mask, np.nan, b), "support": support}.items():
        np.save(name, array)
    words = "convert --matrix A.npy --data b.npy --mask nan --support support.npy --background 0.1 -o p.h5"
    assert cli(*shlex.split(words))[0] == 0
    assert cli(*shlex.split("simulate p.h5 --workers 3 --max-iterations 12 -o run.h5"))[0] == 0
    assert cli(*shlex.split("p.h5 --resume -o run.h5"))[0] == cli("replay", "run.h5")[0] == 0
    log, minimum = read_log("run.h5"), cvxpy_minimum("poisson", matrix[~mask][:, support], b[~mask], r=0.1)[0]
    assert (log["objective"], log["masked"], log["solution"][2]) == (pytest.approx(minimum, rel=1e-4), 6, 0)
    np.save("support", ~support)
    assert "another --support" in cli(*shlex.split("p.h5 --support support.npy --resume -o run.h5"))[2]


def test_python_takes_the_command_lines_spellings():
    options = {"max_time": "2m", "shape": "2x1", "slow": "1:2", "max_iterations": "1e5", "tol": "1e-6"}
    frame = pd.DataFrame(A).astype({0: "Int64", 1: "Float64"})
    result = mpibreg.solve(frame, pd.Series(B), output=Path("run.h5"), stall_timeout=timedelta(hours=1), **options)
    with mpibreg.open_run("run.h5") as run:
        found = [run.attrs["settings"][name] for name in (*options, "stall_timeout")]
    assert (result.x, found) == (pytest.approx([1, 2]), [120, [2, 1], {"1": 2}, 100_000, 1e-6, 3600])
