"""Subset steps for least squares, against SciPy's minima."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import minimize

import mpibreg
from mpibreg.methods import anchored

from helpers import SCHEDULES, read_log, schedule, simulate

SIDE, VIEWS, BETA, EDGE = 24, 240, 100.0, 0.05
MODEL = {"loss": "least-squares", "shape": (SIDE, SIDE), "smooth": BETA, "edge": EDGE}


def problem():
    """Each pixel is shared between the two nearest of 40 bins, in each of some directions."""
    (row, column), angles = np.indices((SIDE, SIDE)).reshape(2, -1) - SIDE / 2, np.arange(VIEWS) * np.pi / VIEWS
    places = np.outer(np.cos(angles), column) + np.outer(np.sin(angles), row) + 19.5 + 40 * np.arange(VIEWS)[:, None]
    low, columns = places.astype(int).ravel(), np.tile(np.arange(SIDE**2), 2 * VIEWS)
    parts = np.r_[1 - places.ravel() + low, places.ravel() - low]
    matrix = sparse.csr_array((parts, (np.r_[low, low + 1], columns)), shape=(40 * VIEWS, SIDE**2))
    truth = 1.0 * (np.hypot(row, column) < 9) + (np.hypot(row - 2, column) < 3)
    return matrix, matrix @ truth + np.random.default_rng(0).normal(0, 0.5, 40 * VIEWS)


A, B = problem()


class Views:
    row_group = 40

    def __init__(self, matrix):
        self.matrix, self.shape, self.matvec, self.rmatvec = matrix, matrix.shape, matrix.dot, matrix.T.dot

    def rows(self, indices):
        return Views(self.matrix[indices])


def minimum(matrix=A, nonnegative=False, l1=0.0):
    def function(x):
        residual = matrix @ x - B
        value, gradient = residual @ residual / 2 + l1 * x.sum(), (matrix.T @ residual + l1).reshape(SIDE, SIDE)
        for axis in range(2):
            slopes = np.clip(d := np.diff(x.reshape(SIDE, SIDE), axis=axis), -EDGE, EDGE)
            value += BETA * (slopes * (d - slopes / 2)).sum()
            gradient -= BETA * np.diff(slopes, axis=axis, prepend=0, append=0)
        return value, gradient.ravel()

    bounds = [(0, None)] * SIDE**2 if nonnegative else None
    return minimize(function, np.zeros(SIDE**2), jac=True, method="L-BFGS-B", bounds=bounds, tol=1e-13).fun


@pytest.mark.parametrize("model", [{}, {"nonnegative": True, "l1": 20.0}], ids=str)
@pytest.mark.parametrize("form", [Views, sparse.csr_array])
def test_subsets_reach_the_minimum_in_fewer_passes(form, model, monkeypatch):
    best, passes = minimum(**model), []
    for least in (anchored._LEAST_ENTRIES, np.inf):
        monkeypatch.setattr(anchored, "_LEAST_ENTRIES", least)
        seen = []
        result = mpibreg.solve(form(A), B, callback=seen.append, **MODEL, **model)
        assert result.objective == pytest.approx(best, rel=1e-4) and result.x.min() >= (0 if model else -1)
        passes.append(next(state.passes for state in seen if state.objective < (1 + 1e-6) * best))
    assert passes[0] < 0.85 * passes[1]


def test_a_limit_within_a_round_keeps_its_steps():
    early, later = (mpibreg.solve(Views(A), B, max_iterations=limit, **MODEL).objective for limit in (2, 15))
    assert later < 0.1 * early


def test_entries_of_both_signs_and_a_far_start_still_end_at_the_minimum():
    signed = sparse.vstack([A[:-2000], A[-2000:] * np.random.default_rng(1).choice([-3, 3], SIDE**2)]).tocsr()
    assert signed.sum(axis=0).min() > 0
    found = mpibreg.solve(signed, B, x0=np.full(SIDE**2, 1e9), **MODEL)
    assert found.objective == pytest.approx(minimum(signed), rel=1e-4)


def test_single_precision_moves_lose_no_accuracy(monkeypatch):
    monkeypatch.setattr(anchored, "_LARGE", 0)
    monkeypatch.setattr("mpibreg.methods.algorithms._COMPILED_FROM", 0)
    found = mpibreg.solve(Views(A), B, nonnegative=True, tol=1e-8, **MODEL)
    assert found.objective == pytest.approx(minimum(nonnegative=True), rel=1e-9)


@pytest.mark.parametrize("name", SCHEDULES)
def test_under_delays(name):
    result = simulate(A, B, 5, schedule(name), tol=0.01, **MODEL)
    assert result.objective == pytest.approx(minimum(), rel=1e-3)


def test_a_run_is_resumed_within_a_round_and_replayed(cli):
    sparse.save_npz("A.npz", A)
    np.save("b.npy", B)
    assert cli("convert", "--matrix", "A.npz", "--data", "b.npy", "--loss", "least-squares", "-o", "p.h5")[0] == 0
    model = ("p.h5", "--shape", f"{SIDE}x{SIDE}", "--smooth", BETA, "--edge", EDGE, "-o", "run.h5")
    assert cli("simulate", *model, "--workers", 3, "--slow", "2:6", "--max-iterations", 100)[0] == 0
    assert read_log("run.h5")["checkpoint/rounds"][0] > 1
    assert cli(*model, "--resume")[0] == cli("replay", "run.h5")[0] == 0
    assert read_log("run.h5")["objective"] == pytest.approx(minimum(), rel=1e-4)


def test_a_stored_quadratic_problem_goes_straight_to_conjugate_directions():
    result = mpibreg.solve(A, B, **MODEL | {"edge": None})
    assert result.iterations <= result.passes
