"""mpibreg convert"""

import argparse

from mpibreg.cli.common import options_of, output_file, problem_of
from mpibreg.errors import InputError
from mpibreg.inputs.problem_writer import write_problem
from mpibreg.report.terminal import one_line, say, warn
from mpibreg.settings import Settings


def run(arguments: argparse.Namespace) -> int:
    problem = problem_of(arguments)
    if problem.built_in:
        raise InputError("convert needs --data, with --matrix or --psf.")
    options = options_of(arguments, problem)
    settings = Settings.of(options, problem.read_support())
    with output_file(arguments, list(problem.files().values())) as stream:
        # With no loss named, negative entries may be fine: solve checks them against its own.
        source = problem.open(settings.objective.loss if "loss" in options else None, settings.cluster.storage)
        settings.check_sizes(source.columns, workers=1)
        write_problem(stream, source, options, support=settings.objective.support)
    for note in dict.fromkeys(problem.notes() + source.notes):
        warn(note)
    say(f"Wrote {one_line(arguments.output)}: {source.b.size:,} rows, {source.columns:,} columns")
    return 0
