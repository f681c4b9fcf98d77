"""Several central machines under a launcher: faults, files, and the choice of their number."""

import signal

import numpy as np
import pytest
from scipy import sparse

from helpers import PAPER_MINIMUM, ROOT, distance, logged, read_log, until

pytestmark = pytest.mark.launcher
SLOWLY = ("--pace", 0.1, "--slow", "none", "--checkpoint-every", 0.05, "--centrals", 2, "-o", "run.h5")


@pytest.mark.parametrize(("name", "rank"), [("SIGTERM", 1), ("SIGKILL", 1), ("SIGSTOP", 1)])
def test_a_lost_central_machine_leaves_a_whole_checkpoint(start, cli, name, rank):
    job = start(4, *SLOWLY, "--heartbeat-timeout", 1)
    until(lambda: logged("iterations") > 8)
    job.rank(rank).send_signal(getattr(signal, name))
    code = job.wait(60)
    assert code == 75 or (name == "SIGKILL" and code), job.output
    assert name != "SIGSTOP" or job.output.count("Rank 1, a central machine, is lost") == 1
    before = read_log("run.h5")
    assert before["status"] == ("interrupted" if name == "SIGTERM" else "running")
    assert before["trace/time"].size == before["iterations"] and (before["checkpoint/x"] > 0).all()
    assert cli("--resume", "--pace", 0, "-o", "run.h5")[0] == 0
    assert logged("objective") == pytest.approx(PAPER_MINIMUM["kl"], rel=1e-4)
    assert "values agree" in cli("replay", "run.h5")[1]


def test_a_stalled_worker_is_named_by_its_rank_and_taken_over(start):
    job = start(5, *SLOWLY, "--stall-timeout", 1, "--grace", "inf")
    until(lambda: logged("iterations") > 8)
    job.rank(4).suspend()
    until(lambda: "Rank 4 gave no answer" in job.output)
    job.rank(4).resume()
    assert job.wait() == 0, job.output
    assert logged("objective") == pytest.approx(PAPER_MINIMUM["kl"], rel=1e-4)


def test_a_margin_and_a_start_from_a_file_are_split_too(start, cli):
    words = ("--data", ROOT / "data/blurred.tif", "--psf", ROOT / "data/psf.tif", "--smooth", 0.01, "--tol", 1e-5)
    assert cli(*words, "-o", "one.h5")[0] == 0
    assert start(4, *words, "--centrals", 3, "--max-iterations", 9, "-o", "run.h5").wait() == 0
    assert start(4, *words, "--centrals", 2, "--resume", "-o", "run.h5").wait() == 0
    assert distance(read_log("run.h5")["solution"], read_log("one.h5")["solution"]) < 1e-2
    assert logged("objective") == pytest.approx(logged("objective", "one.h5"), rel=1e-4)


def test_x_is_split_where_it_does_not_fit(start):
    """Each process is told that it has room for 60% of the central machine's vectors."""
    x = 1 + np.arange(40_000) % 7
    sparse.save_npz("A.npz", sparse.eye_array(x.size, format="csr"))
    np.save("b.npy", x)
    np.save("x0.npy", x + 1.0)
    program = """
import sys
from mpibreg import memory
from mpibreg.cli import main
memory.of_the_process = lambda: 0.6 * 24 * 8 * 40_000
sys.exit(main.main())
"""
    job = start(4, "--matrix", "A.npz", "--data", "b.npy", "--x0", "x0.npy", "-o", "run.h5", program=("-c", program))
    assert job.wait() == 0, job.output
    log = read_log("run.h5")
    assert (log["centrals"], log["workers"], "ranks 0 to 1 shared" in job.output) == (2, 2, True)
    assert (log["iterates/x"][0] == x + 1).all() and log["solution"] == pytest.approx(x, rel=1e-6)
