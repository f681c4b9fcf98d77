"""Which penalty a run on an image gets, and which options go with it."""

import contextlib
import os

from mpibreg.deconvolution.options import ImageOptions, Restoring
from mpibreg.deconvolution.picture import Picture
from mpibreg.errors import InputError
from mpibreg.runlog.reader import open_run
from mpibreg.values import AUTO

HESSIAN = "hessian"
_OF_THE_OTHERS = ("l1", "edge", "gamma", "epsilon", "geometry", "step", "weights")


def with_its_penalty(options: ImageOptions, picture: Picture) -> ImageOptions:
    """With an automatic β it is the Hessian penalty, unless another option belongs to one of the others."""
    declared = options.declared()

    def named(names: tuple[str, ...]) -> list[str]:
        given = ((declared[name], options.given[name]) for name in names if name in options.given)
        return [option.flag for option, value in given if option.default is None or value != option.default]

    against = named(_OF_THE_OTHERS)
    against += [f"--algorithm {options.algorithm}"] * (options.algorithm not in ("", "fast"))
    against += ["that --loss"] * (options.loss not in ("poisson", "least-squares"))
    against += ["--weights"] * bool(picture.measurements.weights)
    against += ["a PSF with negative entries"] * any(kernel.min() < 0 for kernel in picture.kernels)
    if options.penalty is None and (options.points or (options.smooth == AUTO and not against)):
        options = options.replace(penalty=_penalty_of_the_log(options) or HESSIAN)
    if options.penalty != HESSIAN:
        # The other penalties leave outliers in as it is.
        if flags := named(tuple(name for name in Restoring.declared() if name != "keep_outliers")):
            raise InputError(f"{flags[0]} goes with --penalty hessian.")
    elif against:
        raise InputError(f"--penalty hessian does not go with {against[0]}.")
    elif not options.smooth:
        raise InputError("--penalty hessian and --points need --smooth, which is auto or a number above 0.")
    return options


def _penalty_of_the_log(options: ImageOptions) -> str | None:
    """An automatic β had another default penalty in version 0.2, with which its logs go on."""
    if options.resume and os.path.isfile(options.log or ""):
        with contextlib.suppress(InputError), open_run(str(options.log)) as run:
            return run.attrs["settings"].get("penalty")
    return None
