"""Solve seeded problems of every kind, and hold each status and each bound to an independent minimum."""

import argparse
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import NamedTuple

import numpy as np

from mpibreg.engine.job import RowJob
from mpibreg.engine.local import run_simulated
from mpibreg.options import SolverOptions
from mpibreg.problems.sources import MatrixSource, held, held_measurements
from mpibreg.settings import Settings

from bench.common import CORES, table
from bench.peers.minima import Reference
from bench.problems.cases import case

STATUSES = ("converged", "settled", "limit", "diverged")
FAULTS = ("false converged", "false settled", "bound above the minimum", "F misreported")
_ROUNDING = 1e-24  # of the data's scale: an F below this is a fit to 12 digits


class Finding(NamedTuple):
    seed: int
    algorithm: str
    status: str
    faults: tuple[str, ...]
    error: float
    arrivals: int


def examine(seed, gradients=3000):
    problem = case(seed)
    A, b, options = problem.converted()
    background, start = options.pop("background"), options.pop("x0")
    limits = {"max_iterations": gradients * problem.workers, "max_time": np.inf}
    settings = Settings.of(SolverOptions(**options | limits | {"pace": 1.0}))
    source = MatrixSource(held("A", A), held_measurements(b, background), settings.objective.loss)
    job = RowJob(settings, lambda: source, None if start is None else held("x0", start))
    result = run_simulated(job, problem.workers, lambda worker, count: 1.0)

    reference, x = Reference(problem.A, problem.b, problem.r, **problem.model), result.x / problem.x_unit
    value = float(reference.value(x))
    minimum = min(reference.minimum(x), value)
    scales = problem.b**2 if problem.model["loss"] == "least-squares" else problem.b
    noise = 1e-130 + _ROUNDING * scales.sum() + 1e-14 * np.sqrt(value * scales.sum())
    wrong = value - minimum > options["tol"] * value + noise
    # A run that creeps towards 0 may settle once it fits to a hundred-thousandth of --tol for each evaluation.
    typical = np.exp(np.log(scales[scales > 0]).mean()) if scales.any() else 0.0
    crept = minimum <= noise and value <= (options["tol"] * gradients / 1e5) ** 2 * b.size * typical
    found = (
        wrong and result.status == "converged",
        wrong and result.status == "settled" and not crept,
        (result.lower_bound or 0) / problem.value_unit > minimum * (1 + 1e-12) + noise,
        result.status != "diverged" and abs(result.objective / problem.value_unit - value) > 1e-9 * value + noise,
    )
    faults = tuple(fault for fault, is_so in zip(FAULTS, found) if is_so)
    return Finding(seed, options["algorithm"], result.status, faults, 1 - minimum / (value or 1), result.iterations)


def main():
    parser = argparse.ArgumentParser(prog="run/sweep", description=__doc__)
    parser.add_argument("--count", type=int, default=2000)
    parser.add_argument("--first", type=int, default=0, help="seed")
    parser.add_argument("--gradients", type=int, default=3000, help="the limit, for each worker")
    options = parser.parse_args()
    seeds = range(options.first, options.first + options.count)
    with ProcessPoolExecutor(CORES) as pool:
        findings = list(pool.map(partial(examine, gradients=options.gradients), seeds, chunksize=8))
    counts = Counter((each.algorithm, name) for each in findings for name in ("runs", each.status, *each.faults))
    names, algorithms = ("runs", *STATUSES, *FAULTS), ("fast", "async", "sync", "piag")
    rows = ([algorithm, *(counts[algorithm, name] for name in names)] for algorithm in algorithms)
    table(f"Seeds {seeds[0]} to {seeds[-1]}", ("Algorithm", *names), rows)
    for each in findings:
        if each.faults or (each.algorithm, each.status) == ("fast", "limit"):
            print(each)
    return any(each.faults for each in findings) or counts["fast", "limit"] > counts["fast", "runs"] / 100


if __name__ == "__main__":
    sys.exit(main())
