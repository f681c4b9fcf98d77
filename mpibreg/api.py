"""Solve from Python."""

import warnings
from collections.abc import Callable
from typing import Any

from mpibreg.engine.job import Job, run_here
from mpibreg.engine.outcome import Observer, Result
from mpibreg.engine.signals import Alarm
from mpibreg.errors import InputError, RunError
from mpibreg.inputs import memory
from mpibreg.inputs.problem import read_support
from mpibreg.inputs.sources import from_arrays, held
from mpibreg.settings import Settings


def solve(
    A: Any,
    b: Any,
    *,
    background: Any = None,
    x0: Any = None,
    mask: Any = None,
    support: Any = None,
    comm: Any = None,
    callback: Callable[[Result], object] | None = None,
    verbose: bool = False,
    **options: Any,
) -> Result:
    """Minimise loss(Ax + background, b) + l1·‖x‖₁ + a smoothness penalty.

    Parameters
    ----------
    A : array, SciPy sparse matrix, or anything with `shape`, `matvec` and `rmatvec`
        With `comm`, this worker's rows. Rank 0 passes None, unless it is the only rank.
    b : array
        One entry for each row of `A`. An image is flattened line by line.
    background : array or float, optional
        Goes with `b`.
    x0 : array, optional
        The starting point. With `comm`, rank 0's counts.
    mask : array or "nan", optional
        Goes with `b`, and is true at the measurements to leave out. The masks of NumPy's masked arrays count too.
    support : array, optional
        True where x may be other than 0. With `comm`, every rank passes it.
    comm : mpi4py intracommunicator, optional
        Every rank of it must call, with the same options. Without it, no MPI is loaded.
    callback : callable, optional
        Gets the `Result` so far after each evaluation of F, on rank 0. A true answer ends the
        run with status "limit".
    verbose : bool
        Print progress and a summary on rank 0.
    **options
        The command line's options with underscores, such as `loss`, `l1`, `shape`, `smooth`,
        `algorithm`, `tol` and `max_time`. `log` names the run log; by default none is written.
        `loss` and `geometry` also take a `Loss` and a `Geometry` of your own.

    Returns
    -------
    Result
        The same on every rank.

    Raises
    ------
    InputError
        On every rank, for bad input on any.
    RunError
        On every rank, if a worker fails or the log cannot be written.
    KeyboardInterrupt
        On every rank after Ctrl-C, once the log has its checkpoint.
    """

    def make_job() -> Job:
        settings = Settings.of(options, None if support is None else read_support(held("support", support)))
        if comm is not None and comm.size > 1 and comm.rank == 0 and not (A is None and b is None):
            raise InputError("Rank 0 is the central machine and holds no rows: it passes None for A and b.")
        observer = Observer(evaluated=callback, warn=lambda text: warnings.warn(text, stacklevel=2))
        if verbose:
            from mpibreg.report.progress import Reporter

            observer = Reporter(settings, "lines").observer(callback)
        return Job(
            settings,
            lambda: from_arrays(A, b, background, mask, settings.objective.loss, settings.cluster.storage),
            start=None if x0 is None else held("x0", x0),
            observer=observer,
        )

    try:
        if comm is None:
            result = run_here(make_job())
        else:
            from mpibreg.engine.mpi_job import run_on

            result = run_on(comm, make_job, Alarm())
    except MemoryError as error:
        raise RunError(memory.exhausted(error)) from error
    if result.status == "interrupted":
        raise KeyboardInterrupt
    return result
