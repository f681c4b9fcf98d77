import numpy as np
import pytest

import mpibreg
from mpibreg.engine.central.monitor import Monitor
from mpibreg.engine.transport.links import SimulatedLink
from mpibreg.engine.worker.cores import Place, share_cores
from mpibreg.model.totals import Totals
from mpibreg.options import SolverOptions
from mpibreg.settings import Settings

from helpers import PAPER, PAPER_MINIMUM, low_counts, objective, read_log, schedule, simulate

KL = {"loss": "kl", "l1": 0.01}


def verdict(values, bound=np.nan, **options):
    monitor = Monitor(
        Settings.of(SolverOptions(**{"algorithm": "async", **options})),
        np.zeros(1),
        Totals(np.ones(1), np.ones(1), scale=100.0),
    )
    return next(((status, i) for i, v in enumerate(values) if (status := monitor.observe(None, v, bound))), None)


def test_converged_means_a_proven_gap():
    assert verdict([9, 2, 1.001, 1.00009], bound=1.0) == ("converged", 3)


def test_the_first_value_has_no_say():
    assert verdict([1e12, 2, 1.001, 1.00009], bound=1.0) == ("converged", 3)


def test_a_minimum_of_zero_is_reached_at_rounding():
    assert verdict([1000, 1e-8, 1e-20, 1e-28], bound=0.0) == ("converged", 3)


def test_settled_waits_for_a_flat_second_half():
    status, count = verdict(1 + 0.8 ** np.arange(200))
    assert status == "settled"
    assert count == pytest.approx(2 * np.log(1e-5) / np.log(0.8), abs=5)


@pytest.mark.parametrize("values", [1 - 1e-9 * np.arange(500), [9, *(1 - 1e-9 * np.arange(500))], [9, 1, *[1.5] * 500]])
def test_neither_crawling_nor_oscillating_is_settled(values):
    assert verdict(values) is None


def test_rejected_trials_do_not_settle_a_run():
    assert verdict([9, 1, *[5, 4, 3] * 5, 1 - 1e-6], algorithm="fast") is None


@pytest.mark.parametrize("workers", [1, 2, 7, 45])
def test_any_number_of_workers_finds_one_minimiser(workers):
    A, b = low_counts(0, 30, 5)
    assert simulate(A, b, workers, tol=1e-10).x == pytest.approx(mpibreg.solve(A, b, tol=1e-10).x, abs=1e-5)


@pytest.mark.parametrize("algorithm", ["fast", "async", "sync"])
@pytest.mark.parametrize("arrivals", [1, 203])
def test_a_limit_on_arrivals_is_exact_and_leaves_an_evaluated_point(algorithm, arrivals):
    result = simulate(PAPER.A, PAPER.b, 10, algorithm=algorithm, tol=0, max_iterations=arrivals, log="run.h5", **KL)
    log = read_log("run.h5")
    assert (result.status, log["trace/worker"].size, log["iterates/k"][-1]) == ("limit", arrivals, arrivals)
    assert log["objective"] == pytest.approx(objective("kl", PAPER.A, PAPER.b, log["solution"], 0.01))


def test_a_limit_on_time():
    simulate(PAPER.A, PAPER.b, 10, algorithm="async", max_time=20.5, log="run.h5", **KL)
    assert read_log("run.h5")["trace/time"].max() == 20


@pytest.mark.parametrize("algorithm", ["fast", "async"])
def test_balance_gives_rows_in_proportion_to_speed(algorithm):
    options = {"slow": {3: 4, 4: 4}, "algorithm": algorithm, "max_iterations": 500, "grace": np.inf}
    simulate(PAPER.A, PAPER.b, 4, balance=True, log="run.h5", **options, **KL)
    evenly = [50] * 4 if algorithm == "async" else []  # `fast` times its workers before it starts
    assert read_log("run.h5")["legs/rows"].tolist() == [*evenly, 80, 80, 20, 20]


def test_balance_follows_a_lasting_change_and_ignores_a_hiccup():
    def stretch(worker, count):
        return 40.0 if (worker, count) == (2, 3) else 3.0 if worker == 1 and count > 8 else 1.0

    result = simulate(PAPER.A, PAPER.b, 2, stretch, balance=True, log="run.h5", tol=1e-7, **KL)
    assert read_log("run.h5")["legs/rows"].tolist() == [100, 100, 50, 150]
    assert result.objective == pytest.approx(PAPER_MINIMUM["kl"], rel=1e-7)


def test_a_slow_link_loses_its_rows(monkeypatch):
    post = SimulatedLink.post

    def far(link, worker, message):
        link.clock += (delay := 30.0 * (worker == 3))
        post(link, worker, message)
        link.clock -= delay

    monkeypatch.setattr(SimulatedLink, "post", far)
    result = simulate(PAPER.A, PAPER.b, 3, log="run.h5", grace=np.inf, **KL)
    assert (read_log("run.h5")["legs/rows"][-3:].tolist(), result.status) == ([100, 100, 0], "converged")


def test_a_resumed_run_needs_hardly_more_gradients():
    whole = simulate(PAPER.A, PAPER.b, 5, **KL)
    simulate(PAPER.A, PAPER.b, 5, log="run.h5", max_iterations=whole.iterations // 2, **KL)
    resumed = simulate(PAPER.A, PAPER.b, 5, log="run.h5", resume=True, **KL)
    assert resumed.iterations <= 1.2 * whole.iterations
    assert resumed.objective == pytest.approx(PAPER_MINIMUM["kl"], rel=1e-4)


def test_a_thousand_workers():
    from mpibreg.problems.examples import paper

    problem = paper(400, 3000)
    result = simulate(problem.A, problem.b, 1000, schedule("equal"), **KL)
    assert result.objective == pytest.approx(14.77858954, rel=1e-4)


def test_rank_0_takes_no_core_from_the_workers():
    def node(name, ranks, cores):
        return [Place(name, frozenset(range(cores)))] * ranks

    assert share_cores(node("a", 3, 8), None) == [(1, True), (4, False), (4, False)]
    assert share_cores(node("a", 1, 8) + node("b", 1, 8), None) == [(1, False), (8, False)]
    assert share_cores(node("a", 4, 4), None) == [(1, False)] * 4
    bound = [Place("a", frozenset(cores)) for cores in ({0}, {1, 2}, {3, 4})]
    assert share_cores(bound, None) == [(1, False), (2, False), (2, False)]
