"""Options from a TOML file. They go through the same parser as the flags."""

import argparse
import tomllib
from pathlib import Path
from typing import Any

from mpibreg.cli import parser
from mpibreg.errors import InputError
from mpibreg.formats.files import reading
from mpibreg.formats.text import read_text

_REQUIRED = dict.fromkeys(("deblur", "reconstruct"), ["--output=given", "given"])  # the flags have these already


def apply_config(command: str, arguments: argparse.Namespace) -> None:
    """Fill in what the flags left unset. File names count from the working folder, as in flags."""
    if not arguments.config:
        return
    path = Path(arguments.config)
    if not path.is_file():
        raise InputError(f"{path}: no such file.")
    with reading(path):
        text = read_text(path)
    try:
        table = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}") from error
    reader = parser.build(command)
    for key, value in table.items():
        name = key.replace("_", "-").lower()
        name = "output" if name == "o" or (name == "log" and command not in _REQUIRED) else name
        if name == "no-balance" and isinstance(value, bool):
            name, value = "balance", not value
        if name in ("config", "command") or (name != "output" and name.replace("-", "_") not in vars(arguments)):
            raise InputError(f"{path}: {command} has no option {key!r}. See mpibreg {command} --help.")
        if name == "balance" and value is False:
            name, value = "no-balance", True
        if value is False:
            continue
        words = (
            ["--", str(value)]
            if name == "problem"
            else [f"--{name}" + ("" if value is True else f"={_spelled(value)}")]
        )
        try:
            parsed = reader.parse_args(_REQUIRED.get(command, []) + words)
        except InputError as error:
            raise InputError(f"{path}: {error}") from error
        for option, setting in vars(parsed).items():
            if getattr(arguments, option) is None:
                setattr(arguments, option, setting)
    if not any(getattr(arguments, name, None) for name in ("problem", "matrix", "psf", "data")):
        raise InputError(f"{path} names no data, and no flag does. Set problem, or data with matrix or psf.")


def _spelled(value: Any) -> str:
    if isinstance(value, dict):
        return ",".join(f"{rank}:{factor}" for rank, factor in value.items())
    return ",".join(map(str, value)) if isinstance(value, list) else str(value)
