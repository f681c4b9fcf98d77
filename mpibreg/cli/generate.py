"""mpibreg generate"""

from functools import partial

from mpibreg.cli.commands import Generate
from mpibreg.cli.output import output_file
from mpibreg.deconvolution import problem as images
from mpibreg.errors import InputError
from mpibreg.option import Given
from mpibreg.problems.examples import EXAMPLES
from mpibreg.problems.problem_writer import write_matrix, write_problem
from mpibreg.problems.sources import MatrixSource, held, held_measurements
from mpibreg.report.terminal import one_line, say
from mpibreg.tomography.ellipsoids import write_scan


def run(given: Given) -> int:
    options, sizes = (
        Generate(**given),
        {name: given[name] for name in given.keys() & {"size", "rows", "slices", "seed"}},
    )
    if options.slices and options.example != "scan":
        raise InputError("--slices is for the example scan.")
    with output_file(options, []) as stream:
        if options.example == "scan":
            made = "{:,} views of {:,} slices and {:,} bins".format(*write_scan(stream, **sizes))
        else:
            example = (EXAMPLES | {"deblur": images.example})[options.example](**sizes)
            if options.example == "deblur":
                write = partial(images.write_picture, example.A)
            else:
                data = held_measurements(example.b, example.background)
                write = partial(write_matrix, MatrixSource(held("A", example.A), data, None))
            write_problem(stream, write, example.options, truth=example.truth)
            made = f"{example.b.size:,} rows, {example.truth.size:,} columns"
    say(f"Wrote {one_line(options.output)}: {made}")
    return 0
