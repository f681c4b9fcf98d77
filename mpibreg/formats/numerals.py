"""Numbers as people and programs write them."""

import re

LONGEST_NUMBER = 2000  # digits; a double written out in full has at most 1,074
_TIDY = str.maketrans({"−": "-", "–": "-", "d": "e", "D": "e", "\u00a0": " ", "\u202f": " ", "’": "'"})
_BY_SPACES = re.compile(r"[+-]?\d{1,3}([ ']\d{3})+([.,]\d*)?")
_BY_COMMAS = re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?")
_BY_POINTS = re.compile(r"[+-]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?")
_EITHER_WAY = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_ONE_POINT = re.compile(r"[+-]?\d*\.\d+([eEdD][+-]?\d+)?")


def parse(cell: str, decimal_comma: bool) -> float | None:
    """The cell's value, or None if it is not a number."""
    if len(cell) > 2 * LONGEST_NUMBER:
        return None
    text = cell.translate(_TIDY).strip()
    if _BY_SPACES.fullmatch(text):
        text = text.replace(" ", "").replace("'", "")
    if decimal_comma:
        text = (text.replace(".", "") if _BY_POINTS.fullmatch(text) else text).replace(",", ".")
    elif _BY_COMMAS.fullmatch(text):
        text = text.replace(",", "")
    try:
        return None if "_" in text else float(text)
    except ValueError:
        return None


def is_number(cell: str) -> bool:
    return parse(cell, False) is not None or parse(cell, True) is not None


def either_way(cell: str) -> bool:
    """Whether the cell, like 1,234 or 1.234, is one number with a decimal comma and another without."""
    return bool(_EITHER_WAY.fullmatch(cell))


def shows_decimal_comma(cell: str) -> bool:
    return "," in cell and parse(cell, False) is None and parse(cell, True) is not None


def shows_decimal_point(cell: str) -> bool:
    return bool(_BY_COMMAS.fullmatch(cell) or _ONE_POINT.fullmatch(cell)) and not either_way(cell)
