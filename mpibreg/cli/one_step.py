"""What `deblur` and `reconstruct` share: a solve whose log goes beside its result, and then the export."""

import argparse
from pathlib import Path

from mpibreg.cli import solve
from mpibreg.errors import InputError


def run(arguments: argparse.Namespace, make_job: solve.MakeJob) -> int:
    output = Path(arguments.output)
    arguments.log = arguments.log or str(output.with_name(f"{output.stem}.log.h5"))

    def export() -> None:
        from mpibreg.cli.export import write

        arguments.overwrite = arguments.overwrite or arguments.resume
        write(arguments, arguments.log, None)

    return solve.run(arguments, make_job, export)


def check_outputs(arguments: argparse.Namespace, inputs: list[str]) -> None:
    """Refuse now what would be refused after the work."""
    from mpibreg.cli.common import check_not_an_input
    from mpibreg.report.export import writer_for

    writer_for(Path(arguments.output), dimensions=2)
    for output in (arguments.output, arguments.log):
        check_not_an_input(output, inputs)
    if Path(arguments.output).resolve() == Path(arguments.log).resolve():
        raise InputError(f"{arguments.output} cannot be both the result and the log.")
    if Path(arguments.output).exists() and not (arguments.overwrite or arguments.resume):
        raise InputError(f"{arguments.output} already exists. Use --overwrite to replace it.")
