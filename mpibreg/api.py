"""Solve from Python."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from mpibreg import memory
from mpibreg.arrays import Array
from mpibreg.deconvolution.job import StackJob, Task
from mpibreg.deconvolution.picture import Picture
from mpibreg.deconvolution.psf import GAUSSIAN
from mpibreg.engine.central.resume import as_it_was
from mpibreg.engine.job import Job, run_here
from mpibreg.engine.outcome import SOLVED, Observer, Result
from mpibreg.errors import InputError, RunError
from mpibreg.options import AUTO
from mpibreg.problems.problem import read_support
from mpibreg.problems.sources import from_arrays, held, held_measurements
from mpibreg.settings import Settings, imaging_of
from mpibreg.tomography.job import RECONSTRUCT_DEFAULTS, volume_job
from mpibreg.tomography.scan import FILES, Scanning, scan_of_arrays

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
    weights: Any = None,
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
    weights : array, optional
        Goes with `b`. The loss "least-squares" becomes ½ Σ w (z − b)².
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
    kept = as_it_was(options) if comm is None or comm.rank == 0 else None
    kept = kept if comm is None else comm.bcast(kept)  # the log may be on a disk that only rank 0 sees
    options = options | {name: value for name, value in (kept or {}).items() if options.get(name) is None}

    def make_job() -> Job:
        settings = Settings.of(options, None if support is None else read_support(held("support", support)))
        if comm is not None and comm.size > 1 and comm.rank == 0 and not (A is None and b is None):
            raise InputError("Rank 0 is the central machine and holds no rows: it passes None for A and b.")
        return Job(
            settings,
            lambda: from_arrays(
                A, b, background, mask, weights, loss=settings.objective.loss, storage=settings.cluster.storage
            ),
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
    weights: Any = None,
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
    background, x0, mask, support, weights, verbose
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
    picture = Picture(held_measurements(image, background, mask, weights, "image"), kernel, *imaging_of(options))
    job = Task(
        picture,
        options,
        *(None if array is None else held(name, array) for name, array in (("support", support), ("x0", x0))),
    ).job()
    sharp = np.zeros(picture.data.shape, np.float32 if picture.data.dtype == np.float32 else float)
    job = replace(job, observer=_observer(job.settings, None, verbose))
    result = _run(lambda: replace(job, sink=sharp), None)
    if not isinstance(job, StackJob):
        sharp.ravel()[:] = result.x
    _warn_unless_solved(result)
    return sharp


def reconstruct(sinogram: Any, angles: Any, *, verbose: bool = False, **options: Any) -> Array:
    """Turn a parallel-beam scan into a volume. The rotation axis and the smoothness are found from the data.

    Parameters
    ----------
    sinogram : array
        Line integrals, as (view, slice, bin) or (view, bin). With `flat`, the counts behind the object. With
        loss="poisson", the counts of an emission scan. NaN and masked entries are left out.
    angles : array or str
        In degrees, one for each view; or "FIRST:LAST" with the last left out.
    **options
        The options of `mpibreg reconstruct` with underscores, such as `center`, `slices` and `smooth`. `flat`,
        `dark`, `mask`, `weights`, `background`, `support` and `x0` are arrays.

    Returns
    -------
    ndarray
        (slice, row, column), or (row, column) for (view, bin), with the axis in the middle and turned as
        `skimage.transform.iradon` has it. Its values are attenuation for each pixel's length.

    Raises
    ------
    InputError, RunError, KeyboardInterrupt
        As `solve` does. If a limit ends the run, there is a warning.
    """
    options = RECONSTRUCT_DEFAULTS | {name: value for name, value in options.items() if value is not None}
    arrays = {role: options.pop(role) for role in FILES if role in options}
    scan = scan_of_arrays(sinogram, angles, arrays, Scanning.out_of(options), imaging_of(options)[1])
    job = volume_job(scan, options)
    volume = np.zeros(scan.shape, job.volume.precision)
    _warn_unless_solved(_run(lambda: replace(job, sink=volume, observer=_observer(job.settings, None, verbose)), None))
    return volume[0] if scan.is_flat else volume


def _warn_unless_solved(result: Result) -> None:
    if result.status not in SOLVED:
        _warn(f"The run's status is {result.status}, so this is only the best image so far.")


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

            result = run_on(comm, make_job)
    except MemoryError as error:
        raise RunError(memory.exhausted(error)) from error
    if result.status == "interrupted":
        raise KeyboardInterrupt
    return result
