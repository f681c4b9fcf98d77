"""The names and types in a run log. docs/run-log.md describes them."""

from dataclasses import dataclass, fields
from typing import Any

FORMAT, FORMAT_VERSION = "mpibreg-run", 1

TABLES: dict[str, dict[str, str]] = {
    "trace": {"worker": "i4", "time": "f8", "delay": "i8", "epoch": "i8", "seconds": "f4"},
    "progress": {"k": "i8", "time": "f8", "passes": "f8", "objective": "f8", "lower_bound": "f8"},
    "iterates": {"k": "i8", "time": "f8", "passes": "f8", "x": "f8"},
    "events": {"k": "i8", "time": "f8", "kind": "S16", "worker": "i4"},
    "legs": {"number": "i4", "k": "i8", "worker": "i4", "share": "f8", "rows": "i8", "threads": "i4"},
    "path": {"k": "i8", "smooth": "f8", "held_out": "f8"},
}
"""Groups of datasets that grow together, a row at a time."""

RARE_TABLES = ("path",)
"""Those that a log has only if they have rows."""

LATER_COLUMNS = ("passes",)
"""Those that a log of version 0.1 lacks. Resuming it adds them, with NaN for its rows."""

DELAYS = ("updates", "mean", "median", "p95", "max", "compute_seconds", "idle_seconds")


@dataclass(frozen=True)
class PieceProgress:
    piece: int  # in the order in which they were finished, from 0
    passes: float
    objective: float


def columns_of(row_type: Any) -> dict[str, str]:
    """Other tables are declared as dataclasses. A field's metadata may name its "dtype"."""
    usual = {int: "i8", float: "f8", str: "S16", bool: "i1"}
    return {each.name: each.metadata.get("dtype") or usual[each.type] for each in fields(row_type)}  # type: ignore[index]
