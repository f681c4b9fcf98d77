"""Today's code against an earlier commit: times to each accuracy, and the central machine's step."""

import io
import subprocess
import tarfile
from pathlib import Path
from statistics import median

import numpy as np
from scipy import sparse

import mpibreg

from bench.benchmarks.race import problem_files
from bench.common import CORES, python, solve, spread, table

_ROUNDS = 25  # of the central step, past the six that fill its memory
_PEAK = """
import resource, sys
from mpibreg.cli import launcher, main
main.main()
if launcher.rank_and_size()[0] == 0:
    print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024)
"""


def _checkout(commit, folder):
    """Python finds the package in its working folder first."""
    archive = subprocess.run(
        ["git", "archive", commit, "mpibreg"], cwd=Path(__file__).parents[3], capture_output=True, check=True
    )
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder / "release", filter="data")
    return folder / "release"


def _times(name, path, ranks, places, repeats):
    curves = [
        [solve(ranks, path.with_suffix(".log"), path, "--tol", 1e-6, folder=place) for place in places]
        for _ in range(repeats)
    ]
    minimum = min(np.nanmin(curve.values) for pair in curves for curve in pair)
    row = [name, ranks]
    for target in (1e-4, 1e-6):
        times = np.array([[curve.time_to(minimum, target) for curve in pair] for pair in curves])
        row += [f"{median(times[:, 1]):.3g}", spread(times[:, 1] / times[:, 0])]
    return row


def _central_step(n, places, folder):
    sparse.save_npz(folder / "A.npz", sparse.diags_array([1.0, 2, 1], offsets=[-1, 0, 1], shape=(n, n)), False)
    np.save(folder / "b.npy", 1 + np.random.default_rng(0).poisson(5, n))
    words = ("--matrix", folder / "A.npz", "--data", folder / "b.npy", "--loss", "kl", "--threads", 1, "--tol", 0)
    log, figures = ("-o", folder / "step.h5", "--overwrite", "--quiet"), []
    for place in places:
        peak = int(
            python(2, "-c", _PEAK, *words, "--max-iterations", _ROUNDS * (4 if n < 10**7 else 1), *log, folder=place)
        )
        with mpibreg.open_run(folder / "step.h5") as run:
            waits = np.diff(run.trace["time"][:]) - run.trace["seconds"][1:]
            figures.append(
                (1e3 * run.attrs["busy_seconds"] / run.attrs["iterations"], 1e3 * np.median(waits[6:]), peak / 1e6)
            )
    return f"{n:,}", *(f"{then:.3g}, {now:.3g}: {then / now:.2f}×" for then, now in zip(*figures))


def run(options, folder):
    places = (_checkout(options.release, folder), folder)
    rows = (
        _times(name, path, ranks, places, options.repeats)
        for name, path in problem_files(options, folder).items()
        for ranks in (1, CORES + 1)
    )
    header = ("Problem", "Ranks", "seconds to 1e-4", "over the release's", "to 1e-6", "over the release's")
    table(f"Against {options.release}", header, rows)
    header = ("n", "rank 0 busy for a round, ms", "a worker's wait between gradients, ms", "rank 0's peak, MB")
    table(
        "The central step: then, now, and the gain", header, (_central_step(n, places, folder) for n in (10**6, 10**7))
    )
