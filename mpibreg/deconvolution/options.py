"""The options of `deblur`, which `solve` takes too when it is given a PSF."""

import math
from typing import Any

from mpibreg.errors import InputError
from mpibreg.option import Command, Given, Option, Options, source, switch
from mpibreg.options import Output, SolverOptions, Terminal, defining
from mpibreg.values import AUTO, Refused, count, from_zero, number, one_of, positive

ALL_SPACE = "space"
"""The value of --axes that takes every axis for space, whatever the file says."""
AS_RELEASED = {"border": "zero", "axes": ALL_SPACE}
"""What a PSF meant in version 0.1, and still means in the files of that version."""


def _letters(value: Any) -> str:
    axes = str(value).upper().replace("S", "C")
    if value != ALL_SPACE and (
        len(set(axes)) < len(axes) or not set(axes) <= set("TCZYX") or not set(axes) - set("TC")
    ):
        raise Refused("takes a letter for each axis out of T, C, Z, Y and X, such as CZYX")
    return value if value == ALL_SPACE else axes


class Psf(Options):
    title = "images"
    psf: Option[Any] = source("a point-spread function, or gaussian:FWHM in pixels")


class Imaging(Options):
    title = "images"
    border: Option[str] = defining(
        "open", one_of("open", "zero"), "zero if no light comes from outside the frame", "KIND", in_older_logs="zero"
    )
    axes: Option[str | None] = defining(None, _letters, "such as CZYX (default: the file's)", in_older_logs=ALL_SPACE)
    offset: Option[float] = defining(0.0, from_zero, "counts are (value - offset) / gain")
    gain: Option[float] = defining(1.0, positive, "values for each count")
    saturation: Option[float] = defining(math.inf, number(infinite=True), "values from this up are left out", "VALUE")
    pedestal: Option[float | str] = defining(
        0.0, number(zero=True, auto=True), "take this, or auto, off the PSF", "LEVEL"
    )
    tile: Option[int | None] = defining(None, count, "solve in tiles (default: only huge frames)", "PIXELS")


def _finite(value: Any) -> float:
    try:
        if math.isfinite(found := float(value)):
            return found
    except (TypeError, ValueError):
        pass
    raise Refused("must be a finite number")


def _scale(value: Any) -> float:
    if not 0.25 <= (found := _finite(value)) <= 4:
        raise Refused("must be from 0.25 to 4")
    return found


class Restoring(Options):
    """For the Hessian penalty. A number that is not given is found from the image, and is in the result's units."""

    title = "images, with --penalty hessian"
    points: Option[bool] = switch("the scene is point sources on a smooth sky", changes_problem=True)
    keep_outliers: Option[bool] = switch("leave hot pixels, cosmic rays and blank edges in", changes_problem=True)
    read_noise: Option[float | None] = defining(None, from_zero, "its standard deviation, in counts", "SIGMA")
    photon: Option[float | None] = defining(None, positive, "the variance that each count adds", "SIZE")
    dark: Option[float | None] = defining(None, _finite, "the counts of a pixel that gets no light", "LEVEL")
    floor: Option[float | None] = defining(None, _finite, "the least that the scene can be", "LEVEL")
    psf_scale: Option[float | None] = defining(None, _scale, "stretch the PSF by this; 1 trusts it", "FACTOR")


class ImageOptions(Imaging, Restoring, SolverOptions):
    """Those of `solve` with a PSF."""


def refuse_for_a_matrix(given: Given) -> None:
    for group in (Imaging, Restoring):
        for name, value in group.among(given).given.items():
            if value != (option := group.declared()[name]).default:
                raise InputError(f"{option.flag} is for an image, so it needs --psf.")


class DeblurOptions(ImageOptions):
    smooth: Option[float | str] = SolverOptions.smooth.but(default=AUTO)
    # The proof is cautious: at this gap the true error in F is near 1e-5, and the image no longer changes.
    tol: Option[float] = SolverOptions.tol.but(default=1e-2)


class _Image(Options):
    data: Option[Any] = source("an image, a volume or a stack of them").but(metavar="IMAGE")


COMMAND = Command(
    "mpibreg.deconvolution.command",
    "sharpen an image or a stack, with nothing to tune",
    "IMAGE PSF -o FILE",
    ("mpibreg deblur image.tif psf.tif -o sharp.tif", "mpibreg deblur stars.fits gaussian:3.2 -o sharp.fits"),
    (_Image, Psf, DeblurOptions, Output, Terminal),
    positional=("data", "psf?"),
    everyday=("output", "axes", "offset", "gain", "saturation", "points", "smooth", "resume", "overwrite"),
    unlisted=("psf", "shape"),
)
