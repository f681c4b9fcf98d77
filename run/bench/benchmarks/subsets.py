"""Passes and time to an image within 1% of the minimiser, against the PETRIC winner at its best."""

import itertools
from statistics import geometric_mean, median

import numpy as np

import mpibreg
from mpibreg.engine.job import RowJob
from mpibreg.engine.local import keep_freed_memory, run_simulated
from mpibreg.options import SolverOptions
from mpibreg.problems.sources import MatrixSource, held, held_measurements
from mpibreg.settings import Settings

from bench.common import table
from bench.peers.petric import Slice, winner

TUNED_ON = [("quadratic", 1e6, 1), ("quadratic", 1e6, 10), ("quadratic", 1e7, 10), ("relative", 1e5, 1)]
TUNED_ON += [("relative", 1e6, 3), ("relative", 1e6, 20), ("relative", 1e7, 10)]
UNSEEN = [("quadratic", 3e6, 5, 128, 1), ("quadratic", 3e5, 2, 96, 2), ("relative", 3e5, 2, 128, 3)]
UNSEEN += [("relative", 3e6, 10, 160, 4), ("relative", 5e5, 6, 64, 5), ("relative", 3e7, 30, 128, 6)]
_STAYS, _MOST_PASSES = 10, 30  # updates for which the image must stay within 1%


def first_good(problem, updates):
    """Passes and seconds."""
    run = []
    for passes, seconds, x in updates:
        run = [*run, (passes, seconds)] if problem.error(x) < 0.01 else []
        if len(run) == _STAYS:
            return run[0]
        if passes > _MOST_PASSES + 20:
            break
    return np.inf, np.inf


def ours(problem, log, workers=0, **options):
    """In one process on the real clock, or with `workers` on the simulated one."""
    options |= problem.options | {"log": log, "overwrite": True, "log_every": max(workers, 1), "tol": 0.003}
    if workers:
        settings = Settings.of(SolverOptions(**options | {"pace": 1.0}))
        source = MatrixSource(held("A", problem.A), held_measurements(problem.b, problem.r), settings.objective.loss)
        run_simulated(RowJob(settings, lambda: source), workers, lambda *_: 1.0)
    else:
        mpibreg.solve(problem.A, problem.b, background=problem.r, **options)
    with mpibreg.open_run(log) as run:
        return first_good(problem, zip(*(run.iterates[name] for name in ("passes", "time", "x"))))


def _seconds(problem, log, arrival):
    """Of a run that stores no iterates on the way. It takes the same steps, so its trace has the time."""
    mpibreg.solve(
        problem.A, problem.b, background=problem.r, log=log, overwrite=True, log_every=10**6, tol=0.1, **problem.options
    )
    with mpibreg.open_run(log) as run:
        return run.trace["time"][arrival - 1]


def _row(case, log, repeats):
    problem = Slice(*case)
    settings = list(itertools.product((25, 50), (1, 2)))
    tried = {each: first_good(problem, winner(problem, *each)) for each in settings}
    quickest = min(settings, key=lambda each: tried[each][1])
    passes, theirs = ours(problem, log)[0], min(passes for passes, _ in tried.values())
    with mpibreg.open_run(log) as run:
        arrival = run.iterates["k"][np.searchsorted(run.iterates["passes"][:], passes)]
    sooner = median(
        first_good(problem, winner(problem, *quickest))[1] / _seconds(problem, log, arrival) for _ in range(repeats)
    )
    slowed = {"slow": {9: 5, 10: 10}, "balance": False}
    waiting, lenient = (ours(problem, log, 10, grace=grace, **slowed)[1] for grace in (np.inf, None))
    return theirs, passes, theirs / passes, ours(problem, log, 10)[0] / passes, sooner, waiting / lenient


def run(options, folder):
    keep_freed_memory()  # the peer gains from it as much as mpibreg does
    header = (
        "Penalty, counts, β",
        "winner's passes",
        "ours",
        "fewer",
        "10 workers over 1",
        "sooner",
        "slow workers: gain",
    )
    for title, cases in (("The cases that were tuned on", TUNED_ON), ("Other counts, β, sides and seeds", UNSEEN)):
        rows = {
            ", ".join(f"{each:g}" if i else each for i, each in enumerate(case)): _row(
                case, folder / "s.h5", options.repeats
            )
            for case in cases
        }
        rows["geometric mean"] = [geometric_mean(np.maximum(column, 1e-9)) for column in zip(*rows.values())]
        table(title, header, ([name, *(f"{figure:.2f}" for figure in row)] for name, row in rows.items()))
