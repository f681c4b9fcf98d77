"""The options of `reconstruct`."""

from typing import Any

from mpibreg.option import UNRECORDED, Command, Option, Options, Spelled, source, switch
from mpibreg.options import Output, SolverOptions, Terminal, defining
from mpibreg.values import AUTO, count, from_zero, span


class Scanning(Options):
    title = "the scan"
    flat: Option[Any] = source("flat fields, or their level; without, the scan is line integrals")
    dark: Option[Any] = source("dark fields, or their level")
    center: Option[float | None] = defining(
        None, from_zero, "the rotation axis, counted from 0 (default: found)", "BIN", in_older_logs=UNRECORDED
    )
    slices: Spelled[tuple[int | None, int | None]] = Spelled(
        (None, None), span, "only these, with the last left out", "FIRST:LAST"
    )
    keep_rings: Option[bool] = switch("leave the detector's stripes in", changes_problem=True, in_older_logs=UNRECORDED)
    slab: Option[int | None] = Option(None, count, "the most slices that a rank holds (default: 4 to 32)", "N")


class ReconstructOptions(Scanning, SolverOptions):
    loss: Option[Any] = SolverOptions.loss.but(default="least-squares", help="or poisson, for emission")
    smooth: Option[float | str] = SolverOptions.smooth.but(default=AUTO)
    algorithm: Option[str] = SolverOptions.algorithm.but(default="fast")
    # F is mostly the noise's own. At this --tol it ends about 1e-3 above its minimum, and the error is level there.
    tol: Option[float] = SolverOptions.tol.but(default=0.1)


class ScanFiles(Options):
    data: Option[Any] = source("Data Exchange, NXtomo, an array, or a folder or pattern of TIFFs").but(metavar="SCAN")
    angles: Option[Any] = source("or FIRST:LAST in degrees, the last left out (default: the file's)")


COMMAND = Command(
    "mpibreg.tomography.command",
    "turn a parallel-beam scan into a volume, with nothing to tune",
    "SCAN -o FILE",
    (
        "mpibreg reconstruct scan.h5 -o volume.tif",
        "mpibreg reconstruct 'view_*.tif' --flat flats.tif --angles 0:180 --slices 500:508 -o look.tif",
    ),
    (ScanFiles, ReconstructOptions, Output, Terminal),
    positional=("data",),
    everyday=("output", "slices", "angles", "flat", "dark", "center", "smooth", "resume", "overwrite"),
    unlisted=("algorithm", "geometry", "shape", "step", "grace", "balance", "drop_stalled", "log_every"),
)
