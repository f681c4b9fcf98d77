"""Starting jobs, reading their curves, and printing tables."""

import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import mpibreg

TARGETS = (1e-2, 1e-4, 1e-6)
CORES = len(os.sched_getaffinity(0))


@dataclass
class Curve:
    times: np.ndarray
    values: np.ndarray
    seconds: float = 0.0  # the whole run
    launch: float = 0.0  # outside the clock: launch, imports, reading and exit

    def time_to(self, minimum: float, target: float) -> float:
        reached = np.flatnonzero(self.values <= minimum * (1 + target))
        return float(self.times[reached[0]]) if reached.size else np.inf


def python(
    ranks: int, *words: object, limit: int = 900, codes: Sequence[int] = (0,), folder: Path | None = None
) -> str:
    """Run Python on some ranks, or with no launcher for 1, and return what it printed."""
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    done = subprocess.run(
        [*launcher, sys.executable, *map(str, words)],
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        cwd=folder,
        env=os.environ | {"MPIEXEC_TIMEOUT": str(limit)},
        timeout=limit + 10,
    )
    if done.returncode not in codes:
        raise SystemExit(f"{' '.join(map(str, words))} ended with {done.returncode}:\n{done.stdout}{done.stderr}")
    return done.stdout


def solve(ranks: int, log: Path, *words: object, folder: Path | None = None) -> Curve:
    began = time.perf_counter()
    python(ranks, "-m", "mpibreg", *words, "-o", log, "--overwrite", "--quiet", codes=(0, 3), folder=folder)
    wall = time.perf_counter() - began
    with mpibreg.open_run(log) as run:
        seconds = run.attrs["seconds"]
        return Curve(run.progress["time"][:], run.progress["objective"][:], seconds, wall - seconds)


def spread(samples: Sequence[float], limit: float | None = None) -> str:
    """The median, with the least and the largest."""
    middle = statistics.median(samples)
    if np.isinf(middle):
        return f"over {limit:.3g}" if limit else "not reached"
    return f"{middle:.3g}" + (f" ({min(samples):.3g}–{max(samples):.3g})" if len(samples) > 1 else "")


def interleaved(calls: Sequence[Callable[[], object]], rounds: int) -> np.ndarray:
    """Seconds for each call in each round. Taking turns lets all of them meet the same noise."""
    seconds = np.zeros((rounds + 1, len(calls)))
    for row in seconds:
        for i, call in enumerate(calls):
            began = time.perf_counter()
            call()
            row[i] = time.perf_counter() - began
    return seconds[1:].T


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print(f"\n{title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
