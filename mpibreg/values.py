"""How values are spelled on the command line. Python takes the same spellings."""

import re
from argparse import ArgumentTypeError

_UNITS = {"s": 1, "m": 60, "h": 3600, "d": 86400}


def count(text: str) -> int:
    try:
        if (number := float(text)).is_integer() and number > 0:
            return int(number)
    except ValueError:
        pass
    raise ArgumentTypeError(f"{text!r} is not a whole number above 0")


def number_or_auto(text: str) -> float | str:
    try:
        return "auto" if text.lower() == "auto" else float(text)
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is neither a number nor auto") from None


def duration(text: str) -> float:
    """Seconds, a number with a unit, or SLURM's MM:SS, HH:MM:SS, D-HH, D-HH:MM and D-HH:MM:SS."""
    if clock := re.fullmatch(r"(?:(\d+)-)?(\d+(?::\d+){0,2})", text):
        parts = [int(part) for part in clock[2].split(":")]
        padding = [0] * (3 - len(parts))
        hours, minutes, seconds = parts + padding if clock[1] else padding + parts
        return float(((int(clock[1] or 0) * 24 + hours) * 60 + minutes) * 60 + seconds)
    try:
        if text[-1:] in _UNITS:
            return float(text[:-1]) * _UNITS[text[-1]]
        return float("inf" if text.lower() in ("unlimited", "infinite") else text)
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not a time such as 90, 15m, 1:30:00 or 2-12") from None


def shape(text: str) -> tuple[int, ...]:
    if not re.fullmatch(r"\d+([x,×]\d+)*", text.lower()):
        raise ArgumentTypeError(f"{text!r} is not a shape such as 100x100")
    return tuple(int(size) for size in re.findall(r"\d+", text))


def span(text: str) -> tuple[int | None, int | None]:
    """FIRST:LAST with the last left out, where either may be missing; or one number."""
    if not (found := re.fullmatch(r"(\d{1,9})?(:)?(\d{1,9})?", text)) or not (found[2] or found[1] and not found[3]):
        raise ArgumentTypeError(f"{text!r} is not FIRST:LAST, such as 100:108")
    first, last = (int(each) if each else None for each in (found[1], found[3]))
    return (first, last) if found[2] else (first, (first or 0) + 1)


def are_numbers(text: str) -> bool:
    try:
        return bool([float(part) for part in text.split(":")])
    except ValueError:
        return False


def slowdowns(text: str) -> dict[int, float]:
    """RANK:FACTOR or FIRST-LAST:FACTOR, with commas between them; or none."""
    factors: dict[int, float] = {}
    for item in text.split(",") if text not in ("", "none") else ():
        found = re.fullmatch(r"\s*(\d{1,6})(?:-(\d{1,6}))?:(\d+\.?\d*(?:e\d+)?)\s*", item)
        if not found:
            raise ArgumentTypeError(f"{item!r} is not RANK:FACTOR, such as 9:5,10:10")
        factors |= dict.fromkeys(range(int(found[1]), int(found[2] or found[1]) + 1), float(found[3]))
    return factors


def message_cost(text: str) -> tuple[float, float]:
    costs = [float(part) for part in text.split(":")] if are_numbers(text) else []
    if len(costs) != 2 or not all(0 <= cost < float("inf") for cost in costs):
        raise ArgumentTypeError(f"{text!r} is not CENTRAL:TRANSIT in seconds, such as 1e-4:2e-4")
    return costs[0], costs[1]


def hiccups(text: str) -> tuple[float, float]:
    try:
        chance, factor = text.split(":")
        return float(chance), float(factor)
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not CHANCE:FACTOR, such as 0.02:30") from None
