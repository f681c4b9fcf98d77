"""From the bytes of a text table to its lines and cells."""

import codecs
import csv
import gzip
import re
from collections.abc import Callable
from pathlib import Path

from mpibreg.errors import InputError

Line = tuple[int, str]
"""A line's number in the file, and its text."""

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_COMMENT = re.compile(r"^\s*(%|!|//|\"?sep=.\"?\s*$).*|(^|\s)#(?![A-Z]+[/!?]).*")
_SPACED_DECIMALS = re.compile(r"[^\s,]+(,\d[^\s,]*)?(\s+[^\s,]+(,\d[^\s,]*)?)+")
_QUOTED = re.compile(r'"[^"]*"')


def read_lines(path: Path) -> list[Line]:
    """The lines that hold something other than a comment."""
    raw = path.read_bytes()
    text = decode(gzip.decompress(raw) if raw.startswith(b"\x1f\x8b") else raw)
    if "\0" in text:
        raise InputError(f"{path} is in no known format. Save it as .npy, .npz, HDF5, .mtx, .mat or a text table.")
    lines = []
    for number, line in enumerate(re.split(r"\r*\n|\r", text.rstrip("\x1a").replace("\ufeff", "")), 1):
        if "#" in line or not line[:1].isdigit():
            line = _COMMENT.sub("", line)
        if line.strip(' \t,;|"\u00a0'):
            lines.append((number, line))
    return lines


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
    sample = [_QUOTED.sub("0", text).strip(" ") for _, text in lines[-min(50, (len(lines) + 1) // 2) :]]

    def mostly(test: Callable[[str], object]) -> bool:
        return 2 * sum(bool(test(text)) for text in sample) > len(sample)

    for mark in ";|":
        if mostly(lambda text: mark in text):  # noqa: B023
            return mark
    if mostly(lambda text: "\t" in text.strip() and not re.search(r",\s|\d +(?!\d{3}\b)[-+.\d]", text)):
        return "\t"
    spaced = mostly(lambda text: _SPACED_DECIMALS.fullmatch(text.strip()) and not re.search("[a-cf-zA-CF-Z:]", text))
    return "," if mostly(lambda text: "," in text) and not spaced else None


def split(text: str, delimiter: str | None) -> list[str]:
    """A line's cells, without quotes, padding or empty cells at the end."""
    if '"' in text:
        text = text if delimiter else text.replace("\t", " ").strip()
        cells = next(csv.reader([text], delimiter=delimiter or " ", skipinitialspace=True))
    else:
        cells = text.split(delimiter) if delimiter else re.split(r"[ \t]+", text.strip())
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells
