"""Pick the command, run it, and turn what goes wrong into one message and an exit code."""

import contextlib
import importlib
import os
import sys
import time
import traceback
from collections.abc import Sequence
from pathlib import Path

from mpibreg.cli import launcher, parser
from mpibreg.errors import InputError, RunError
from mpibreg.report.terminal import warn

EXIT_CODES = {"diverged": 3, "interrupted": 75}


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    command = words.pop(0) if words and words[0] in parser.COMMANDS else "solve"
    first = (launcher.rank_and_size() or (0,))[0] == 0
    if not first and (command != "solve" or {"-h", "--help", "--version"} & set(words)):
        return 0
    try:
        arguments = parser.build(command).parse_intermixed_args(words)
        _catch_misspelled_command(getattr(arguments, "problem", None))
        code = importlib.import_module(f"mpibreg.cli.{command}").run(arguments)
    except KeyboardInterrupt:
        code = 130
    except Exception as error:
        code = 2 if isinstance(error, InputError) else 1
        if not isinstance(error, InputError | RunError):
            traceback.print_exc()
        elif first:
            warn(f"error: {error}")
        if command == "solve" and not _in_one_job():
            _let_rank_0_speak(first)
    return _leave(code)


def _catch_misspelled_command(word: str | None) -> None:
    if word and word.isalpha() and not Path(word).exists():
        raise InputError(f"{word} is neither a file nor a command. The commands are {', '.join(parser.COMMANDS)}.")


def _in_one_job() -> bool:
    mpi = sys.modules.get("mpi4py.MPI")
    return bool(mpi and mpi.Is_initialized() and mpi.COMM_WORLD.size > 1)


def _let_rank_0_speak(first: bool) -> None:
    """A launcher may kill the job as soon as one rank fails, and with it the message."""
    if not first:
        time.sleep(1.5)


def _leave(code: int) -> int:
    with contextlib.suppress(OSError):
        sys.stdout.flush()
    engine = sys.modules.get("mpibreg.engine.mpi_job")
    if engine and engine.abandoned:
        time.sleep(0.2)  # for the launcher to pass on the output
        os.dup2(os.open(os.devnull, os.O_WRONLY), 2)  # MPI's own notice would read as a crash
        engine.MPI.COMM_WORLD.Abort(code)
        # MPICH's Abort can return before the launcher acts on it.
        time.sleep(5)
        os._exit(code)
    return code
