"""mpibreg convert"""

import argparse

from mpibreg.cli.common import options_of, output_file, problem_of
from mpibreg.deconvolution.job import Task
from mpibreg.deconvolution.picture import Picture
from mpibreg.errors import InputError
from mpibreg.problems.problem_writer import write_problem
from mpibreg.problems.sources import MatrixSource
from mpibreg.report.terminal import one_line, say, warn
from mpibreg.settings import Settings


def run(arguments: argparse.Namespace) -> int:
    problem = problem_of(arguments)
    if problem.built_in:
        raise InputError("convert needs --data, with --matrix or --psf.")
    options = options_of(arguments, problem)
    source: Picture | MatrixSource
    with output_file(arguments, list(problem.files().values())) as stream:
        if problem.is_picture:
            source = problem.picture(options)
            Task(source, options, problem.opener("support")).job()  # checks the options
            rows = columns = source.data.entries
        else:
            settings = Settings.of(options, problem.read_support())
            # With no loss named, negative entries may be fine: solve checks them against its own.
            source = problem.open(settings.objective.loss if "loss" in options else None, settings.cluster.storage)
            settings.check_sizes(source.columns, workers=1)
            rows, columns = source.b.size, source.columns
        if isinstance(source, Picture) and "loss" not in options:
            source.loss = None
        write_problem(stream, source, options, support=problem.read_support())
    for note in dict.fromkeys(problem.notes() + source.notes):
        warn(note)
    say(f"Wrote {one_line(arguments.output)}: {rows:,} rows, {columns:,} columns")
    return 0
