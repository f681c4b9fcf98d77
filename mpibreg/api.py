"""Solve from Python."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from mpibreg.arrays import Array
from mpibreg.engine.job import Job, run_here
from mpibreg.engine.outcome import SOLVED, Observer, Result
from mpibreg.engine.picture_job import StackJob, Task
from mpibreg.engine.signals import Alarm
from mpibreg.errors import InputError, RunError
from mpibreg.imaging.psf import GAUSSIAN
from mpibreg.inputs import memory
from mpibreg.inputs.picture import Picture
from mpibreg.inputs.problem import read_support
from mpibreg.inputs.sources import from_arrays, held, held_measurements
from mpibreg.options import AUTO
from mpibreg.runlog.reader import open_run
from mpibreg.settings import Settings, imaging_of

# The proof is cautious: at this gap the true error in F is near 1e-5, and the image no longer changes.
DEBLUR_DEFAULTS: dict[str, Any] = {"smooth": AUTO, "tol": 1e-2}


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
        return Job(
            settings,
            lambda: from_arrays(A, b, background, mask, settings.objective.loss, settings.cluster.storage),
            start=None if x0 is None else held("x0", x0),
            observer=_observer(settings, callback, verbose),
        )

    return _run(make_job, comm)


def deblur(
    image: Any,
    psf: Any,
    *,
    background: Any = None,
    x0: Any = None,
    mask: Any = None,
    support: Any = None,
    verbose: bool = False,
    **options: Any,
) -> Array:
    """Sharpen an image of counts, a volume or a stack of them. The smoothness is chosen from the data.

    Parameters
    ----------
    image : array
        Its NaN and masked pixels are left out. Give `axes`, such as "CYX", if it has channels or times.
    psf : array or str
        The point-spread function, one for each channel if it has that axis too, or "gaussian:FWHM".
    background, x0, mask, support, verbose
        As for `solve`, in the shape of the image or of one frame.
    **options
        The options of `mpibreg deblur` with underscores, such as `axes`, `offset`, `gain` and `smooth`.

    Returns
    -------
    ndarray
        Counts, in the image's shape. They are in single precision if the image is.

    Raises
    ------
    InputError, RunError, KeyboardInterrupt
        As `solve` does. If a limit ends the run, there is a warning.
    """
    options = DEBLUR_DEFAULTS | {name: value for name, value in options.items() if value is not None}
    kernel = psf if isinstance(psf, str) and psf.startswith(GAUSSIAN) else held("psf", psf)
    picture = Picture(held_measurements(image, background, mask, "image"), kernel, *imaging_of(options))
    job = Task(
        picture,
        options,
        *(None if array is None else held(name, array) for name, array in (("support", support), ("x0", x0))),
    ).job()
    sharp = np.zeros(picture.data.shape, np.float32 if picture.data.dtype == np.float32 else float)
    job = replace(job, observer=_observer(job.settings, None, verbose))
    result = _run(lambda: replace(job, sink=sharp) if isinstance(job, StackJob) else job, None)
    if not isinstance(job, StackJob):
        sharp.ravel()[:] = result.x
    elif job.settings.logging.resume:  # some pieces may be from an earlier call
        with open_run(str(job.settings.logging.log)) as run:
            sharp.ravel()[:] = run.solution
    if result.status not in SOLVED:
        _warn(f"The run's status is {result.status}, so this is only the best image so far.")
    return sharp


def _warn(text: str) -> None:
    warnings.warn(text, stacklevel=2)


def _observer(settings: Settings, callback: Callable[[Result], object] | None, verbose: bool) -> Observer:
    if not verbose:
        return Observer(evaluated=callback, warn=_warn)
    from mpibreg.report.progress import Reporter

    return Reporter(settings, "lines").observer(callback)


def _run(make_job: Callable[[], Job], comm: Any) -> Result:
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
