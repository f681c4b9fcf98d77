"""Whether a log may be continued, and whether anything is left to do."""

import math
import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from mpibreg.engine.central.monitor import Monitor
from mpibreg.engine.outcome import Result
from mpibreg.errors import InputError
from mpibreg.methods.base import State
from mpibreg.options import checked, without_aliases
from mpibreg.problems.problem import AS_RELEASED
from mpibreg.runlog.reader import open_run
from mpibreg.runlog.writer import Writer
from mpibreg.settings import Imaging, Model, Settings

_MUST_MATCH = (
    "loss",
    "geometry",
    "nonnegative",
    "l1",
    "smooth",
    "edge",
    "penalty",
    "gamma",
    "epsilon",
    "algorithm",
    "step",
)
_WAY_OUT = "Give it another -o; --x0 {log} starts a new run from this one's solution."


def as_it_was(options: Mapping[str, Any], is_picture: bool = False) -> dict[str, Any]:
    """What a run that is resumed keeps unless told otherwise, where the default has changed since version 0.1."""
    named = without_aliases(options)
    if not (checked("resume", named.get("resume") or False) and os.path.isfile(named.get("log") or "")):
        return {}
    try:
        with open_run(named["log"]) as run:
            before = run.attrs["settings"]
    except InputError:  # claiming the log will say what is wrong with it
        return {}
    kept = {"algorithm": before["algorithm"]} if before["loss"] == "least-squares" else {}
    return kept | (AS_RELEASED if is_picture and "border" not in before else {})


def check_options(writer: Writer, settings: Settings) -> None:
    before, now, log = (
        vars(Model(penalty="quadratic")) | vars(Imaging()) | writer.previous["settings"],
        settings.plain(),
        settings.logging.log,
    )
    before["border"] = (before["border"] or "open") if "border" in writer.previous["settings"] else "zero"
    now["border"], camera = now["border"] or "open", ("border", "offset", "gain", "saturation") * bool(settings.grid)
    before["saturation"] = "inf" if before["saturation"] == math.inf else before["saturation"]
    for name in _MUST_MATCH + camera + (("shape",) if settings.objective.roughness else ()):
        if before[name] != (list(now[name]) if isinstance(now[name], tuple) else now[name]):
            raise InputError(
                f"{log} was run with --{name} {before[name]}, so it cannot be resumed with --{name} {now[name]}. "
                + _WAY_OUT.format(log=log)
            )
    support = None if (given := settings.objective.support) is None else settings.shown(given * 1.0) != 0
    if writer.checkpoint and not np.array_equal(
        () if writer.support is None else writer.support, () if support is None else support
    ):
        raise InputError(f"{log} was run with another --support. " + _WAY_OUT.format(log=log))


def check_problem(writer: Writer, facts: dict[str, Any]) -> None:
    """The sum of A's entries stands in for the checksum of an operator."""
    before, log = writer.previous, writer.options.log
    same = all(before[name] == facts[name] for name in ("rows", "columns", "checksum"))
    if not same or not math.isclose(before["matrix_sum"], facts["matrix_sum"], rel_tol=1e-6, abs_tol=1e-6):
        raise InputError(
            f"{log} belongs to a different problem: A, the data or the way that they are read has changed. "
            + _WAY_OUT.format(log=log)
        )


def restore(writer: Writer, settings: Settings, monitor: Monitor) -> State:
    """Give the monitor its part of the checkpoint, and return the method's."""
    saved, grid = writer.checkpoint, settings.grid
    if not writer.previous["dropped"]:  # its F was that of a smaller problem
        best = grid.join(saved["solution"], saved["margin"]) if grid and grid.has_margin else saved["solution"]
        monitor.restore(saved, best)
    return {name: array for name, array in saved.items() if name not in ("solution", "margin", *monitor.state())}


def finished(writer: Writer, settings: Settings, monitor: Monitor) -> Result | None:
    """The logged result, unless the run was cut off or the limits now allow more."""
    before, limits = writer.previous, settings.limits
    spent = before["iterations"] >= limits.max_iterations or before["seconds"] >= limits.max_time
    solved = before["status"] in ("converged", "settled") and limits.tol >= before["settings"]["tol"]
    if "passes" not in before and not monitor.gap <= limits.tol:  # version 0.1 could call a run solved too early
        solved = False
    if not (
        solved or before["status"] == "diverged" or (spent and before["status"] in ("limit", "converged", "settled"))
    ):
        return None
    objective = math.nan if before["objective"] is None else before["objective"]
    rest = [before[name] for name in ("lower_bound", "gap", "status", "iterations", "seconds")]
    rest += [before.get("passes", 0.0), before.get("smooth", before["settings"]["smooth"])]
    return Result(writer.checkpoint["solution"], objective, *rest)
