"""Deaths, stops and bad links across three hosts. run/cluster-tests runs these."""

import json
import time

import numpy as np
import pytest
from cluster.hosts import brief_problem, cut, mend, slow_down
from scipy import sparse

from helpers import PAPER_MINIMUM, ROOT, distance, logged, read_log, until

SLOWLY = ("--pace", 0.1, "--slow", "none", "--checkpoint-every", 0.05, "--heartbeat-timeout", 2, "-o", "run.h5")
SOLVED = pytest.approx(PAPER_MINIMUM["kl"], rel=1e-4)
both = pytest.mark.parametrize("mpi", ["mpich", "open-mpi"])
every = pytest.mark.parametrize("mpi", ["mpich", "open-mpi", "ulfm"])


def under_way(spread, mpi, *words):
    job = spread(mpi, *SLOWLY, *words)
    until(lambda: logged("iterations") > 8 or job.process.poll() is not None)
    assert logged("iterations") > 8, job.output
    return job


def assert_resumes(cli):
    assert cli("--resume", "--pace", 0, "-o", "run.h5")[0] == 0
    assert logged("objective") == SOLVED


@pytest.mark.parametrize("algorithm", ["fast", "async"])
def test_ulfm_goes_on_down_to_the_last_worker(spread, cli, algorithm):
    words, minimum = brief_problem() if algorithm == "async" else ((), PAPER_MINIMUM["kl"])
    job = under_way(spread, "ulfm", *words, "--algorithm", algorithm, "--pace", 0.05)
    for rank in (3, 1):
        job.rank(rank).kill()
        until(lambda: f"Rank {rank} is lost" in job.output)  # noqa: B023
    assert (job.wait(), logged("objective")) == (0, pytest.approx(minimum, rel=1e-4)), job.output
    assert read_log("run.h5")["legs/rows"][-3:].tolist() == [0, 200, 0]
    assert cli("replay", "run.h5")[0] == 0


@pytest.mark.parametrize(
    "place",
    ["cli.jobs.make_job", "problems.problem.Problem.open", "engine.worker.worker.Worker._load",
     "engine.worker.worker.Worker._survey", "engine.transport.heartbeat.Heartbeat.close"],
)  # fmt: skip
def test_ulfm_survives_a_death_before_and_after_the_work(spread, place):
    program = f"""
import os, sys
from unittest import mock
from mpibreg.cli import launcher, main, world
world.join()
if launcher.rank_and_size()[0] == 2:
    mock.patch("mpibreg.{place}", lambda *_: os.kill(os.getpid(), 9)).start()
sys.exit(main.main())
"""
    job = spread("ulfm", "-o", "run.h5", program=("-c", program))
    assert (job.wait(40), logged("objective")) == (0, SOLVED), job.output


def test_ulfm_gives_a_dead_ranks_slab_to_another(spread, cli):
    words = ("reconstruct", ROOT / "data/scan.h5", "--slab", 1, "--smooth", 1e5, "--checkpoint-every", 0.05)
    job = spread("ulfm", *words, "--pace", 0.05, "-o", "ranks.npy")
    until(lambda: logged("iterations", "ranks.log.h5") > 1)
    job.rank(2).kill()
    assert job.wait() == 0, job.output
    assert cli(*words, "-o", "alone.npy")[0] == 0
    assert distance(np.load("ranks.npy"), np.load("alone.npy")) < 0.01


@every
@pytest.mark.parametrize("victims", [[0], [1, 2, 3]])
def test_a_job_that_cannot_go_on_ends_and_says_so(spread, cli, mpi, victims):
    job = under_way(spread, mpi)
    for process in [job.rank(rank) for rank in victims]:
        process.kill()
    assert job.wait(30) != 0, job.output
    assert cli("inspect", "run.h5", "--exit-code")[0] == 75
    assert_resumes(cli)


@every
def test_a_stopped_rank_0_is_noticed(spread, cli, mpi):
    job = under_way(spread, mpi)
    job.rank(0).suspend()
    assert job.wait(40) != 0
    assert job.output.count("Rank 0 has no heartbeat") == 1, job.output
    job.kill()
    assert_resumes(cli)


@every
def test_solved_is_success_though_a_worker_never_wakes(spread, mpi):
    job = under_way(spread, mpi)
    job.rank(2).suspend()
    assert (job.wait(60), logged("objective")) == (0, SOLVED), job.output


@every
def test_a_link_is_cut_and_mended(spread, mpi):
    job = under_way(spread, mpi, "--pace", 0.3)
    cut("h3")
    until(lambda: "Rank 3 had no heartbeat" in job.output)
    mend()
    assert (job.wait(60), logged("objective")) == (0, SOLVED), job.output
    assert b"rejoin" in read_log("run.h5")["events/kind"]


@every
@pytest.mark.parametrize("pace", [0.1, 1.2], ids=["a short run", "a long run"])
def test_a_link_is_cut_for_good(spread, cli, mpi, pace):
    """Open MPI's mpiexec reports no success for a host that it cannot reach."""
    job = under_way(spread, mpi, "--pace", pace)
    cut("h3")
    assert job.wait(110) == 0 or mpi != "mpich", job.output
    assert (cli("inspect", "run.h5", "--exit-code")[0], logged("objective")) == (0, SOLVED), job.output


@every
@pytest.mark.parametrize("fault", ["kill", "stop", "cut"])
def test_a_lost_central_machine_ends_the_job_with_a_whole_checkpoint(spread, cli, mpi, fault):
    job = spread(mpi, *SLOWLY, "--centrals", 2, places="h1:1,h2:1,h3:2")
    until(lambda: logged("iterations") > 8)
    {"kill": job.rank(1).kill, "stop": job.rank(1).suspend, "cut": lambda: cut("h2")}[fault]()
    assert job.wait(80) != 0, job.output
    job.kill()
    assert cli("inspect", "run.h5", "--exit-code")[0] == 75
    assert_resumes(cli)


def test_ulfm_outlives_a_worker_with_several_central_machines(spread):
    job = spread("ulfm", *SLOWLY, "--centrals", 2, places="h1:1,h2:2,h3:2")
    until(lambda: logged("iterations") > 8)
    job.rank(3).kill()
    assert (job.wait(), logged("objective")) == (0, SOLVED), job.output
    assert "Rank 3 is lost" in job.output


@both
def test_a_slow_link_is_named_and_its_worker_is_not_aborted(spread, mpi):
    n, random = 100_000, np.random.default_rng(0)
    sparse.save_npz("A.npz", sparse.diags_array([1.0, 2, 1], offsets=[-1, 0, 1], shape=(n, n)))
    np.save("b.npy", 1 + random.poisson(5, n))
    slow_down("h3", "2mbit")
    job = spread(mpi, "--matrix", "A.npz", "--data", "b.npy", "--l1", 0.1, "--pace", 0.1, "-o", "run.h5")
    assert job.wait() == 0 and logged("status") in ("converged", "settled"), job.output
    assert "link to rank 3 is slow" in job.output and "Abort" not in job.output, job.output


def test_inspect_soon_knows_of_a_kill_on_another_host(spread, cli):
    job = spread("mpich", *SLOWLY, "--pace", 0.3, places="h2:2,h3:1")
    until(lambda: logged("iterations"))
    assert json.loads(cli("inspect", "run.h5", "--json")[1])["alive"]
    job.kill()
    time.sleep(0.2)
    assert not json.loads(cli("inspect", "run.h5", "--json")[1])["alive"]
