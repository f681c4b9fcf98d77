"""What an arrival costs the central machine, and how many workers that allows."""

from statistics import median

import numpy as np
from scipy import sparse

import mpibreg

from bench.common import python, solve, spread, table


def _rates(folder, repeats):
    words = ("--algorithm", "async", "--pace", 0, "--slow", "none", "--threads", 1, "--tol", 0, "--max-time", 3)
    for ranks in (2, 3, 11):
        ours, bare = [], []
        for _ in range(repeats):
            solve(ranks, folder / "rate.h5", *words)
            with mpibreg.open_run(folder / "rate.h5") as run:
                ours.append(run.attrs["iterations"] / run.attrs["seconds"])
            bare.append(float(python(ranks, "-m", "bench.peers.pingpong")))
        yield ranks, f"{median(ours):,.0f}", f"{median(bare):,.0f}", spread(np.divide(ours, bare))


def _cost(folder, n, algorithm, ranks):
    """Rank 0's time for each arrival, as the log records it."""
    words = ("--matrix", folder / f"A{n}.npz", "--data", folder / f"b{n}.npy", "--algorithm", algorithm, "--loss", "kl")
    solve(ranks, folder / "cost.h5", *words, "--threads", 1, "--tol", 0, "--max-time", 4)
    with mpibreg.open_run(folder / "cost.h5") as run:
        return run.attrs["busy_seconds"] / run.attrs["iterations"]


def _saturation(folder):
    random = np.random.default_rng(0)
    for n in (10**2, 10**4, 10**6):
        sparse.save_npz(folder / f"A{n}.npz", sparse.diags_array([1.0, 2, 1], offsets=[-1, 0, 1], shape=(n, n)), False)
        np.save(folder / f"b{n}.npy", 1 + random.poisson(5, n))
        cost, step = _cost(folder, n, "async", 2), _cost(folder, n, "fast", 2)
        yield f"{n:,}", f"{1e3 * cost:.3g}", f"{0.01 / cost:,.0f}", f"{1 / cost:,.0f}", f"{1e3 * step:.3g}"


def run(options, folder):
    header = ("Ranks", "mpibreg", "bare ping-pong", "ratio")
    table("Arrivals a second: n = 100, `async`, log on", header, _rates(folder, options.repeats))
    header = ("n", "an arrival, ms", "workers at 10 ms a gradient", "at 1 s", "a round of `fast`, ms")
    table("Rank 0's cost, and the number of workers that saturates it", header, _saturation(folder))
