"""mpibreg generate"""

import argparse

from mpibreg.cli.common import output_file
from mpibreg.errors import InputError
from mpibreg.inputs.examples import EXAMPLES
from mpibreg.inputs.problem_writer import write_problem
from mpibreg.inputs.sources import BlurSource, MatrixSource, held, held_measurements
from mpibreg.report.terminal import one_line, say


def run(arguments: argparse.Namespace) -> int:
    if arguments.seed < 0:
        raise InputError("--seed must not be negative.")
    given = {name: value for name in ("size", "rows", "seed") if (value := getattr(arguments, name))}
    with output_file(arguments, []) as stream:
        example = EXAMPLES[arguments.example](**given)
        data = held_measurements(example.b, example.background)
        source = (
            BlurSource(held("psf", example.psf), data, None)
            if example.A is None
            else MatrixSource(held("A", example.A), data, None)
        )
        write_problem(stream, source, example.options, truth=example.truth)
    say(f"Wrote {one_line(arguments.output)}: {source.b.size:,} rows, {source.columns:,} columns")
    return 0
