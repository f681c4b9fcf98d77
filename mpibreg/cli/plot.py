"""mpibreg plot"""

import argparse
from contextlib import ExitStack
from pathlib import Path

from mpibreg.cli.common import output_file
from mpibreg.errors import InputError, optional
from mpibreg.report.terminal import one_line, say
from mpibreg.runlog.reader import open_run

_FORMATS = ("png", "pdf", "svg", "jpg")


def run(arguments: argparse.Namespace) -> int:
    kind = Path(arguments.output).suffix.lower().removeprefix(".")
    if kind not in _FORMATS:
        raise InputError(f"{arguments.output}: a figure can be written as .{', .'.join(_FORMATS)}.")
    optional("matplotlib", "plot", "plot")
    from mpibreg.report.plots import draw

    with ExitStack() as stack:
        runs = [stack.enter_context(open_run(path)) for path in arguments.runs]
        with output_file(arguments, arguments.runs) as stream:
            draw(runs, arguments.only).savefig(stream, format=kind, dpi=110)
    say(f"Wrote {one_line(arguments.output)}")
    return 0
