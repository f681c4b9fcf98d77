"""Pick the command, run it, and turn what goes wrong into one message and an exit code."""

import importlib
import sys
import time
import traceback
from collections.abc import Sequence
from pathlib import Path

from mpibreg.cli import parser, world
from mpibreg.errors import InputError, RunError
from mpibreg.report.terminal import warn

EXIT_CODES = {"diverged": 3, "interrupted": 75}


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    command = words.pop(0) if words and words[0] in parser.COMMANDS else "solve"
    first = world.is_first()
    if not first and (command not in ("solve", "deblur", "reconstruct") or {"-h", "--help", "--version"} & set(words)):
        return 0
    try:
        arguments = parser.build(command).parse_intermixed_args(words)
        _catch_misspelled_command(getattr(arguments, "problem", None))
        code = importlib.import_module(f"mpibreg.cli.{command}").run(arguments)
    except KeyboardInterrupt:
        code = 130
    except MemoryError as error:
        from mpibreg.inputs.memory import exhausted

        warn(f"error: {exhausted(error)}")
        world.abort(code := 1)
    except Exception as error:
        code = 2 if isinstance(error, InputError) else 1
        if not isinstance(error, InputError | RunError):
            traceback.print_exc()
            world.abort(code)  # only this rank knows, and the others would wait for it for ever
        elif first:
            warn(f"error: {error}")
        elif not world.joined():
            time.sleep(1.5)  # a launcher may kill the job as soon as one rank fails, and with it rank 0's message
    if world.has_lost_workers():
        world.abort(code)
    return code


def _catch_misspelled_command(word: str | None) -> None:
    if word and word.isalpha() and not Path(word).exists():
        raise InputError(f"{word} is neither a file nor a command. The commands are {', '.join(parser.COMMANDS)}.")
