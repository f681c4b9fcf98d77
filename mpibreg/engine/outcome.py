"""What a run tells its caller, while it goes and when it ends."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from mpibreg.arrays import Array, Vector

SOLVED = ("converged", "settled")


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

    @classmethod
    def before_the_start(cls, columns: int = 0) -> "Outcome":
        nothing = Result(np.zeros(columns), math.nan, None, None, "interrupted", 0, 0.0)
        return cls(nothing, remarks=("Interrupted while reading the problem. The log is as it was.",))
