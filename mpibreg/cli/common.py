"""What several commands share: from flags to a job, and a safe way to write a file."""

import argparse
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields
from pathlib import Path
from typing import IO, Any

from mpibreg.errors import InputError
from mpibreg.formats.files import locate
from mpibreg.problems.problem import Problem
from mpibreg.runlog.atomic import replacing
from mpibreg.settings import OPTIONS


def problem_of(arguments: argparse.Namespace) -> Problem:
    return Problem(**{part.name: getattr(arguments, part.name, None) for part in fields(Problem)})


def options_of(arguments: argparse.Namespace, problem: Problem) -> dict[str, Any]:
    """The flags, over the problem's own options."""
    flags = {name: value for name in OPTIONS if (value := getattr(arguments, name, None)) is not None}
    own = problem.defaults()
    if flags.get("loss", own.get("loss")) != own.get("loss"):
        own = {name: value for name, value in own.items() if name not in ("geometry", "nonnegative")}
    if flags.get("smooth") == 0:
        own = {name: value for name, value in own.items() if name not in ("edge", "penalty", "gamma", "epsilon")}
    if flags.get("penalty", own.get("penalty", "quadratic")) != own.get("penalty", "quadratic"):
        own = {name: value for name, value in own.items() if name not in ("edge", "gamma", "epsilon")}
    return own | flags


def check_not_an_input(output: str, inputs: list[str]) -> None:
    for spec in inputs:
        if os.path.exists(output) and os.path.samefile(_file_of(spec), output):
            raise InputError(f"{output} is also an input. Give -o another name.")


def _file_of(spec: str) -> str | Path:
    """A folder or a pattern names no single file."""
    return os.devnull if os.path.isdir(spec) or (not os.path.exists(spec) and "*" in spec) else locate(spec)[0]


@contextmanager
def output_file(arguments: argparse.Namespace, inputs: list[str]) -> Iterator[IO[bytes]]:
    path = Path(arguments.output)
    check_not_an_input(arguments.output, inputs)
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is not a regular file. Give -o a file name.")
    if path.exists() and not arguments.overwrite:
        raise InputError(f"{path} already exists. Use --overwrite to replace it.")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path.resolve()) as stream:
            yield stream
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror or error}.") from error
