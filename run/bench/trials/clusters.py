"""Random faults and bad links on the three hosts of run/hosts."""

import argparse
import contextlib
import random
import shutil
import signal
import tempfile
import time
from collections import Counter
from pathlib import Path
from statistics import median

import psutil
from cluster.hosts import Slurm, Spread, brief_problem, cut, mend, processes, shell, slow_down

from bench.common import python, spread, table
from helpers import PAPER_MINIMUM, logged, read_log, until

_PACE = 0.06  # long enough that five ranks on two cores do not hold each other up
_FAULTS = ("kill", "stop", "cut", "signal", "time limit")


def _is_solved(log, minimum=PAPER_MINIMUM["kl"]):
    return logged("status", log) in ("converged", "settled") and abs(logged("objective", log) / minimum - 1) < 1e-4


def _kill_workers(chance):
    """From one to all but one, each at a moment from the end of MPI_Init to the end of the run."""
    algorithm, pace = chance.choice([("fast", 0.05), ("fast", 0.05), ("async", 0.02), ("sync", 0.02)])
    problem, minimum = ((), PAPER_MINIMUM["kl"]) if algorithm == "fast" else brief_problem()
    program = "import sys, pathlib; from mpibreg.cli import main, world; c = world.join(); c.Barrier(); "
    program += "pathlib.Path(f'started-{c.rank}').touch(); sys.exit(main.main())"
    words = (*problem, "--algorithm", algorithm, "--pace", pace, "--slow", "none", "-o", "run.h5")
    job = Spread("ulfm", *words, places="h1:2,h2:2,h3:1", program=("-c", program))
    try:
        until(lambda: len(list(Path().glob("started-*"))) == job.ranks)
        victims, killed = [job.rank(rank) for rank in chance.sample(range(1, job.ranks), chance.randint(1, 3))], 0
        for process in victims:
            time.sleep(chance.uniform(0, 3 / len(victims)))
            with contextlib.suppress(psutil.NoSuchProcess):
                process.kill()
                killed += 1
        good = job.wait() == 0 and _is_solved("run.h5", minimum)
        return f"{killed} killed" if killed else None, good, job.output
    finally:
        job.kill()


def _strike(slurm, job, fault, chance):
    rank = chance.randrange(4)
    if fault == "cut":
        cut(chance.choice(("h2", "h3")))
        time.sleep(chance.choice((1, 5, 20, 60)))
        mend()
    elif fault == "signal" and chance.random() < 0.5:
        shell(f"scancel --signal USR1 {job}")
    else:
        warnings = (signal.SIGTERM, signal.SIGINT, signal.SIGUSR1)
        numbers = {"kill": signal.SIGKILL, "stop": signal.SIGSTOP, "signal": chance.choice(warnings)}
        slurm.rank(job, rank).send_signal(numbers[fault])


def _fault_under_slurm(slurm, chance):
    slurm.settle()
    fault = chance.choice(_FAULTS)
    limited = fault == "time limit"  # SLURM looks at its clock every 30 s, and signals at the first look
    words = ("--pace", 1.2 if limited else 0.15, "--slow", "none", "--checkpoint-every", 0.5, "--heartbeat-timeout", 3)
    centrals = chance.choice((1, 2))
    job = slurm.submit(
        "long-run", *words, "--centrals", centrals, flags="--ntasks 4" + " --time 1 --signal USR1@50" * limited
    )
    log = f"results/run-{job}.h5"
    if not limited:
        until(lambda: len(processes(SLURM_JOB_ID=job)) == 4 and Path(f"{log}.lock").exists())
        time.sleep(chance.uniform(0, 3))
        _strike(slurm, job, fault, chance)
    state, restarts = slurm.ending(job, 400)
    kind = f"{fault}, --centrals {centrals}, {'requeued' if restarts else 'in one go'}"
    return kind, state == "COMPLETED" and _is_solved(log), Path(f"slurm-{job}.out").read_text()


def _repeat(trial, options):
    kinds, failures, number = Counter(), 0, options.seed
    while kinds.total() < options.count:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            kind, good, output = trial(random.Random(number))
        kinds.update([kind] if kind else [])
        failures += not good
        print(f"seed {number}: {kind}: {'solved' if good else f'FAILED{chr(10)}{output}'}", flush=True)
        number += 1
    print(f"{kinds.total()} trials, {failures} failed: {dict(sorted(kinds.items()))}")
    return failures


def _seconds(mpi, places, *words):
    job = Spread(mpi, "problem.h5", *words, "-o", "run.h5", "--overwrite", places=places, seconds=300)
    try:
        assert job.wait() == 0, job.output
        return logged("seconds"), job.output
    finally:
        job.kill()


def _slow_link(mpi, smooth, repeats=3):
    """The rate is set so that one vector on its way to h3 takes 29 times the usual round trip."""
    words, pairs = ("--smooth", smooth, "--threads", 1, "--pace", _PACE), []
    alike = (*words[:-1], _PACE * 4 / 3)  # the pace is that of an even share, and each of three workers has more rows
    _seconds(mpi, "h1:2,h2:2,h3:1", *words, "--no-balance", "--grace", "inf", "--max-time", 3)
    log = read_log("run.h5")
    usual = median(log["trace/seconds"][log["trace/seconds"] > 0.9 * _PACE])
    slow_down("h3", f"{64 * log['columns'] / (29 * usual):.0f}bit")
    for _ in range(repeats):
        without, (with_it, output) = _seconds(mpi, "h1:2,h2:2", *alike)[0], _seconds(mpi, "h1:2,h2:2,h3:1", *words)
        pairs.append(with_it / without)
    mend()
    return mpi, smooth, f"{without:.3g}", spread(pairs), "link to rank 4 is slow" in output


def _thousand():
    """Rank 0's time for an arrival and the rest of a round trip are measured across the hosts, for this n."""
    words = ("--algorithm", "async", "--tol", 0, "--max-time", 5, "--threads", 1)
    _seconds("mpich", "h1:1,h2:1", *words)
    log = read_log("run.h5")
    central = log["busy_seconds"] / log["iterations"]
    transit = max(median(log["trace/time"][1:] - log["trace/time"][:-1] - log["trace/seconds"][1:]) - central, 0)
    print(f"\nn = {log['columns']:,}: {1e6 * central:.0f} µs of rank 0 an arrival, and {1e6 * transit:.0f} in transit")
    python(1, "-m", "mpibreg", "generate", "tomography", "--rows", 150_000, "-o", "problem.h5", "--overwrite")

    def seconds(workers, whole):
        costs = ("--message-cost", f"{central}:{transit}", "--pace", whole / workers, "--workers", workers)
        python(1, "-m", "mpibreg", "simulate", "problem.h5", "--smooth", 1, *costs, "-o", "run.h5", "--overwrite")
        return logged("seconds")

    for whole in (30, 300, 3000):
        alone = seconds(1, whole)
        yield f"{whole:,} s", *(f"{alone / workers / seconds(workers, whole):.0%}" for workers in (10, 100, 1000))


def main():
    parser = argparse.ArgumentParser(prog="run/trials", description=__doc__)
    parser.add_argument("trial", choices=("kills", "faults", "link", "thousand"))
    parser.add_argument("--count", type=int, default=100, help="of kills or faults")
    parser.add_argument("--seed", type=int, default=0, help="the first")
    options = parser.parse_args()
    if options.trial == "kills":
        raise SystemExit(bool(_repeat(_kill_workers, options)))
    folder = Path(tempfile.mkdtemp())
    with contextlib.ExitStack() as stack:
        stack.callback(shutil.rmtree, folder)
        if options.trial == "faults":
            slurm = stack.enter_context(contextlib.closing(Slurm(folder)))
            raise SystemExit(bool(_repeat(lambda chance: _fault_under_slurm(slurm, chance), options)))
        stack.enter_context(contextlib.chdir(folder))
        python(1, "-m", "mpibreg", "generate", "tomography", "-o", "problem.h5")
        if options.trial == "link":
            header = ("MPI", "β", "seconds without h3", "times as long with it", "named")
            table(
                "h3's round trip is 30 times as long",
                header,
                (_slow_link(mpi, smooth) for mpi in ("mpich", "open-mpi") for smooth in (1, 0)),
            )
        else:
            table("Efficiency, simulated", ("A whole gradient", "10 workers", "100", "1,000"), list(_thousand()))


if __name__ == "__main__":
    main()
