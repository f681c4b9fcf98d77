"""mpibreg export"""

import argparse
import io
import math
from pathlib import Path

from mpibreg.cli.common import output_file
from mpibreg.errors import InputError
from mpibreg.report.export import writer_for
from mpibreg.report.terminal import one_line, say, warn
from mpibreg.runlog.reader import open_run


def run(arguments: argparse.Namespace) -> int:
    with open_run(arguments.run) as log:
        x, shape, status = log.solution, arguments.shape or log.shape, log.status
    if shape and (math.prod(shape) != x.size or len(shape) > 3):
        raise InputError(f"--shape needs 1 to 3 sizes whose product is {x.size:,}, the length of the solution.")
    x = x.reshape(shape or -1)
    # Through memory, because NumPy and Pillow write past a file object and would miss a full disk's error.
    content = io.BytesIO()
    writer_for(Path(arguments.output), x)(content, x)
    with output_file(arguments, [arguments.run]) as stream:
        stream.write(content.getbuffer())
    if status not in ("converged", "settled"):
        warn(f"warning: the run's status is {status}, so this is only the best point so far.")
    say(f"Wrote {one_line(arguments.output)}")
    return 0
