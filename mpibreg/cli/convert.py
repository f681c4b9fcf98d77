"""mpibreg convert"""

from functools import partial

from mpibreg.cli.jobs import job_of
from mpibreg.cli.output import output_file
from mpibreg.deconvolution.options import ImageOptions
from mpibreg.deconvolution.problem import ImageProblem, write_picture
from mpibreg.errors import InputError
from mpibreg.option import Given
from mpibreg.options import Output
from mpibreg.problems.problem_writer import write_matrix, write_problem
from mpibreg.report.terminal import one_line, say, warn


def run(flags: Given) -> int:
    problem = ImageProblem.among(flags)
    if problem.built_in:
        raise InputError("convert needs --data, with --matrix or --psf.")
    given = problem.options(flags)
    stored = {name: given[name] for name in problem.stored_options if name in given}
    with output_file(Output.among(flags), list(problem.files().values())) as stream:
        settings = job_of(problem, given).settings
        # With no loss named, negative entries may be fine: solve checks them against its own.
        loss = settings.objective.loss if "loss" in given else None
        if problem.is_picture:
            picture = problem.picture(ImageOptions.among(given))
            picture.loss, notes, size = loss, picture.notes, (picture.data.entries,) * 2
            write = partial(write_picture, picture)
        else:
            source = problem.open(loss, settings.options.storage)
            settings.check_sizes(source.columns, workers=1)
            notes, size, write = source.notes, (source.b.size, source.columns), partial(write_matrix, source)
        write_problem(stream, write, stored, support=problem.read_support())
    for note in dict.fromkeys(problem.notes() + notes):
        warn(note)
    say(f"Wrote {one_line(flags['output'])}: {size[0]:,} rows, {size[1]:,} columns")
    return 0
