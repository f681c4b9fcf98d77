"""What a run tells its caller, while it goes and when it ends."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mpibreg.arrays import Array, Vector
from mpibreg.runlog.writer import Writer

SOLVED = ("converged", "settled")
_USUAL_PASSES = 30  # nobody knows how many a solve will take, so after this many it is called half done


@dataclass(frozen=True)
class Result:
    """The state of a solve.

    Attributes
    ----------
    x : ndarray
        The best point whose objective was evaluated, as a flat vector.
    objective : float
        F at `x`. NaN if the run ended before any evaluation.
    lower_bound, gap : float or None
        A proven bound on min F, and the relative error that it proves. None where there is no certificate.
    status : str
        "converged", "settled", "limit" or "diverged"; in a callback, "running".
    iterations : int
        Arrivals at the central machine.
    seconds : float
        Time since every worker held its rows.
    passes : float
        All products with A, in units of one whole gradient.
    smooth : float
        The β that was used.
    """

    x: Vector = field(repr=False)
    objective: float
    lower_bound: float | None
    gap: float | None
    status: str
    iterations: int
    seconds: float
    passes: float = 0.0
    smooth: float = 0.0


def stage_of(state: Result) -> tuple[str, float]:
    """What a solve is doing, and a guess at the part of it that is done."""
    stage = "choosing the smoothness" if math.isnan(state.objective) else "solving"
    return stage, state.passes / (state.passes + _USUAL_PASSES)


@dataclass(frozen=True)
class Observer:
    """Called on the central machine only."""

    evaluated: Callable[[Result], object] | None = None
    """After each evaluation of F. A true answer ends the run, as a limit does."""
    tick: Callable[[Result, dict[int, float]], None] | None = None
    """Many times a second, with the seconds of silence of each overdue worker."""
    note: Callable[[str], None] = lambda text: None
    warn: Callable[[str], None] = lambda text: None
    """For input that was read in a way that its owner may not expect."""
    ended: Callable[["Outcome"], None] = lambda outcome: None
    numbers: Callable[[Result], None] | None = None
    """As `evaluated`, but with no x, which would cost a copy."""
    stage: Callable[[str, float], None] = lambda stage, done: None
    """What is being done, in the user's words, and the part of it that is done, or NaN."""


@dataclass(frozen=True)
class Findings:
    """What an instrument has to say of its result. The log keeps it all."""

    lines: tuple[str, ...] = ()  # of the summary, each with a label of 12 characters
    warnings: tuple[str, ...] = ()  # each doubt about the result, with its likely cause and the flag to try
    attributes: Mapping[str, Any] = field(default_factory=dict)  # numbers and texts, by their names in the log
    datasets: Mapping[str, Array] = field(default_factory=dict)

    def for_the_log(self) -> dict[str, Any]:
        told = {"summary": "\n".join(self.lines), "warnings": "\n".join(self.warnings)}
        return {**self.attributes, **(told if self.lines or self.warnings else {})}

    @classmethod
    def logged(cls, attributes: Mapping[str, Any]) -> "Findings":
        return cls(
            tuple(attributes.get("summary", "").splitlines()), tuple(attributes.get("warnings", "").splitlines())
        )


@dataclass(frozen=True)
class Outcome:
    result: Result
    delays: dict[str, Array] | None = None
    """None if this call ran nothing."""
    remarks: tuple[str, ...] = ()
    epsilon: float | None = None
    first: float = math.nan
    """F at the first point that was evaluated."""
    path: tuple[tuple[float, float], ...] = ()
    """Each β that was tried, with its held-out loss."""
    findings: Findings = Findings()
    centrals: int = 1

    @classmethod
    def finished_already(cls, result: Result, writer: Writer) -> "Outcome":
        remark = f"{writer.options.log} has finished already: nothing to do."
        return cls(result, remarks=(remark,), findings=Findings.logged(writer.previous))

    @classmethod
    def before_the_start(cls, columns: int = 0) -> "Outcome":
        nothing = Result(np.zeros(columns), math.nan, None, None, "interrupted", 0, 0.0)
        return cls(nothing, remarks=("Interrupted while reading the problem. The log is as it was.",))
