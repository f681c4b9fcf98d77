"""Kill real jobs with SIGKILL at random moments, and check that none loses its work."""

import argparse
import contextlib
import json
import os
import random
import tempfile
import time
from pathlib import Path

import psutil

from bench.common import python
from helpers import PAPER_MINIMUM, Job, logged, read_log, until


def trial(chance):
    """Return what went wrong, if anything, and the part of the job's time that went into writing."""
    ranks, log = chance.choice((2, 3, 4)), Path("run.h5")
    log.unlink(missing_ok=True)
    job = Job(ranks, "--pace", 0.03, "--slow", "none", "--checkpoint-every", 0.001, "--tol", 0, "-o", log)
    try:
        until(lambda: logged("seconds"))
        processes = [job.rank(rank) for rank in range(ranks)]
        time.sleep(chance.uniform(0, 0.7))
        seen = logged("iterations")
        for process in chance.choice([processes, processes[:1], [chance.choice(processes)]]):
            with contextlib.suppress(psutil.NoSuchProcess):
                process.kill()
        job.wait(30)
    finally:
        job.kill()
    inspected, before = json.loads(python(1, "-m", "mpibreg", "inspect", log, "--json")), read_log(log)
    python(chance.choice((1, 1, 3)), "-m", "mpibreg", "--pace", 0, "--slow", "none", "--resume", "-o", log)
    after = read_log(log)
    checks = {
        "a flush was lost": inspected["iterations"] >= seen and before["trace/time"].size == inspected["iterations"],
        "the resumed log lost its past": (after["trace/time"][: before["iterations"]] == before["trace/time"]).all(),
        "another minimum": abs(after["objective"] / PAPER_MINIMUM["kl"] - 1) < 1e-4,
        "files were left behind": os.listdir() == [log.name],
    }
    return [fault for fault, good in checks.items() if not good], before["log_seconds"] / before["seconds"]


def main():
    parser = argparse.ArgumentParser(prog="run/kills", description=__doc__)
    parser.add_argument("--kills", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    chance, lost, writing = random.Random(options.seed), 0, 0.0
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for number in range(1, options.kills + 1):
            faults, share = trial(chance)
            lost, writing = lost + bool(faults), writing + share / options.kills
            if faults or number % 10 == 0:
                print(f"kill {number}: {', '.join(faults) or f'{lost} lost so far'}", flush=True)
    print(f"{options.kills} kills, {lost} lost. Rank 0 was writing the log {writing:.0%} of the time.")
    raise SystemExit(bool(lost))


if __name__ == "__main__":
    main()
