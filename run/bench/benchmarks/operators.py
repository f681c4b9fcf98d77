"""Passes of an operator with `rows` against its stored matrix, and of list mode against list-mode OSEM."""

import numpy as np

import mpibreg

from bench.common import table
from bench.peers.osem import list_mode_osem
from bench.problems.operators import Counted, Scan

_SCANS = ((56, 120, 3e5, 11), (88, 150, 2e6, 12), (100, 60, 1e5, 13))  # side, views, counts, seed
_EVENTS = ((48, 90, 3e4, 21), (64, 120, 1e5, 22), (40, 80, 2e5, 23))
_OSEM_SUBSETS, _OSEM_PASSES = (1, 4, 8, 16, 32), 60


def _models(scan):
    return {
        "Poisson, `relative`": scan.options,
        "Poisson, masked, quadratic": {
            "mask": scan.random.random(scan.b.size) < 0.1,
            "shape": scan.shape,
            "smooth": scan.options["smooth"] / scan.truth.mean() / 4,
        },
        "Poisson, λ alone": {"l1": 0.01},
        "weighted least squares": {
            "loss": "least-squares",
            "nonnegative": True,
            "weights": 1 / (scan.b + 1),
            "shape": scan.shape,
            "smooth": scan.options["smooth"] / scan.truth.mean() / 4,
        },
    }


def _history(A, b, measure, **options):
    """Passes and the measure, at each evaluation of F."""
    seen = []
    mpibreg.solve(A, b, callback=lambda state: seen.append((state.passes, measure(state))), **options)
    return np.array(seen)


def _passes_to(history, level):
    reached = np.flatnonzero(history[:, 1] <= level)
    return history[reached[0], 0] if reached.size else np.inf


def _against_stored(case):
    scan = Scan(*case)
    for name, options in _models(scan).items():
        forms = (scan.A, Counted(scan.A), Counted(scan.A, scan.bins))
        runs = [_history(A, scan.b, lambda state: state.objective, background=scan.r, **options) for A in forms]
        passes = np.array([(_passes_to(run, runs[0][-1, 1] * (1 + 1e-4)), run[-1, 0]) for run in runs])
        cells = (passes[0], *(passes[1:] / passes[0]))
        yield f"{case[0]}², {case[1]} views", name, *(f"{near:.3g}, {end:.3g}" for near, end in cells)


def _against_osem(case, log):
    scan = Scan(*case)
    bins, body = scan.events(), scan.truth > 0
    events, ones, given = scan.A[bins], np.ones(bins.size), {"background": scan.r, "sensitivity": scan.sensitivity}
    name = f"{case[0]}², {bins.size:,} events"

    def likelihood(x):
        return scan.sensitivity @ x - scan.b @ np.log(scan.A @ x + scan.r)

    def error(x, best):
        return np.sqrt(np.mean((x - best)[body] ** 2)) / np.mean(best[body])

    def row(model, measure, levels, options):
        mpibreg.solve(events, ones, log=log, overwrite=True, log_every=1, **given, **options)
        with mpibreg.open_run(log) as logged:
            ours = np.array([logged.iterates["passes"][:], [measure(x) for x in logged.iterates["x"][:]]]).T
        penalty = (scan.shape, options["smooth"], options["epsilon"]) if options else None
        runs = (list_mode_osem(events, scan.r, scan.sensitivity, n, _OSEM_PASSES, penalty) for n in _OSEM_SUBSETS)
        theirs = [np.array([(passes, measure(x)) for passes, x in run]) for run in runs]
        pairs = ((_passes_to(ours, level), min(_passes_to(run, level) for run in theirs)) for level in levels)
        return name, model, *(f"{a:.3g}, " + (f"{b:.3g}" if b < np.inf else f"over {_OSEM_PASSES}") for a, b in pairs)

    least = likelihood(mpibreg.solve(scan.A, scan.b, background=scan.r, tol=1e-7).x)
    best = mpibreg.solve(scan.A, scan.b, background=scan.r, tol=1e-9, **scan.options).x
    unknowns = scan.truth.size
    yield row("none", lambda x: (likelihood(x) - least) / unknowns, (0.05, 0.01, 0.001), {})
    yield row("`relative`", lambda x: error(x, best), (0.05, 0.01, 0.001), scan.options)


def run(options, folder):
    table(
        "Passes to 1e-4 of the minimum, and to the end of the run",
        ("Scan", "Model", "stored", "single rows, over stored", "views, over stored"),
        (row for case in _SCANS for row in _against_stored(case)),
    )
    table(
        "Passes of list mode, and of list-mode OSEM at its best number of subsets. With no penalty the level is F's "
        "excess for each unknown. With one it is the distance from the binned minimiser",
        ("Scan", "Penalty", "to 0.05", "to 0.01", "to 0.001"),
        (row for case in _EVENTS for row in _against_osem(case, folder / "events.h5")),
    )
