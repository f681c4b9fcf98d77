"""No status depends on the start, the units or the dynamic range."""

import numpy as np
import pytest

import mpibreg

from bench.trials.sweep import examine
from helpers import PAPER, PAPER_MINIMUM, cvxpy_minimum

A, B = np.array([[2.0, 1], [1, 3], [0, 1]]), np.array([4.0, 7, 2])
SOLVED = ("converged", "settled")


@pytest.mark.parametrize("seeds", np.arange(5000, 5060).reshape(3, -1).tolist())
def test_a_sample_of_the_sweep(seeds):
    findings = [examine(seed, gradients=1000) for seed in seeds]
    assert [each for each in findings if each.faults or (each.algorithm, each.status) == ("fast", "limit")] == []


def test_faint_entries_that_smoothing_ties_together_are_not_settled_while_they_crawl():
    assert not examine(10035, gradients=400).faults


@pytest.mark.parametrize("algorithm", ["fast", "async"])
@pytest.mark.parametrize("start", [None, [1e6, 1e6], [1e-6, 1e-6], [3, 0]])
def test_an_exact_fit_from_anywhere(start, algorithm):
    result = mpibreg.solve(A, B, loss="kl", x0=start, algorithm=algorithm)
    assert (result.status, result.gap, result.x) == ("converged", 0, pytest.approx([1, 2], rel=1e-12))


@pytest.mark.parametrize("loss", ["least-squares", "phase"])
@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_losses_with_no_certificate_end_at_an_exact_fit(loss, unit):
    matrix, data = (A * unit, B * unit) if loss == "least-squares" else (A * unit, (B * unit) ** 2)
    result = mpibreg.solve(matrix, data, loss=loss)
    assert (result.status in SOLVED, result.x) == (True, pytest.approx([1, 2], rel=1e-9))


def test_a_penalty_so_heavy_that_x_vanishes():
    assert mpibreg.solve(A, B, loss="kl", l1=1e9).objective == pytest.approx(B.sum(), rel=1e-4)


@pytest.mark.parametrize("loss", ["kl", "poisson"])
def test_smoothing_so_heavy_that_x_is_constant(loss):
    result = mpibreg.solve(A, [4, 70, 2], loss=loss, l1=0.5, shape=2, smooth=1e12, x0=[6, 6], max_iterations=200)
    constant = cvxpy_minimum(loss, A.sum(axis=1, keepdims=True), np.array([4, 70, 2]), 1.0)[0]
    assert (result.status in SOLVED, result.objective) == (True, pytest.approx(constant, rel=1e-4))


def test_one_bright_line():
    i = np.arange(30)
    blur = np.exp(-0.5 * (i[:, None] - i) ** 2)
    blur /= blur.sum(axis=0)
    b = np.round(blur @ np.where(i == 8, 1e9, 20.0)) + 3 * (i % 2 == 0)
    result = mpibreg.solve(blur, b)
    assert (result.status in SOLVED, result.objective) == (True, pytest.approx(0.36993, rel=1e-4))
    assert result.lower_bound <= 0.369935


@pytest.mark.parametrize("loss", ["kl", "poisson"])
@pytest.mark.parametrize("factor", [1e-6, 1e6])
@pytest.mark.parametrize("spread", [0, 0.5])
def test_a_far_start_costs_under_twice_the_gradients(loss, factor, spread):
    usual = mpibreg.solve(PAPER.A, PAPER.b, loss=loss, l1=0.01)
    start = factor * np.random.default_rng(0).lognormal(0, spread, 100)
    far = mpibreg.solve(PAPER.A, PAPER.b, loss=loss, l1=0.01, x0=start)
    assert (far.status, far.objective) == ("converged", pytest.approx(PAPER_MINIMUM[loss], rel=1e-4))
    assert far.gap == pytest.approx(1 - far.lower_bound / far.objective)
    assert far.iterations <= 2 * usual.iterations


def test_a_fit_that_creeps_towards_zero_ends_by_itself():
    i = np.arange(120)
    blur = np.exp(-0.5 * ((i[:, None] - i) / 3) ** 2)
    b = blur @ (1 + np.random.default_rng(0).random(120))
    result = mpibreg.solve(blur, b, max_iterations=100_000)
    assert (result.status in SOLVED, blur @ result.x) == (True, pytest.approx(b, rel=1e-4))
