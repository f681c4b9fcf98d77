"""From the bytes of a text file to its lines and cells, in time that is linear in its size."""

import codecs
import csv
import re
from collections.abc import Callable
from pathlib import Path

from mpibreg import memory
from mpibreg.errors import InputError
from mpibreg.formats import packing
from mpibreg.formats.numerals import LONGEST_NUMBER

Line = tuple[int, str]
"""A line's number in the file, and its text."""

LONGEST_LINE = 64_000_000  # characters: a row of 2.5 million numbers with all their digits
_GLIMPSE = 10_000  # characters of a line that show its delimiter
_LINE_BYTES, CELL_BYTES = 200, 60  # what Python's objects take
_BREAKS_IN_A_CELL = 10
_PIECE = 1 << 22
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_COMMENT_LINE = re.compile(r"\s*+(%|!|//|\"?sep=.\"?\s*+$)|\s*+sep=\s++$")
_COMMENT = re.compile(r"(?<!\S)#(?![A-Z]++[/!?])")
_SPACED_DECIMALS = re.compile(r"[^\s,]++(,\d[^\s,]*+)?+(\s++[^\s,]++(,\d[^\s,]*+)?+)++")
_QUOTED = re.compile(r'"[^"]*+"')
_DIGITS_AS_ZEROS = bytes.maketrans(b"123456789", b"0" * 9)


def read_text(path: Path) -> str:
    """A file's text with \\n for every line end, once it is known to be within the limits."""
    raw = packing.content(path)
    wide = b"\0" in raw[:400]
    if wide:
        raw = decode(raw).encode()
    if b"\0" in raw:
        raise InputError(f"{path} is in no known format. Save it as TIFF, HDF5, .npy, .mtx, .mat or a text table.")
    if b"\r" in raw:
        raw = raw.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    _check_limits(path, raw)
    memory.require(3 * len(raw), f"The text of {path}")
    return decode(raw).rstrip("\x1a").replace("\ufeff", "")


def _check_limits(path: Path, raw: bytes) -> None:
    def refuse(at: int, fault: str) -> InputError:
        line = raw.count(b"\n", 0, at) + 1
        return InputError(f"{path}, line {line} {fault}")

    start = 0
    while len(raw) - start > LONGEST_LINE:
        if (end := raw.rfind(b"\n", start, start + LONGEST_LINE + 1)) < 0:
            raise refuse(start, f"is over the limit of {LONGEST_LINE:,} characters. Save the array as .npy or HDF5.")
        start = end + 1
    too_many = b"0" * (LONGEST_NUMBER + 1)
    for start in range(0, len(raw), _PIECE):
        if (at := raw[start : start + _PIECE + LONGEST_NUMBER].translate(_DIGITS_AS_ZEROS).find(too_many)) >= 0:
            raise refuse(
                start + at, f"has a number over the limit of {LONGEST_NUMBER:,} digits. Are delimiters missing?"
            )


def read_lines(path: Path, gaps: bool = False) -> list[Line]:
    """The lines that hold something other than a comment. With `gaps`, a lone empty cell in quotes is something."""
    text, lines, number, start = read_text(path), [], 0, 0
    memory.require(2 * len(text) + _LINE_BYTES * min(text.count("\n"), len(text) - text.count("\n")), str(path))
    while start < len(text):
        end = text.find("\n", start + _PIECE) % (len(text) + 1)
        for line in text[start:end].split("\n"):
            number += 1
            if not line or (not line[0].isdigit() and _COMMENT_LINE.match(line)):
                continue
            if "#" in line and (comment := _COMMENT.search(line)):
                line = line[: comment.start()].removesuffix(" ").removesuffix("\t")
            if line.strip(' \t,;|"\u00a0'):
                lines.append((number, line))
            elif gaps and line == '""':
                lines.append((number, "nan"))
        start = end + 1
    return lines


def join_quoted(lines: list[Line]) -> list[Line]:
    """A cell in quotes may hold line breaks."""
    odd = [at for at, (_, text) in enumerate(lines) if '"' in text and text.count('"') % 2]
    inside: set[int] = set()
    for first, last in zip(odd[::2], odd[1::2]):
        if last - first <= _BREAKS_IN_A_CELL and re.search(r'(^|[,;\t|])"', lines[first][1]):
            lines[first] = (lines[first][0], " ".join(text for _, text in lines[first : last + 1]))
            inside.update(range(first + 1, last + 1))
    return [line for at, line in enumerate(lines) if at not in inside] if inside else lines


def decode(raw: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
    head = raw[:400]
    if encoding == "utf-8" and 0.4 * len(head) < head.count(0) <= 0.5 * len(head):
        encoding = "utf-16-be" if head[0] == 0 else "utf-16-le"
    try:
        return raw.decode(encoding)
    except UnicodeDecodeError:
        # Digits are the same in every 8-bit code page, so a wrong guess can only garble a title.
        return raw.decode("cp1252", errors="replace")


def find_delimiter(lines: list[Line]) -> str | None:
    """What separates the cells, judged by the last lines, which are past any title. None is white space."""
    last = lines[-min(50, (len(lines) + 1) // 2) :]
    sample = [_QUOTED.sub("0", text.lstrip(" ")[:_GLIMPSE]).rstrip(" ") for _, text in last]
    sample = [text.rstrip(",") if len(whole) > _GLIMPSE else text for text, (_, whole) in zip(sample, last)]

    def mostly(test: Callable[[str], object]) -> bool:
        return 2 * sum(bool(test(text)) for text in sample) > len(sample)

    for mark in ";|":
        if mostly(lambda text: mark in text):  # noqa: B023
            return mark
    if mostly(lambda text: "\t" in text.strip() and not re.search(r",\s|\d ++(?!\d{3}\b)[-+.\d]", text)):
        return "\t"
    spaced = mostly(lambda text: _SPACED_DECIMALS.fullmatch(text.strip()) and not re.search("[a-cf-zA-CF-Z:]", text))
    return "," if mostly(lambda text: "," in text) and not spaced else None


def split(text: str, delimiter: str | None) -> list[str]:
    """A line's cells, without quotes, padding or empty cells at the end."""
    if len(text) > _PIECE:
        memory.require(CELL_BYTES * text.count(delimiter or " ") + 2 * len(text), "A line of the table")
    if '"' in text:
        text = text if delimiter else text.replace("\t", " ").strip()
        cells = next(csv.reader([text], delimiter=delimiter or " ", skipinitialspace=True))
    else:
        cells = text.split(delimiter) if delimiter else re.split(r"[ \t]+", text.strip())
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells
