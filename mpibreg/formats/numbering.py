"""The numbers in the names of a series' files, which may be counters, or angles with a sign and decimals."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from decimal import Decimal
from itertools import pairwise
from typing import NamedTuple

_NUMBER = re.compile(r"([-+]?\d+(?:[.,p]\d+)?)")
_MARK = re.compile("[.,p]")
_EVEN = 0.6  # of the steps must be the least one, since rounded angles and times of day step unevenly


class Name(NamedTuple):
    whole: str
    texts: tuple[str, ...]  # before, between and after its numbers
    numbers: tuple[str, ...]

    @property
    def pattern(self) -> str:
        return "*".join(self.texts)

    @property
    def values(self) -> list[Decimal]:
        return [Decimal(_MARK.sub(".", number)) for number in self.numbers]


def parsed(names: Iterable[str]) -> list[Name]:
    """In the order of their numbers. What a hyphen or a point means is judged from all the names that are alike."""
    alike = defaultdict(list)
    for name in names:
        pieces = _NUMBER.split(name)
        alike[tuple(pieces[::2])].append((name, pieces[1::2]))
    found = []
    for texts, members in alike.items():
        columns = zip(texts, zip(*(numbers for _, numbers in members)))
        forms = "".join(re.escape(before) + _form(before, numbers) for before, numbers in columns)
        for name, _ in members:
            match = re.match(forms, name)
            assert match is not None
            edges = [0, *(edge for span in match.regs[1:] for edge in span), len(name)]
            found.append(Name(name, tuple(name[a:b] for a, b in zip(edges[::2], edges[1::2])), match.groups()))
    return sorted(found, key=lambda name: (list(zip(name.texts, [*name.values, Decimal(0)])), name.whole))


def absent_member(names: Sequence[str]) -> str | None:
    """The first name that is missing from a series whose numbers otherwise count up evenly."""
    series = parsed(names)
    if len(series) < 4 or len({name.texts for name in series}) > 1:
        return None
    varying = [(at, each) for at, each in enumerate(zip(*(name.values for name in series))) if len(set(each)) > 1]
    if len(varying) != 1:
        return None
    ((at, values),) = varying
    steps = [after - before for before, after in pairwise(values)]
    if (
        not (step := min(steps))
        or any(each % step for each in steps)
        or not _EVEN <= steps.count(step) / len(steps) < 1
    ):
        return None
    gap = next(index for index, each in enumerate(steps) if each > step)
    before, numbers = series[gap], [*series[gap].numbers, ""]
    width = len(numbers[at]) if any(re.match(r"0\d", name.numbers[at]) for name in series) else 1
    numbers[at] = f"{values[gap] + step:0{width}f}"
    return "".join(text + number for text, number in zip(before.texts, numbers))


def _form(before: str, numbers: Sequence[str]) -> str:
    """A regular expression for one place in the names, with a group for each number in it."""
    # The hyphen of scan-1 is no minus, but that of scan_-1 is, and so is one that only some of the names have.
    is_hyphen = all(number[0] == "-" for number in numbers) and not before.endswith(("_", "=", " ", "/")) and before
    start = "-(" if is_hyphen else "([-+]?"
    # Nobody writes the decimal 1.10 beside 1.9, so those are two counters.
    tails = [tail for number in numbers for tail in _MARK.split(number)[1:]]
    has_padding = any(len(tail) > 1 and tail.endswith("0") for tail in tails)
    if len(tails) == len(numbers) and len(set(map(len, tails))) > 1 and has_padding:
        return start + r"\d+)[.,p](\d+)"
    return start + r"\d+(?:[.,p]\d+)?)"
