import os
import resource
import shutil
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import h5py
import numpy as np
import pytest

import mpibreg
from mpibreg.runlog.atomic import AtomicFile
from mpibreg.runlog.lock import Lock

from helpers import PAPER, PAPER_MINIMUM, ROOT, objective, read_log, schedule, simulate

KL = {"loss": "kl", "l1": 0.01}


def test_a_log_written_in_many_batches(monkeypatch):
    monkeypatch.setattr("mpibreg.runlog.writer.Writer.due", lambda self: True)
    monkeypatch.setattr("mpibreg.engine.central.serving._CHORES_EVERY", 0.002)
    options = {"algorithm": "async", "max_iterations": 1503, "log_every": 100}
    simulate(PAPER.A, PAPER.b, 5, schedule("random"), log="run.h5", **options, **KL)
    log = read_log("run.h5")
    assert (log["format"], log["format_version"], log["status"], log["workers"]) == ("mpibreg-run", 1, "limit", 5)
    assert log["iterates/k"].tolist() == [*range(0, 1501, 100), 1503]
    assert log["iterates/x"][0] == pytest.approx(np.full(100, PAPER.b.sum() / PAPER.A.sum()))
    assert log["objective"] == log["progress/objective"].min()
    assert log["objective"] == pytest.approx(objective("kl", PAPER.A, PAPER.b, log["solution"], 0.01))
    for i in range(5):
        own = log["trace/worker"] == i + 1
        delays = log["trace/delay"][own]
        expected = (delays.size, delays.mean(), np.median(delays), np.percentile(delays, 95), delays.max())
        found = [log[f"delays/{name}"][i] for name in ("updates", "mean", "median", "p95", "max")]
        assert found == pytest.approx(expected)
        assert log["delays/compute_seconds"][i] == pytest.approx(log["trace/seconds"][own].sum(), rel=1e-5)
    assert os.listdir() == ["run.h5"]


def append(number):
    return lambda file: file.create_dataset(str(number), data=number)


@pytest.mark.parametrize("links", [True, False])
def test_a_reader_keeps_its_view_while_commits_go_on(links, monkeypatch):
    if not links:
        monkeypatch.setattr(os, "link", lambda *_: os.stat("no hard links here"))
    atomic = AtomicFile(Path("a.h5").resolve(), fresh=True)
    for number in range(3):
        atomic.commit(append(number))
    with h5py.File("a.h5") as reader:
        size = reader.id.get_filesize()
        for number in range(3, 8):
            atomic.commit(append(number))
        assert os.fstat(reader.id.get_vfd_handle()).st_size == size
    assert list(read_log("a.h5").values()) == list(range(8))


@pytest.mark.parametrize("call", ["write", "fsync", "link", "replace"])
def test_a_kill_at_each_stage_of_a_commit(call, cli):
    program = f"""
import itertools, os, sys
from mpibreg.cli.main import main
from mpibreg.formats import drafts
owner = drafts._PatientFile if {call == "write"} else os
real, calls = getattr(owner, "{call}"), itertools.count()
def dying(*arguments):
    if os.path.exists("run.h5") and next(calls) == {45 if call == "write" else 3}:
        os.kill(os.getpid(), 9)
    return real(*arguments)
setattr(owner, "{call}", dying)
main("--pace 0.03 --checkpoint-every 0.001 -o run.h5".split())
"""
    assert subprocess.run([sys.executable, "-c", program], timeout=60).returncode == -signal.SIGKILL
    log = read_log("run.h5")
    assert log["trace/worker"].size == log["iterations"] == log["iterates/k"][-1]
    assert cli("--resume", "-o", "run.h5")[0] == 0
    assert read_log("run.h5")["objective"] == pytest.approx(PAPER_MINIMUM["kl"], rel=1e-4)
    assert os.listdir() == ["run.h5"]


@pytest.mark.parametrize(("limit", "code"), [(20_000, 2), (700_000, 1)], ids=["at once", "later"])
def test_a_disk_that_fills(limit, code, cli):
    words = [
        "--algorithm",
        "async",
        "--pace",
        "0.001",
        "--log-every",
        "1",
        "--checkpoint-every",
        "0.001",
        "-o",
        "run.h5",
    ]
    done = subprocess.run(
        [sys.executable, "-m", "mpibreg", *words],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit)),
        capture_output=True,
        text=True,
        timeout=60,
    )
    assert (done.returncode, done.stderr.count("\n"), "cannot be written" in done.stderr) == (code, 1, True)
    assert os.listdir() == (["run.h5"] if code == 1 else [])
    if code == 1:
        assert cli(*words, "--resume", "--max-iterations", read_log("run.h5")["iterations"] + 5)[0] == 0


def test_a_disk_that_is_full_or_a_folder_that_cannot_be_made(monkeypatch):
    Path("file").touch()
    with pytest.raises(mpibreg.InputError, match="cannot be written"):
        mpibreg.solve(PAPER.A, PAPER.b, log="file/run.h5")
    usage = shutil.disk_usage(".")._replace(free=1000)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: usage)
    with pytest.raises(mpibreg.InputError, match="1 kB is free"):
        mpibreg.solve(PAPER.A, PAPER.b, log="run.h5")


def test_a_lock_from_another_node_holds_only_while_it_is_touched(monkeypatch):
    monkeypatch.setattr("mpibreg.runlog.lock._SILENCE", 1.0)
    Path("run.h5.lock").write_text("elsewhere 12 34 ab")
    threading.Timer(0.2, os.utime, ("run.h5.lock", (time.time() + 5,) * 2)).start()
    with pytest.raises(mpibreg.InputError, match="process 12 on elsewhere"):
        Lock(Path("run.h5"))
    lock = Lock(Path("run.h5"))
    assert lock.held()
    lock.release()


def test_a_job_that_lost_its_lock_stops_writing():
    def steal(state):
        Path("run.h5.lock").write_text("elsewhere 12 34 ab")

    with pytest.raises(mpibreg.RunError, match="taken over"):
        mpibreg.solve(PAPER.A, PAPER.b, log="run.h5", callback=steal)
    assert Path("run.h5.lock").read_text() == "elsewhere 12 34 ab"


@pytest.mark.parametrize(
    ("change", "cause"),
    [({"l1": 0.02}, "--l1 0.01"), ({"loss": "poisson"}, "--loss kl"), ({"background": 0.1}, "different problem")],
)
def test_resume_refuses_another_problem(change, cause):
    mpibreg.solve(PAPER.A, PAPER.b, log="run.h5", max_iterations=5, **KL)
    before = Path("run.h5").read_bytes()
    with pytest.raises(mpibreg.InputError, match=cause):
        mpibreg.solve(PAPER.A, PAPER.b, log="run.h5", resume=True, **KL | change)
    assert Path("run.h5").read_bytes() == before


def test_files_that_are_no_readable_log():
    mpibreg.solve(PAPER.A, PAPER.b, log="run.h5")
    Path("short.h5").write_bytes(Path("run.h5").read_bytes()[:30000])
    Path("text.h5").write_text("hello")
    h5py.File("other.h5", "w").close()
    shutil.copy("run.h5", "holed.h5")
    with h5py.File("run.h5", "r+") as newer, h5py.File("holed.h5", "r+") as holed:
        newer.attrs["format_version"] = 99
        del holed["trace"]
    causes = {"short": "cut short", "text": "not a run log", "other": "not a run log", "run": "newer format 99"}
    for name, cause in (causes | {"holed": "damaged", "gone": "no such file"}).items():
        with pytest.raises(mpibreg.InputError, match=cause):
            mpibreg.open_run(f"{name}.h5")


def test_files_of_format_1_still_open_resume_and_replay(cli):
    for name in ("run-v1.h5", "problem-v1.h5"):
        shutil.copy(ROOT / "tests" / "stored" / name, name)
    with mpibreg.open_run("run-v1.h5") as run, h5py.File("problem-v1.h5") as problem:
        assert (run.status, len(run.trace["worker"]), run.delays["updates"].sum()) == ("limit", 20, 20)
        assert run.objective == pytest.approx(objective("kl", problem["A"][:], problem["b"][:], run.solution, 0.01))
    assert cli("replay", "run-v1.h5", "problem-v1.h5")[0] == 0
    assert cli("problem-v1.h5", "--resume", "-o", "run-v1.h5")[0] == 0
    log = read_log("run-v1.h5")
    assert (log["status"], log["progress/passes"].size) == ("converged", log["progress/k"].size)
    assert np.isnan(log["progress/passes"]).tolist() == (log["progress/k"] <= 20).tolist()


def test_a_problem_file_of_format_2_keeps_its_mask_and_support(cli):
    assert cli(ROOT / "tests" / "stored" / "problem-v2.h5", "-o", "run.h5")[0] == 0
    assert read_log("run.h5")["solution"] == pytest.approx([1, 2, 0], rel=1e-4)
