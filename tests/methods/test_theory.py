"""The paper's definitions and lemmas, checked on logged runs."""

import numpy as np
import pytest
from scipy.special import kl_div

from mpibreg.problems import examples

from helpers import SCHEDULES, cvxpy_minimum, objective, read_log, schedule, simulate, transcribed

SMALL, M, L1 = examples.paper(6, 24), 4, 0.3


def logged_run(name, algorithm="async", arrivals=2500, step=0.99):
    options = {"loss": "kl", "l1": L1, "algorithm": algorithm, "tol": 0, "max_iterations": arrivals}
    simulate(SMALL.A, SMALL.b, M, schedule(name), log="run.h5", log_every=1, step=step, **options)
    return read_log("run.h5")


def second_last_exchanges(workers):
    """k − Dᵢᵏ for each k and worker. The start is an exchange at 0, and −1 means none yet."""
    table = np.full((len(workers) + 1, M), -1)
    for k in range(1, len(workers) + 1):
        for i in range(M):
            exchanges = [-1, 0, *(np.flatnonzero(workers[:k] == i + 1) + 1)]
            table[k, i] = exchanges[-2]
    return table


@pytest.fixture(scope="module")
def minimiser():
    return np.maximum(cvxpy_minimum("kl", SMALL.A, SMALL.b, L1)[1], 0)


@pytest.mark.parametrize("name", SCHEDULES)
def test_delays_epochs_lemma_2_and_the_fall_from_epoch_to_epoch(name, minimiser):
    log = logged_run(name)
    workers, x, gamma, L = log["trace/worker"], log["iterates/x"], log["gamma"], log["smoothness"]
    sources, ks = second_last_exchanges(workers), np.arange(1, len(workers) + 1)
    assert (ks - log["trace/delay"] == sources[ks, workers - 1]).all()

    starts = [0]
    while (later := np.flatnonzero((sources >= starts[-1]).all(axis=1))).size:
        starts.append(later[0])
    assert (log["trace/epoch"] == np.searchsorted(starts, ks, side="right") - 1).all()
    assert len(starts) > 5

    def F(point):
        return objective("kl", SMALL.A, SMALL.b, point, L1) / M

    for u in (minimiser, np.linspace(0, 2, 6)):
        for k in ks[starts[1] - 1 :]:
            y = x[sources[k]]
            bound = (kl_div(u, y).sum() - (1 - gamma * L) * kl_div(x[k], y).sum()) / M - gamma * (F(x[k]) - F(u))
            assert kl_div(u, x[k]).sum() <= bound + 1e-11

    worst = np.maximum.reduceat(kl_div(minimiser, x).sum(axis=1), starts)
    assert (np.diff(worst) <= 1e-9).all()
    assert worst[-1] < worst[0]


@pytest.mark.parametrize("algorithm", ["async", "sync", "piag"])
def test_each_algorithm_equals_its_transcription(algorithm):
    log = logged_run("random", algorithm, 200, step=0.1)
    np.testing.assert_allclose(log["iterates/x"], transcribed(log, SMALL.A, SMALL.b, L1, step=0.1), rtol=1e-10)


def test_evaluations_add_at_most_a_tenth_to_any_workers_time():
    log = logged_run("equal", arrivals=4000)
    assert (log["delays/compute_seconds"] <= 1.1 * log["delays/updates"]).all()
    assert log["progress/k"].size > 20


def test_nobody_waits_for_a_slow_worker():
    log = logged_run("one slow")
    for worker in range(2, M + 1):
        own = log["trace/worker"] == worker
        assert np.diff(log["trace/time"][own]) == pytest.approx(log["trace/seconds"][own][1:])
