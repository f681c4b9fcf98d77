"""mpibreg deblur"""

import argparse
from typing import TYPE_CHECKING

from mpibreg.cli import one_step
from mpibreg.engine.signals import StopRequest
from mpibreg.errors import InputError

if TYPE_CHECKING:
    from mpibreg.engine.job import Job


def run(arguments: argparse.Namespace) -> int:
    return one_step.run(arguments, _job)


def _job(arguments: argparse.Namespace, workers: int, stop: StopRequest, central: bool) -> "Job":
    from mpibreg.api import DEBLUR_DEFAULTS
    from mpibreg.cli.common import problem_of
    from mpibreg.cli.jobs import make_job

    arguments.psf = arguments.psf or getattr(arguments, "psf_flag", None)
    if not arguments.psf:
        raise InputError("deblur needs a PSF: a file, or gaussian:FWHM with the width in pixels.")
    for name, value in DEBLUR_DEFAULTS.items():
        if getattr(arguments, name) is None:
            setattr(arguments, name, value)
    one_step.check_outputs(arguments, list(problem_of(arguments).files().values()))
    return make_job(arguments, workers, stop, central)
