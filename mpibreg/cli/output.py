"""A safe way for a command to write its file."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from mpibreg.errors import InputError
from mpibreg.formats.files import locate
from mpibreg.options import Output
from mpibreg.runlog.atomic import replacing


def check_not_an_input(output: str, inputs: list[str]) -> None:
    for spec in inputs:
        if os.path.exists(output) and os.path.samefile(_file_of(spec), output):
            raise InputError(f"{output} is also an input. Give -o another name.")


def _file_of(spec: str) -> str | Path:
    """A folder or a pattern names no single file."""
    return os.devnull if os.path.isdir(spec) or (not os.path.exists(spec) and "*" in spec) else locate(spec)[0]


@contextmanager
def output_file(options: Output, inputs: list[str]) -> Iterator[IO[bytes]]:
    path = Path(options.output)
    check_not_an_input(options.output, inputs)
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is not a regular file. Give -o a file name.")
    if path.exists() and not options.overwrite:
        raise InputError(f"{path} already exists. Use --overwrite to replace it.")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path.resolve()) as stream:
            yield stream
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror or error}.") from error
