import numpy as np
import pytest

import mpibreg
from mpibreg.problems import examples

from helpers import PAPER, PAPER_MINIMUM, SCHEDULES, cvxpy_minimum, low_counts, objective, read_log, schedule, simulate


@pytest.mark.parametrize(
    ("example", "loss", "minimum"),
    [
        (examples.paper, "kl", PAPER_MINIMUM["kl"]),
        (examples.paper, "poisson", PAPER_MINIMUM["poisson"]),
        (lambda: examples.paper(400, 3000), "kl", 14.77858954),
        (examples.tomography, "poisson", 1418.590344),
    ],
)
def test_reference_minima(example, loss, minimum):
    problem = example()
    result = mpibreg.solve(problem.A, problem.b, loss=loss, l1=0.01, tol=1e-8)
    assert result.objective == pytest.approx(minimum, rel=1e-8)
    assert result.objective == pytest.approx(objective(loss, problem.A, problem.b, result.x, 0.01), rel=1e-10)
    assert result.lower_bound <= minimum * (1 + 1e-9)


@pytest.mark.parametrize("balance", [None, False])
@pytest.mark.parametrize("grace", [0, 0.25, np.inf])
@pytest.mark.parametrize("name", SCHEDULES)
def test_adversarial_delays(name, grace, balance):
    result = simulate(PAPER.A, PAPER.b, 6, schedule(name), loss="kl", l1=0.01, tol=1e-6, grace=grace, balance=balance)
    assert result.status in ("converged", "settled")
    assert result.objective == pytest.approx(PAPER_MINIMUM["kl"], rel=1e-6)


@pytest.mark.parametrize("seed", range(8))
def test_sparse_low_counts(seed):
    A, b = low_counts(seed)
    minimum = cvxpy_minimum("poisson", A, b)[0]
    for name in ("equal", "one slow", "taking turns"):
        assert simulate(A, b, 5, schedule(name), tol=1e-7).objective == pytest.approx(minimum, rel=1e-6)


@pytest.mark.parametrize("loss", ["kl", "poisson"])
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("factor", [1e-9, 1, 1e9])
def test_badly_scaled_data(loss, seed, factor):
    """Scaling the columns leaves the minimum alone, and scaling b scales it."""
    A, b = low_counts(seed)
    random = np.random.default_rng(seed)
    rows = 10 ** random.uniform(-1.5, 1.5, b.size)
    A, b = A * rows[:, None], (b + 0.5) * rows
    minimum = factor * cvxpy_minimum(loss, A, b)[0]
    scaled = A * 10 ** random.uniform(-4, 4, A.shape[1])
    for name in ("equal", "one slow"):
        result = simulate(scaled, factor * b, 4, schedule(name), loss=loss, tol=1e-9)
        assert result.objective == pytest.approx(minimum, rel=1e-5)


@pytest.mark.parametrize("seed", range(6))
def test_a_fit_far_below_the_data_where_the_estimated_curvature_is_wrong(seed):
    random = np.random.default_rng(seed)
    A = low_counts(seed, 50, 14)[0] * 10 ** random.uniform(-3, 1, (50, 1))
    b = random.poisson(A @ (random.lognormal(4, 2, 14) * (random.random(14) < 0.3))) + 0.1
    result = mpibreg.solve(A, b, loss="kl", l1=10, max_iterations=1000)
    assert result.status != "limit"
    assert result.objective == pytest.approx(cvxpy_minimum("kl", A, b, 10)[0], rel=1e-4)


def test_the_safeguard_takes_over_from_a_surrogate_that_misleads(monkeypatch):
    from mpibreg.methods.surrogate import Surrogate

    honest = Surrogate.at

    def misleading(self, part):
        sample = honest(self, part)
        return sample._replace(gradient=sample.gradient[::-1])

    monkeypatch.setattr(Surrogate, "at", misleading)
    result = simulate(PAPER.A, PAPER.b, 6, schedule("one slow"), loss="kl", l1=0.01, tol=1e-6, balance=False)
    assert result.objective == pytest.approx(PAPER_MINIMUM["kl"], rel=1e-6)


def test_others_stand_in_for_a_worker_that_has_a_hiccup():
    def stretch(worker, count):
        return 1000.0 if (worker, count) == (2, 4) else 1.0

    result = simulate(PAPER.A, PAPER.b, 10, stretch, loss="kl", l1=0.01)
    assert (result.status, result.objective) == ("converged", pytest.approx(PAPER_MINIMUM["kl"], rel=1e-4))
    assert result.seconds < 1.4 * simulate(PAPER.A, PAPER.b, 10, loss="kl", l1=0.01).seconds


def test_no_copies_are_made_where_memory_is_short(monkeypatch):
    monkeypatch.setattr("mpibreg.memory.for_a_worker", lambda: 2 * PAPER.A.nbytes / 10)
    assert simulate(PAPER.A, PAPER.b, 10, lambda *order: 1000.0 if order == (2, 4) else 1.0, loss="kl").seconds > 1000


def test_two_slow_workers_cost_little_with_no_flags():
    options = {"loss": "kl", "l1": 0.01, "slow": {9: 5, 10: 10}}
    waiting = simulate(PAPER.A, PAPER.b, 10, grace=np.inf, balance=False, **options)
    assert waiting.seconds > 5.5 * simulate(PAPER.A, PAPER.b, 10, **options).seconds


def test_quick_workers_go_on_unless_the_grace_is_infinite():
    for grace in (0.25, np.inf):
        simulate(PAPER.A, PAPER.b, 6, schedule("one slow"), loss="kl", grace=grace, balance=False, log=f"{grace}.h5")
    lenient, waiting = (read_log(f"{grace}.h5")["delays/updates"] for grace in (0.25, np.inf))
    assert lenient[1] > 20 * lenient[0]
    assert waiting.min() == waiting.max()


@pytest.mark.parametrize("algorithm", ["fast", "async"])
def test_zero_counts_and_empty_rows_and_columns(algorithm):
    A, b = low_counts(0, 40, 5)
    A[:3], A[:, 2], b[:3] = 0, 0, (0, 4, 1)
    live = A.any(axis=1)
    result = simulate(A, b, 3, algorithm=algorithm, l1=0.1)
    assert result.objective == pytest.approx(cvxpy_minimum("poisson", A[live], b[live], 0.1)[0], rel=1e-4)
    assert result.x[2] == 0


def test_no_counts_at_all():
    result = mpibreg.solve(PAPER.A, np.zeros(200))
    assert result.status == "converged"
    assert result.x == pytest.approx(np.zeros(100), abs=1e-9)


@pytest.mark.parametrize("loss", ["kl", "poisson"])
@pytest.mark.parametrize("r", [0.3, 300.0])
def test_a_background(loss, r):
    A = low_counts(3)[0]
    b = np.random.default_rng(0).poisson(A @ np.arange(30) / 3 + r) + 0.5
    result = mpibreg.solve(A, b, background=r, loss=loss, tol=1e-7)
    assert result.objective == pytest.approx(cvxpy_minimum(loss, A, b, r=r)[0], rel=1e-6)


def test_running_long_past_the_minimum_does_no_harm():
    result = simulate(PAPER.A, PAPER.b, 3, schedule("one slow"), loss="kl", l1=0.01, tol=0, max_iterations=6000)
    assert (result.status, result.iterations) == ("limit", 6000)
    assert result.objective == pytest.approx(PAPER_MINIMUM["kl"], rel=1e-9)


def test_a_start_with_zeros_where_the_solution_has_none():
    start = np.r_[np.zeros(90), np.ones(10)]
    result = mpibreg.solve(PAPER.A, PAPER.b, loss="kl", l1=0.01, x0=start)
    assert result.objective == pytest.approx(PAPER_MINIMUM["kl"], rel=1e-4)
