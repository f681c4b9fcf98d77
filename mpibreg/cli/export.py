"""mpibreg export"""

from pathlib import Path

from mpibreg.cli.output import output_file
from mpibreg.engine.outcome import SOLVED
from mpibreg.option import Given
from mpibreg.options import Output
from mpibreg.report.export import writer_for
from mpibreg.report.solution import Solution
from mpibreg.report.terminal import one_line, say, warn
from mpibreg.runlog.reader import open_run


def run(given: Given) -> int:
    write(Output.among(given), given["run"], given.get("shape"))
    return 0


def write(options: Output, path: str, shape: tuple[int, ...] | None, quiet: bool = False) -> None:
    with open_run(path) as log:
        solution = Solution(log, shape)
        write_as = writer_for(Path(options.output), len(solution.shape))
        with output_file(options, [path]) as stream:
            write_as(stream, solution)
        if log.status not in SOLVED:
            warn(f"warning: the run's status is {log.status}, so this is only the best point so far.")
    if not quiet:
        say(f"Wrote {one_line(options.output)}: {solution}")
