"""Memory and time at one size and at ten times that size."""

import re
import time

import h5py
import numpy as np

import mpibreg

from bench.common import python, table


def _peaks(ranks, *words):
    printed = python(ranks, "-m", "bench.measured", *words)
    return [float(megabytes) for _, megabytes in sorted(re.findall(r"peak (\d+) ([\d.]+)", printed))]


def _sizes(folder):
    problem, log = folder / "scale.h5", folder / "scale.log"
    for name, size, counts in (("paper", 2000, (20_000, 200_000)), ("tomography", 160, (55_000, 550_000))):
        for rows in counts:
            python(1, "-m", "mpibreg", "generate", name, "--size", size, "--rows", rows, "-o", problem, "--overwrite")
            with h5py.File(problem) as file:
                entries = (file["A"] if name == "paper" else file["A/data"]).size
            block = entries * (8 if name == "paper" else 12) / 2e6
            central, *workers = _peaks(3, problem, "--max-iterations", 40, "--tol", 0, "-o", log, "--overwrite")
            with mpibreg.open_run(log) as run:
                each = np.median(run.trace["seconds"][:]) / (entries / 2)
            sizes = (block, max(workers), 1.3 * block + 300, central)
            yield (
                "dense" if name == "paper" else "CSR",
                f"{entries / 1e6:.0f}M",
                *(f"{v:,.0f}" for v in sizes),
                f"{1e9 * each:.2f}",
            )
    problem.unlink()


def _lengths(folder):
    words = ("--algorithm", "async", "--pace", 0, "--slow", "none", "--tol", 0, "-o", folder / "long.h5", "--overwrite")
    for arrivals in (10**5, 10**6):
        peaks = _peaks(2, *words, "--threads", 1, "--max-iterations", arrivals)
        with mpibreg.open_run(folder / "long.h5") as run:
            share = run.attrs["log_seconds"] / run.attrs["seconds"]
        yield f"{arrivals:,}", *(f"{peak:.0f}" for peak in peaks), f"{share:.1%}"


def _tools(folder):
    """The million arrivals of the long run, repeated to ten million."""
    log = folder / "long.h5"
    with h5py.File(log, "r+") as file:
        for name, column in file["trace"].items():
            values = column[:]
            column.resize(10 * values.size, axis=0)
            column[:] = np.concatenate([values + (name == "time") * i * values[-1] for i in range(10)])
        file.attrs.update(iterations=10**7, seconds=file["trace/time"][-1])
    for command, *words in (("inspect",), ("plot", "-o", folder / "long.png"), ("export", "-o", folder / "x.npy")):
        began = time.perf_counter()
        (peak,) = _peaks(1, command, log, *words)
        yield f"`{command}`", f"{time.perf_counter() - began:.2f}", f"{peak:.0f}"


def _checkpoints(folder):
    problem, log = folder / "image.h5", folder / "image.log"
    python(1, "-m", "mpibreg", "generate", "deblur", "--size", 1000, "-o", problem)
    peaks = _peaks(3, problem, "--tol", 0, "--max-time", 90, "-o", log)
    with mpibreg.open_run(log) as run:
        share = run.attrs["log_seconds"] / run.attrs["seconds"]
    print(f"\nWith n = 10⁶ for 90 s, checkpoints took {share:.1%} of the run, and rank 0 peaked at {peaks[0]:.0f} MB.")


def run(options, folder):
    header = ("A", "entries", "block, MB", "worker's peak", "allowed", "rank 0's peak", "ns an entry")
    table("Two workers", header, _sizes(folder))
    table("The run's length", ("Arrivals", "rank 0's peak, MB", "worker's peak", "time in the log"), _lengths(folder))
    table("A log of 10 million arrivals", ("Command", "seconds", "peak, MB"), _tools(folder))
    _checkpoints(folder)
