"""What mpibreg asks of an operator that stands in for the matrix A. The built-in projectors follow it too.

Every operator has `shape`, `matvec` and `rmatvec`. With `rows` it gets all that a stored matrix gets. The rest is
optional, and is looked up by name:

| On the whole operator | |
|---|---|
| `row_group` | how many rows in a run come together, such as a view; 1 if it is missing |
| `group_keys` | a number for each group. Equal ones go to one subset, and neighbouring ones to different subsets |

| On it and on what `rows` returns | |
|---|---|
| `entries()` | how many entries are not zero; else it is estimated from a sample |
| `squares(weights)` | Σᵢ wᵢ aᵢⱼ² for each column, roughly; else it is estimated |
| `column_range()` | a start and a stop, between which lies every column that the rows touch |
| `columns(start, stop)` | the same rows with only those columns, which hold `column_range()` |
"""

from collections.abc import Callable
from numbers import Integral
from typing import Any, Protocol

import numpy as np

from mpibreg.arrays import Array, Vector, is_operator
from mpibreg.errors import InputError


class Operator(Protocol):
    @property
    def shape(self) -> tuple[int, int]: ...

    def matvec(self, x: Vector) -> Array:
        """Ax."""

    def rmatvec(self, y: Vector) -> Array:
        """Aᵀy."""


class RowOperator(Operator, Protocol):
    def rows(self, indices: Array) -> Operator:
        """The operator of these rows, which ascend and cover whole groups. Only the whole operator is asked."""


def optional(operator: Any, name: str) -> Callable[..., Any] | None:
    """The method of that name, if there is one. An attribute that only shares the name does not count."""
    method = getattr(operator, name, None)
    return method if callable(method) else None


def gives_rows(matrix: Any) -> bool:
    return is_operator(matrix) and optional(matrix, "rows") is not None


def row_group_of(operator: Any) -> int:
    group = getattr(operator, "row_group", 1)
    if not isinstance(group, Integral) or int(group) < 1:
        raise InputError(f"A.row_group must be a whole number from 1 up, not {group!r}.")
    return int(group)


def group_keys_of(operator: Any) -> Array | None:
    if (keys := getattr(operator, "group_keys", None)) is None:
        return None
    keys, groups = np.ravel(keys), -(-int(operator.shape[0]) // row_group_of(operator))
    if keys.size != groups:
        raise InputError(f"A.group_keys has {keys.size:,} entries, but A has {groups:,} groups of rows.")
    return keys


def groups_of(rows: Array, group: int) -> Array:
    """The groups that these ascending rows lie in."""
    groups = rows // group
    return groups[np.r_[True, groups[1:] != groups[:-1]]] if groups.size else groups


def rows_in(groups: Array, group: int, total: int) -> Array:
    """All rows of these ascending groups. The last group of the `total` rows may be short."""
    rows = (groups[:, None] * group + np.arange(group)).ravel()
    return rows[: np.searchsorted(rows, total)]
