"""Printing. Text from users and their files is never taken for markup or control codes."""

import contextlib
import sys
from typing import TextIO


def safe(text: str) -> str:
    return "".join(c if c.isprintable() or c == "\n" else c.encode("unicode_escape").decode() for c in text)


def one_line(text: object) -> str:
    return safe(str(text)).replace("\n", "\\n")


def say(text: str, stream: TextIO | None = None) -> None:
    """A terminal that went away, or a full disk under the batch log, must not end the run."""
    stream = stream or sys.stdout
    encoding = stream.encoding or "utf-8"
    with contextlib.suppress(OSError):
        stream.write(safe(text).encode(encoding, "backslashreplace").decode(encoding) + "\n")
        stream.flush()


def warn(text: str) -> None:
    say(f"mpibreg: {one_line(text)}", sys.stderr)
