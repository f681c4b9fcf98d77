"""What the command line asks of `deblur`."""

from mpibreg.deconvolution.job import Deblurring
from mpibreg.deconvolution.options import DeblurOptions
from mpibreg.deconvolution.problem import ImageProblem
from mpibreg.engine.central.resume import as_it_began
from mpibreg.engine.job import Job
from mpibreg.errors import InputError
from mpibreg.option import Given
from mpibreg.report.comparison import Comparison
from mpibreg.runlog.reader import Run, dataset


def files(given: Given) -> dict[str, str]:
    return ImageProblem.among(given).files()


def inputs(given: Given) -> dict[str, str | None]:
    return vars(ImageProblem.among(given).absolute())


def make_job(given: Given, workers: int) -> Job:
    if "psf" not in given:
        raise InputError("deblur needs a PSF: a file, or gaussian:FWHM with the width in pixels.")
    problem, options = ImageProblem.among(given), as_it_began(DeblurOptions.among(given))
    return Deblurring(problem.picture(options), options, problem.opener("support"), problem.opener("x0")).job()


def compare(run: Run) -> Comparison | None:
    if not dataset(run, "preview/psf"):
        return None
    from mpibreg.deconvolution.comparison import of_preview

    return of_preview(run)
