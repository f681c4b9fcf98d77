"""One cone-beam scan on one rank and on several, with slow workers, a worker's death, and a job that is killed."""

import argparse
import contextlib
import tempfile
from pathlib import Path

import numpy as np

from bench.common import python, table
from bench.problems.cones import Scanner, exposed, specimen
from helpers import MPIEXEC, Job, distance, logged, read_log, until

_SLOW, _WAITING = ("--slow", "9:5,10:10"), ("--grace", "inf", "--no-balance")
_LIMIT = 1800  # seconds


@contextlib.contextmanager
def _job(ranks, words, *more, launcher=MPIEXEC):
    job = Job(ranks, *words, *more, "--threads", 1, "-o", "x.npy", seconds=_LIMIT, launcher=launcher)
    try:
        yield job
    finally:
        job.kill()


def _ended(name, job):
    if job.wait():
        raise SystemExit(job.output)
    seconds, passes, status = (logged(each, "x.log.h5") for each in ("seconds", "passes", "status"))
    events = sorted({kind.decode() for kind in read_log("x.log.h5")["events/kind"]})
    apart = distance(np.load("x.npy"), np.load("alone.npy"))
    return name, status, f"{seconds:.1f}", f"{passes:.0f}", f"{apart:.1e}", ", ".join(events)


def _under_way():
    until(lambda: logged("iterations", "x.log.h5") > 40, _LIMIT, pause=0.2)


def ranks(words, pace):
    with _job(5, words, "--overwrite") as job:
        yield _ended("5 ranks", job)


def kills(words, pace):
    paced = ("--pace", pace / 2, "--checkpoint-every", 0.5)
    for launcher, victim in (([*MPIEXEC, "--with-ft", "ulfm"], 2), (MPIEXEC, 0)):
        Path("x.log.h5").unlink(missing_ok=True)
        with _job(5, words, *paced, "--overwrite", launcher=launcher) as job:
            _under_way()
            job.rank(victim).kill()
            if victim:
                yield _ended("a worker killed under ULFM", job)
    with _job(4, words, "--resume") as job:
        yield _ended("rank 0 killed, and the job resumed on 4 ranks", job)


def slow(words, pace):
    for name, more in (("ten equal workers", ()), ("two slow", _SLOW), ("two slow, waited for", (*_SLOW, *_WAITING))):
        with _job(11, words, "--pace", pace, *more, "--overwrite") as job:
            yield _ended(name, job)


def main():
    trials = {each.__name__: each for each in (ranks, kills, slow)}
    parser = argparse.ArgumentParser(prog="run/cone-trials", description=__doc__)
    parser.add_argument("trials", nargs="*", metavar="TRIAL", help=f"any of {', '.join(trials)} (default: all)")
    parser.add_argument("--size", type=int, default=48)
    parser.add_argument("--views", type=int, default=240)
    parser.add_argument("--pace", type=float, default=1.0, help="it must be far above a real gradient's time")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        scanner = Scanner.of(options.size, options.views, offset=0.8)
        words = exposed(scanner, specimen(options.size, options.size, 35), 2000, "scan.npy")[1]
        python(1, "-m", "mpibreg", *words, "-o", "alone.npy")
        rows = (row for name in options.trials or trials for row in trials[name](words, options.pace))
        header = ("Run", "status", "seconds", "passes", "distance to one process's volume", "events")
        table(f"{options.size}³ and {options.views} views", header, rows)


if __name__ == "__main__":
    main()
