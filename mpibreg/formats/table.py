"""Text tables: find the numbers among titles, headers and index columns, and never guess silently."""

import contextlib
import re
from collections import Counter
from pathlib import Path

import numpy as np

from mpibreg import memory
from mpibreg.arrays import Array
from mpibreg.errors import InputError
from mpibreg.formats import numerals
from mpibreg.formats.stored import InMemory
from mpibreg.formats.text import CELL_BYTES, Line, find_delimiter, join_quoted, read_lines, split

_INDEX_NAMES = {"", "index", "idx", "id", "row", "i", "no", "no.", "nr", "#", "unnamed: 0"}
_MISSING = {"na", "n/a", "#n/a", "null", "none", "-", "?", "<na>"}
_MISTYPED = re.compile(r"[-+.]?\d[\d.,]*+\S?\d*+")
_SUMMARY = re.compile(r'\s*+"?(grand )?(totals?|sums?|mean|average)\b', re.IGNORECASE)
_ANGLE = re.compile("angle|theta|omega|rot|deg|rad", re.IGNORECASE)
_MEASURED = re.compile(r"^b$|count|data|signal|intensit|value", re.IGNORECASE)
_REMARK = re.compile("remark|comment|note|label|name|flag|status|unnamed|err|unused|empty|spare", re.IGNORECASE)
_SAMPLE = 20  # lines at each end that show which columns hold text
_GLIMPSE = 1000  # cells that show what a line is


def read_table(path: Path, columns: str | None, size: int | None, role: str, gaps: bool) -> InMemory:
    """Read a table. `columns` picks some, by name or as a range. `size` is how many numbers are expected."""
    lines, notes = join_quoted(read_lines(path, gaps)), []
    while len(lines) > 2 and _SUMMARY.match(lines[-1][1]) and not _SUMMARY.match(lines[len(lines) // 2 - 1][1]):
        number, text = lines.pop()
        notes.append(f"{path}, line {number} is left out as a summary: {text[:40]!r}.")
    if not lines:
        raise InputError(f"{path} holds no numbers.")
    delimiter = find_delimiter(lines)
    first = _first_row(path, lines, delimiter)
    first -= first > 1 and _is_spoiled_row(lines, first - 1, delimiter)
    if first and _is_row_of_units(lines[first:], delimiter, size):
        notes.append(f"{path}, line {lines[first][0]} is left out as a row of units: {lines[first][1][:40]!r}.")
        del lines[first]
    elif first > 1 and _is_row_of_units(lines[first - 1 :], delimiter, size):
        del lines[(first := first - 1)]
    if not columns and delimiter:
        lines = _without_empty_columns(path, lines, first, delimiter, role == "matrix" or (gaps and not size), notes)
    body = lines[first:]
    if not columns and _one_column_with_commas(lines, first, size):
        delimiter = ";"
    header = split(lines[first - 1][1], delimiter) if first else []
    width = max(len(split(text, delimiter)) for _, text in body[: _SAMPLE if gaps else 1])
    if not header and len(body) > 1 and _is_numbered_header(body, delimiter):
        header, body = split(body[0][1], delimiter), body[1:]
    names = ([""] * (width - len(header)) + header)[-width:] if width - 1 <= len(header) <= width else []
    if delimiter and len(header) > width and body[0][1].count(delimiter) >= width:
        names = header  # a column of remarks may begin with empty cells
        if not columns and width not in _text_columns(body, delimiter):
            raise InputError(f"{path}, line {body[0][0]} has no value under {header[width][:40]!r}.")

    texts = set() if columns or len(body) + len(header) == 1 else _text_columns(body, delimiter)
    if texts - {0}:
        notes.append(f"{path}: its columns of text are left out: {', '.join(str(at + 1) for at in sorted(texts))}.")
    wanted = _picked(path, columns, names, max(width, len(names))) if columns else slice(0, None)
    values = _numbers(path, body, delimiter, wanted, texts, width if gaps else None)
    names = [name for at, name in enumerate(names) if at not in texts]
    if (
        not columns
        and 0 not in texts
        and _has_index(path, body[0][0], values, names if len(header) > 1 else [], size, role)
    ):
        values, names = values[:, 1:], names[1:]
    if not columns and role == "angles":
        named = [at for at, name in enumerate(names[: values.shape[1]]) if _ANGLE.search(name)]
        if len(named) == 1:
            values, names = values[:, named], [names[named[0]]]
    if not columns and role not in ("matrix", "angles") and _is_spectrum(values, names, size):
        notes.append(f"{path}: {names[1]!r} is read, and {names[0]!r} is taken for its axis. {path}:1- reads both.")
        values, names = values[:, 1:], names[1:]
    table = InMemory(str(path), values, notes)
    table.lines = np.array([number for number, _ in body])
    table.titles = () if columns else names or [""] * values.shape[1]
    return table


def _is_value(cell: str) -> bool:
    return numerals.is_number(cell) or cell.lower() in _MISSING


def _is_row_of_units(body: list[Line], delimiter: str | None, size: int | None) -> bool:
    """Whether the first line has dashes for "no unit". A dash may also be a missing value, which `size` can tell."""
    cells = [cell for cell in split(body[0][1], delimiter)[:_GLIMPSE] if cell]
    if (
        len(body) < 2
        or "-" not in cells
        or any(_is_value(cell) or _MISTYPED.fullmatch(cell) for cell in cells if cell != "-")
    ):
        return False
    if size and size % len(body) == 0 and size % (len(body) - 1):
        return False
    texts = _text_columns(body[1:], delimiter)
    is_labelled = any(cell not in ("", "-") for at, cell in enumerate(split(body[0][1], delimiter)) if at in texts)
    return size == len(body) - 1 or (len(cells) > 1 and not is_labelled)


def _without_empty_columns(
    path: Path, lines: list[Line], first: int, delimiter: str, is_grid: bool, notes: list[str]
) -> list[Line]:
    """A column with nothing in it is a spacer, or was never filled in.

    In a matrix or an image its place matters, so there it goes only if the header leaves it unnamed, or it is a margin.
    """
    header = split(lines[first - 1][1], delimiter) if first else []
    cells = split(lines[first][1], delimiter)
    empty = {at for at, cell in enumerate(cells + [""] * (len(header) - len(cells))) if not cell}
    if is_grid:
        margin = next((at for at, cell in enumerate(cells) if cell), 0)
        empty = {at for at in empty if (at < len(header) and not header[at]) or (not header and at < margin)}
    for _, text in lines[first:]:
        if not empty:
            return lines
        cells = split(text, delimiter)
        empty = {at for at in empty if at >= len(cells) or not cells[at]}
    # If the column of measurements itself is empty, its neighbour must not be read in its place.
    titles = [header[at] for at in empty if at < len(header) and header[at] and not _REMARK.search(header[at])]
    measured = {at for at, title in enumerate(header) if _MEASURED.search(title) or _ANGLE.search(title)}
    if not empty or (titles and not measured - empty):
        return lines
    notes.append(f"{path}: its empty columns are left out: {', '.join(str(at + 1) for at in sorted(empty))}.")

    def without(text: str) -> str:
        kept = (cell.replace('"', '""') for at, cell in enumerate(split(text, delimiter)) if at not in empty)
        return delimiter.join(f'"{cell}"' if delimiter in cell or '"' in cell else cell for cell in kept)

    start = max(first - 1, 0)
    return lines[:start] + [(number, without(text)) for number, text in lines[start:]]


def _text_columns(lines: list[Line], delimiter: str | None) -> set[int]:
    """The columns with text and no numbers, judged by the lines at both ends."""
    text, other = set(), set()
    for _, line in lines[:_SAMPLE] + lines[_SAMPLE:][-_SAMPLE:]:
        for at, cell in enumerate(split(line, delimiter)[:_GLIMPSE]):
            if numerals.is_number(cell):
                other.add(at)
            elif cell and not _is_value(cell):
                text.add(at)
    return text - other


def _is_spectrum(values: Array, names: list[str], size: int | None) -> bool:
    """Two named columns, of which the first runs one way, such as energy and counts."""
    if values.shape[1] != 2 or len(names) != 2 or size not in (None, len(values)) or len(values) < 3:
        return False
    steps = np.diff(values[:, 0])
    return not numerals.is_number(names[0]) and bool((steps > 0).all() or (steps < 0).all())


def _first_row(path: Path, lines: list[Line], delimiter: str | None) -> int:
    """Skip titles and a header. A first row with a typo is kept, so that the typo gets reported."""
    width = Counter(len(split(text, delimiter)) for _, text in lines[-5:][::-1]).most_common(1)[0][0]
    texts = _text_columns(lines[len(lines) // 2 :], delimiter)
    for at, (_, text) in enumerate(lines):
        cells = split(text, delimiter)
        full, cells = len(cells) == width, cells[:_GLIMPSE]
        numeric = [_is_value(cell) or bool(_MISTYPED.fullmatch(cell)) for cell in cells]
        corner = len(cells) > 1 and cells[0].lower() in _INDEX_NAMES and _counts_up(cells[1:]) and at + 1 < len(lines)
        if corner or not any(numeric):
            continue
        needed = [found for column, found in enumerate(numeric) if column not in texts]
        if all(numeric) or (texts and needed and all(needed) and (full or len(needed) + len(texts) == width)):
            return at
        if full and 2 * sum(numeric) >= len(numeric):
            below = split(lines[min(at + 1, len(lines) - 1)][1], delimiter)
            title = cells[0][:1].isalpha() and not numeric[0] and width == 2 and numerals.is_number(below[0])
            if not title:
                return at
    raise InputError(f"{path} holds no row of numbers. Line {lines[0][0]} starts with {lines[0][1][:40]!r}.")


def _is_spoiled_row(lines: list[Line], at: int, delimiter: str | None) -> bool:
    """Whether the line between a header and the numbers is a row with a bad value, rather than a line of units."""
    above, cells, below = (split(text, delimiter) for _, text in lines[at - 1 : at + 2])
    if not delimiter or len(above) != len(below) or len(below) < 2 or any(map(numerals.is_number, above)):
        return False
    texts, cells = _text_columns(lines[at + 1 :], delimiter), cells + [""] * (len(below) - len(cells))
    values = [cell for column, cell in enumerate(cells) if column not in texts]
    spoiled = [cell.startswith("#") or numerals.is_number(cell.rpartition(" ")[2]) for cell in values]
    return any(spoiled) or bool(texts and cells[min(texts)] and not any(values))


def _counts_up(cells: list[str]) -> bool:
    return any(cells == [str(start + i) for i in range(len(cells))] for start in (0, 1))


def _is_numbered_header(body: list[Line], delimiter: str | None) -> bool:
    """pandas names columns 0, 1, 2, ... Were that a row of data, the sizes would then fail to match."""
    first, second = (split(text, delimiter) for _, text in body[:2])
    return len(first) > 2 and first[0] == "0" and _counts_up(first) and not all(map(str.isdigit, second))


def _one_column_with_commas(lines: list[Line], first: int, size: int | None) -> bool:
    """Lines like 3,25 are two columns or one. The expected size tells which."""
    body = lines[first:]
    if size != len(body) or not all(numerals.is_number(text) and " " not in text.strip() for _, text in body):
        return False
    if first and len(split(lines[first - 1][1], ",")) == 2:
        return False
    return not (all("," in text for _, text in body) and _counts_up([text.split(",")[0] for _, text in body]))


def _numbers(
    path: Path, body: list[Line], delimiter: str | None, wanted: slice, texts: set[int], padded_to: int | None
) -> Array:
    """With `padded_to`, missing cells are NaN, those at the end of a line too."""
    # Semicolons come from places where 1.234 may be over a thousand, so those files take the careful path.
    if delimiter != ";" and not texts:
        with contextlib.suppress(ValueError):
            return np.loadtxt([text for _, text in body], delimiter=delimiter, comments=None, ndmin=2)[:, wanted]
    memory.require(sum(CELL_BYTES * (text.count(delimiter or " ") + 2) for _, text in body), f"The cells of {path}")
    rows = []
    for number, text in body:
        cells = split(text, delimiter)
        if padded_to:
            cells += [""] * (min(padded_to, text.count(delimiter) + 1 if delimiter else 0) - len(cells))
            cells = ["nan" if not cell or cell.lower() in _MISSING else cell for cell in cells]
        rows.append((number, [cell for at, cell in enumerate(cells) if at not in texts] if texts else cells[wanted]))
    decimal_comma = _uses_decimal_comma(path, rows, delimiter)
    width = Counter(len(cells) for _, cells in rows).most_common(1)[0][0]
    values = np.empty((len(rows), width))
    for row, (number, cells) in zip(values, rows):
        parsed = [numerals.parse(cell, decimal_comma) for cell in cells]
        if None in parsed:
            at = parsed.index(None)
            fault = f"{cells[at][:40]!r} is not a number" if cells[at] else "the cell is empty"
            columns = [
                column + 1 for column in range(wanted.start, wanted.start + at + 1 + len(texts)) if column not in texts
            ]
            others = f", or pick columns, as in {path}:{columns[0]}-{columns[at - 1]}" if at else ""
            gap = " In the data, --mask nan leaves out missing values." * (not cells[at] or _is_value(cells[at]))
            raise InputError(
                f"{path}, line {number}, column {columns[at]}: {fault}. "
                f"Correct it, or start the line with # to leave it out{others}.{gap}"
            )
        if len(cells) != width:
            raise InputError(f"{path}, line {number} has {len(cells)} numbers, and most lines have {width}.")
        row[:] = parsed
    return values


def _uses_decimal_comma(path: Path, rows: list[tuple[int, list[str]]], delimiter: str | None) -> bool:
    if any("," in cell and numerals.shows_decimal_comma(cell) for _, cells in rows for cell in cells):
        return True
    if any(numerals.shows_decimal_point(cell) for _, cells in rows for cell in cells):
        return False
    for number, cells in rows:
        for cell in cells:
            if ("," in cell or delimiter == ";") and numerals.either_way(cell):
                raise InputError(
                    f"{path}, line {number}: the {'comma' if ',' in cell else 'point'} in {cell} may mark decimals or "
                    "thousands. Save the file with commas between cells, decimal points and no thousands separators."
                )
    return False


def _has_index(path: Path, line: int, values: Array, names: list[str], size: int | None, role: str) -> bool:
    rows, width = values.shape
    if width == 1 or values.size == size:
        return False
    if names and names[0].lower() in _INDEX_NAMES:
        return True
    counts = values[0, 0] in (0, 1) and bool((np.diff(values[:, 0]) == 1).all())
    if size is not None:
        return counts and rows * (width - 1) == size
    if counts and rows > 3 and not (width == 2 and names and role != "matrix"):
        raise InputError(
            f"{path}, line {line}: the first column counts up from {values[0, 0]:.0f}, so it may be an index or "
            f"data. Give the file as {path}:2- to leave it out, or as {path}:1- to keep it."
        )
    return False


def _picked(path: Path, columns: str, names: list[str], width: int) -> slice:
    first = last = 0
    lowered = [name.lower() for name in names]
    if columns in names or lowered.count(columns.lower()) == 1:
        first = last = (names.index(columns) if columns in names else lowered.index(columns.lower())) + 1
    elif span := re.fullmatch(r"(\d+)(-(\d*))?", columns):
        first = int(span[1])
        last = int(span[3] or width) if span[2] else first
    if not 0 < first <= last <= width:
        known = f", or one of {', '.join(name for name in names[:12] if name)}" if names else ""
        raise InputError(f"{path} has no column {columns!r}. Give 1 to {width}{known}.")
    return slice(first - 1, last)
