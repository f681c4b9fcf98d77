"""A safe way for a command to write its file."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from mpibreg.formats.drafts import replacing
from mpibreg.formats.outputs import check_output, writing
from mpibreg.options import Output
from mpibreg.runlog.reader import Run


@contextmanager
def output_file(options: Output, inputs: list[str]) -> Iterator[IO[bytes]]:
    path = Path(options.output)
    check_output(path, inputs, options.overwrite)
    with writing(path), replacing(path.resolve()) as stream:
        yield stream


def read_by(run: Run) -> list[str]:
    """The log, and the files that its run read. Its start is left out, since a better solution may replace that."""
    logged = run.attrs.get("inputs") or {}
    return [str(run.path), *(spec for role, spec in logged.items() if role != "x0" and isinstance(spec, str))]
