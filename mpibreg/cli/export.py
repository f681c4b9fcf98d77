"""mpibreg export"""

import argparse
from pathlib import Path

from mpibreg.cli.common import output_file
from mpibreg.engine.outcome import SOLVED
from mpibreg.report.export import writer_for
from mpibreg.report.solution import Solution
from mpibreg.report.terminal import one_line, say, warn
from mpibreg.runlog.reader import open_run


def run(arguments: argparse.Namespace) -> int:
    write(arguments, arguments.run, arguments.shape)
    return 0


def write(arguments: argparse.Namespace, path: str, shape: tuple[int, ...] | None) -> None:
    with open_run(path) as log:
        solution = Solution(log, shape)
        write_as = writer_for(Path(arguments.output), len(solution.shape))
        with output_file(arguments, [path]) as stream:
            write_as(stream, solution)
        if log.status not in SOLVED:
            warn(f"warning: the run's status is {log.status}, so this is only the best point so far.")
    if not getattr(arguments, "quiet", False):
        say(f"Wrote {one_line(arguments.output)}")
