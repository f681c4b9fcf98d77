"""A quick refusal of arrays that cannot fit in memory."""

import contextlib
import math
import os
import resource
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path

from mpibreg.errors import InputError

_PROC, _CGROUPS = Path("/proc/self"), Path("/sys/fs/cgroup")
_ULIMITS = ((resource.RLIMIT_AS, 0, "ulimit -v"), (resource.RLIMIT_DATA, 5, "ulimit -d"))  # with the field of statm
_workers_on_node = ContextVar("workers_on_node", default=1)
_most_centrals = ContextVar("most_centrals", default=1)


def spell_bytes(count: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB", "TB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:,.0f} PB"


@contextlib.contextmanager
def shared_by(workers: int, most_centrals: int = 1) -> Iterator[None]:
    """Count each need once for every worker on this node, since they all read alike."""
    token, other = _workers_on_node.set(max(workers, 1)), _most_centrals.set(most_centrals)
    try:
        yield
    finally:
        _workers_on_node.reset(token)
        _most_centrals.reset(other)


def for_a_worker() -> float:
    """The most memory that this process can count on."""
    return min(_of_the_node()[0] / _workers_on_node.get(), _of_the_process()[0])


def of_the_node() -> float:
    """The most memory that all of the job's processes on this node can count on together."""
    return _of_the_node()[0]


def of_the_process() -> float:
    return _of_the_process()[0]


def require_of_centrals(count: float, what: str, advice: str = "") -> None:
    """Refuse early what would not fit even if it were split among as many central machines as the job can have."""
    most = _most_centrals.get()
    what += f", split among {most} central machines," if most > 1 else ""
    require(count / most, what, f"More nodes can share it, with --centrals. {advice}", once=True)


def require(count: float, what: str, advice: str = "", once: bool = False) -> None:
    """With `once`, only one rank will need it."""
    for (limit, holder), ranks in ((_of_the_node(), 1 if once else _workers_on_node.get()), (_of_the_process(), 1)):
        if ranks * count > limit:
            each = f" on each of a node's {ranks} workers" if ranks > 1 else ""
            need = f"{what} needs {spell_bytes(count)} of memory{each}"
            raise InputError(f"{need}, and {holder} {spell_bytes(limit)}. {advice}".strip())


def exhausted(error: MemoryError) -> str:
    """What to tell a user when an allocation fails after all."""
    limit, holder = min(_of_the_node(), _of_the_process())
    detail = f" ({error})" if str(error) else ""
    return f"Out of memory{detail}: {holder} {spell_bytes(limit)}. Give the job more, or spread it over more nodes."


def _of_the_node() -> tuple[float, str]:
    machine = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return min([(machine, "this machine has"), *((limit, "the job's cgroup allows") for limit in _cgroup_limits())])


def _cgroup_limits() -> Iterator[int]:
    """SLURM and containers put the limit on this process's own cgroup, or on one above it."""
    with contextlib.suppress(OSError):
        for line in (_PROC / "cgroup").read_text().splitlines():
            _, controllers, own = line.split(":", 2)
            if controllers and "memory" not in controllers.split(","):
                continue
            top, name = (_CGROUPS / "memory", "memory.limit_in_bytes") if controllers else (_CGROUPS, "memory.max")
            inside = Path(own.lstrip("/"))
            for group in (inside, *inside.parents):
                with contextlib.suppress(OSError, ValueError):
                    yield int((top / group / name).read_text())


def _of_the_process() -> tuple[float, str]:
    room = [(math.inf, "")]
    for kind, field, name in _ULIMITS:
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            with contextlib.suppress(OSError):
                limit -= int((_PROC / "statm").read_text().split()[field]) * resource.getpagesize()
            room.append((max(limit, 0), f"{name} leaves"))
    return min(room)
