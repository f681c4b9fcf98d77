"""mpibreg generate"""

import argparse

from mpibreg.cli.common import output_file
from mpibreg.deconvolution.picture import Picture
from mpibreg.errors import InputError
from mpibreg.problems.examples import EXAMPLES
from mpibreg.problems.problem_writer import write_problem
from mpibreg.problems.sources import MatrixSource, held, held_measurements
from mpibreg.report.terminal import one_line, say
from mpibreg.settings import Imaging
from mpibreg.tomography.ellipsoids import write_scan


def run(arguments: argparse.Namespace) -> int:
    if arguments.seed < 0:
        raise InputError("--seed must not be negative.")
    given = {name: value for name in ("size", "rows", "seed") if (value := getattr(arguments, name))}
    if arguments.example == "scan":
        with output_file(arguments, []) as stream:
            shape = write_scan(stream, **given, **({"slices": arguments.slices} if arguments.slices else {}))
        say(f"Wrote {one_line(arguments.output)}: {shape[0]:,} views of {shape[1]:,} slices and {shape[2]:,} bins")
        return 0
    if arguments.slices:
        raise InputError("--slices is for the example scan.")
    with output_file(arguments, []) as stream:
        example = EXAMPLES[arguments.example](**given)
        data = held_measurements(example.b, example.background)
        source: Picture | MatrixSource = (
            Picture(data, held("psf", example.psf), Imaging(border="zero"), None)
            if example.A is None
            else MatrixSource(held("A", example.A), data, None)
        )
        write_problem(stream, source, example.options, truth=example.truth)
    say(f"Wrote {one_line(arguments.output)}: {example.b.size:,} rows, {example.truth.size:,} columns")
    return 0
