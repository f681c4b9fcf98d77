"""mpibreg deblur"""

import argparse
from pathlib import Path

from mpibreg.cli import launcher, solve
from mpibreg.errors import InputError


def run(arguments: argparse.Namespace) -> int:
    output = Path(arguments.output)
    arguments.log = arguments.log or str(output.with_name(f"{output.stem}.log.h5"))
    code = solve.run(arguments, _defaults)
    if code == 0 and (launcher.rank_and_size() or (0,))[0] == 0:
        from mpibreg.cli import export

        arguments.overwrite = arguments.overwrite or arguments.resume
        export.write(arguments, arguments.log, None)
    return code


def _defaults(arguments: argparse.Namespace) -> None:
    """Fill in what no flag and no config gave, and refuse an output now that would be refused after the work."""
    from mpibreg.api import DEBLUR_DEFAULTS
    from mpibreg.cli.common import check_not_an_input, problem_of
    from mpibreg.report.export import writer_for

    arguments.psf = arguments.psf or getattr(arguments, "psf_flag", None)
    if not arguments.psf:
        raise InputError("deblur needs a PSF: a file, or gaussian:FWHM with the width in pixels.")
    for name, value in DEBLUR_DEFAULTS.items():
        if getattr(arguments, name) is None:
            setattr(arguments, name, value)
    writer_for(Path(arguments.output), dimensions=2)
    check_not_an_input(arguments.output, list(problem_of(arguments).files().values()))
    if Path(arguments.output).exists() and not (arguments.overwrite or arguments.resume):
        raise InputError(f"{arguments.output} already exists. Use --overwrite to replace it.")
