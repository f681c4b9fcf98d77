import numpy as np
import pytest

import mpibreg
from mpibreg.problems import examples

from bench.benchmarks.subsets import first_good, ours
from bench.peers.petric import Slice, winner
from helpers import read_log, schedule, simulate

SLOW = {"slow": {9: 5, 10: 10}}


@pytest.fixture(scope="module")
def scan():
    return Slice("relative", 3e5, 3, size=48, seed=11)


def minimum(scan):
    return scan.whole(scan.best)[0]


def test_fewer_passes_than_the_petric_winner_on_any_number_of_workers(scan):
    alone = ours(scan, "run.h5")[0]
    assert alone < first_good(scan, winner(scan, 25, 1))[0]
    assert ours(scan, "run.h5", workers=10)[0] == pytest.approx(alone, rel=0.05)


def test_passes_count_every_product():
    from scipy.sparse.linalg import LinearOperator

    problem, products = examples.paper(10), []
    A = LinearOperator(
        (20, 10),
        lambda x: products.append(1) or problem.A @ x,
        lambda y: products.append(1) or y @ problem.A,
        dtype=float,
    )
    mpibreg.solve(A, problem.b, log="run.h5")
    log = read_log("run.h5")
    assert log["progress/passes"][-1] == log["iterates/passes"][-1] == log["passes"] == len(products) / 2


def test_quick_workers_step_while_slow_ones_keep_their_rows(scan):
    waiting, lenient = (ours(scan, "run.h5", 10, grace=grace, balance=False, **SLOW)[1] for grace in (np.inf, None))
    assert waiting > 2.5 * lenient


@pytest.mark.parametrize("words", ["--slow 9:5,10:10", "--slow 4:6 --no-balance", "--hiccups 0.05:30 --jitter 0.3"])
def test_a_run_under_delays_resumes_in_either_phase_and_replays(cli, words):
    cli("generate", "emission", "--size", 48, "-o", "p.h5")
    cli("p.h5", "--tol", 1e-7, "-o", "undisturbed.h5")
    minimum = read_log("undisturbed.h5")["objective"]
    for arrivals in (400, 1500):
        assert cli("simulate", "p.h5", *words.split(), "--max-iterations", arrivals, "-o", f"{arrivals}.h5")[0] == 0
        assert cli("p.h5", "--resume", "-o", f"{arrivals}.h5")[0] == 0
        log = read_log(f"{arrivals}.h5")
        assert (log["status"] in ("converged", "settled"), log["objective"]) == (True, pytest.approx(minimum, 1e-5))
        assert cli("replay", f"{arrivals}.h5")[0] == 0


@pytest.mark.parametrize("name", ["random", "taking turns", "sleeper"])
def test_adversarial_delays(scan, name):
    result = simulate(scan.A, scan.b, 5, schedule(name), scan.r, **scan.options)
    assert (result.status, result.objective) == ("converged", pytest.approx(minimum(scan), rel=1e-4))


def test_steps_that_go_wrong_are_mended_by_the_second_phase(scan, monkeypatch):
    monkeypatch.setattr("mpibreg.methods.subsets._SHORT_STEP", 50.0)
    result = mpibreg.solve(scan.A, scan.b, background=scan.r, **scan.options)
    assert (result.status, result.objective) == ("converged", pytest.approx(minimum(scan), rel=1e-4))


def test_the_compiled_steps_find_the_same_minimum(scan, monkeypatch):
    monkeypatch.setattr("mpibreg.methods.algorithms._COMPILED_FROM", 1)
    monkeypatch.setattr("mpibreg.threads._SPAN", 1500)
    results = [
        mpibreg.solve(
            1e9 * scan.A,
            scan.b,
            background=scan.r,
            tol=1e-7,
            threads=threads,
            **scan.options | {"smooth": 3e9, "epsilon": 5e-12},
        )
        for threads in (1, 2)
    ]
    assert results[0].objective == pytest.approx(minimum(scan), rel=1e-7)
    assert (results[0].x == results[1].x).all()
