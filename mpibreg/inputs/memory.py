"""A quick refusal of arrays that cannot fit in memory."""

import os
from pathlib import Path

from mpibreg.errors import InputError


def spell_bytes(count: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB", "TB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:,.0f} PB"


def available() -> int:
    """The machine's memory, or the container's if that is less."""
    total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    try:
        return min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return total


def require(count: float, what: str, advice: str = "") -> None:
    if count > available():
        raise InputError(
            f"{what} needs {spell_bytes(count)} of memory, and this machine has {spell_bytes(available())}. "
            f"{advice}".strip()
        )
