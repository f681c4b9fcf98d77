"""Options from a TOML file. They go through the same checks as the flags."""

import tomllib
from pathlib import Path
from typing import Any

from mpibreg import values
from mpibreg.cli.commands import COMMANDS
from mpibreg.errors import InputError
from mpibreg.formats.files import reading
from mpibreg.formats.text import read_text
from mpibreg.option import Given


def with_config(command: str, flags: Given) -> Given:
    """Fill in what the flags left unset. File names count from the working folder, as in flags."""
    if "config" not in flags:
        return flags
    path, declared, given = Path(flags["config"]), COMMANDS[command].declared(), Given()
    for key, value in _table(path).items():
        name = key.replace("-", "_").lower()
        if name in ("o", "output"):
            name = "output" if "output" in declared else "log"
        if name == "no_balance" and isinstance(value, bool):
            name, value = "balance", not value
        if name == "config" or name not in declared or COMMANDS[command].flags.get(name) == ():
            raise InputError(f"{path}: {command} has no option {key!r}. See mpibreg {command} --help.")
        is_switch = declared[name].check is values.switch
        if is_switch and not isinstance(value, bool):
            raise InputError(f"{path}: {key} must be true or false, not {value!r}.")
        try:
            given |= {name: declared[name].checked(_spelled(value))} if is_switch or value is not False else {}
        except InputError as error:
            raise InputError(f"{path}: {error}") from error
    if not (given | flags).keys() & {"problem", "matrix", "psf", "data"}:
        raise InputError(f"{path} names no data, and no flag does. Set problem, or data with matrix or psf.")
    return given | flags


def _table(path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise InputError(f"{path}: no such file.")
    with reading(path):
        text = read_text(path)
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}") from error


def _spelled(value: Any) -> str:
    if isinstance(value, dict):
        return ",".join(f"{rank}:{factor}" for rank, factor in value.items())
    return ",".join(map(str, value)) if isinstance(value, list) else str(value)
