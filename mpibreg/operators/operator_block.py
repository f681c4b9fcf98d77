"""Some rows of an operator that can give any of its rows."""

import copy
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mpibreg.arrays import Array, Vector
from mpibreg.errors import InputError
from mpibreg.operators.block import SILVER, Block, Padded, split_by
from mpibreg.operators.protocol import Operator, RowOperator, group_keys_of, groups_of, optional, row_group_of, rows_in

_SAMPLED_ROWS = (8, 32)  # the fewest and the most. Each costs the back-projection of its group
_GROUPS_FOR_A_SAMPLE = 4  # so that the sample costs about an eighth of a gradient
# So many subsets bring most of what subset steps can gain. With fewer groups than these, sitting out costs more time.
_SHARED_SUBSETS, _FEWEST_GROUPS = 16, 4
_MOST_DENSITY = 0.1  # in a denser matrix the means of the columns make up most of their squares, and hide the rest
_NEGLIGIBLE = 1e-6  # of a row's largest entry: below this lies the rounding of single precision


class _Sample(NamedTuple):
    """What a typical row is like."""

    entries: float
    signed: bool


class OperatorBlock(Block):
    """The rows with these ascending `numbers`, each times its entry of `factors`.

    The operator is asked for whole groups only. The block picks its own rows from them.
    """

    def __init__(self, operator: RowOperator, numbers: Array | None = None, factors: Array | None = None) -> None:
        self.operator, self.group = operator, row_group_of(operator)
        self.total, self.span = int(operator.shape[0]), (0, int(operator.shape[1]))
        self.takes_single = getattr(operator, "dtype", None) == np.float32
        self._hold(numbers, factors)

    def _hold(self, numbers: Array | None, factors: Array | None) -> None:
        if numbers is None or numbers.size == self.total:
            self.groups, size = np.arange(-(-self.total // self.group)), self.total
        else:
            self.groups, size = groups_of(numbers, self.group), numbers.size
        self.covered = self.groups.size * self.group - max(0, (int(self.groups[-1]) + 1) * self.group - self.total)
        """The number of rows in its groups."""
        self.picks: Array | None = None
        """Where its rows lie among those, unless it has them all."""
        if numbers is not None and size < self.covered:
            self.picks = np.searchsorted(self.groups, numbers // self.group) * self.group + numbers % self.group
        self.factors = None if factors is None else np.ravel(factors)
        self.shape = (size, self.span[1] - self.span[0])
        self._subsets: list[Array] = []
        self._subset_blocks: dict[int, OperatorBlock] = {}

    @cached_property
    def part(self) -> Operator:
        """The operator of its groups."""
        return self._operator_of(self.groups, self.covered)

    def matvec(self, x: Vector) -> Vector:
        z = np.asarray(self.part.matvec(x), dtype=float).reshape(self.covered)
        z = z if self.picks is None else z[self.picks]
        return z if self.factors is None else z * self.factors

    def rmatvec(self, y: Vector) -> Vector:
        # A copy, since the caller writes to it and the operator may reuse its buffer.
        return np.array(self.part.rmatvec(self._spread(y, 1)), dtype=float).reshape(self.shape[1])

    def back(self, slopes: Vector, x: Array) -> Vector:
        if x.dtype != np.float32:
            return self.rmatvec(slopes)
        return np.array(self.part.rmatvec(self._spread(slopes, 1).astype(x.dtype)), x.dtype).reshape(self.shape[1])

    def picked(self, rows: Array) -> "OperatorBlock":
        return self._with(self._numbers(rows), None if self.factors is None else self.factors[rows])

    def scaled(self, factors: Vector) -> "OperatorBlock":
        block = copy.copy(self)
        block.factors = factors if self.factors is None else factors * self.factors
        return block

    def entries(self) -> int:
        if given := optional(self.part, "entries"):
            return max(1, int(given()) * self.shape[0] // self.covered)
        return max(1, int(self._sample.entries * self.shape[0]))

    def forget_row_sums(self) -> None:
        if optional(self.part, "squares"):
            vars(self).pop("row_sums", None)

    def squares(self, weights: Vector) -> Vector:
        if given := optional(self.part, "squares"):
            return np.array(given(self._spread(weights, 2)), dtype=float).reshape(self.shape[1])
        return super().squares(weights)

    def estimated_squares(self, weights: Vector, column_sums: Callable[[], Vector]) -> Vector:
        """The bound of `squares` has the right pattern, but not the right size. One random row gives that.

        A column's sum is large either because it has many entries or because they are large. Only the second raises
        its squares faster than the bound, so the random row also decides by which power of the sum they outgrow it.
        """
        bound = self.squares(weights)
        if optional(self.part, "squares") or not (seen := (bound > 0) & ((sums := column_sums()) > 0)).any():
            return bound
        signs = np.random.default_rng(0).choice([-1.0, 1.0], self.shape[0])
        ratios = self.rmatvec(signs * np.sqrt(weights))[seen] ** 2 / bound[seen]
        self.spent += 0.5
        sizes = np.log(sums[seen])
        sizes -= sizes.mean()
        logs = np.log(np.maximum(ratios, _NEGLIGIBLE * (ratios.mean() or 1.0)))
        growth = np.exp(np.clip(sizes @ logs / (sizes @ sizes or 1.0), 0, 1) * sizes)
        bound[seen] *= growth * (np.mean(ratios / growth) or 1.0)
        return bound

    def knows_squares(self) -> bool:
        if optional(self.part, "squares"):
            return True
        sparse = self._sample.entries <= _MOST_DENSITY * self.shape[1]
        return sparse and not self._sample.signed and bool(self.row_sums.min() >= 0)

    def group_count(self) -> int:
        if (keys := group_keys_of(self.operator)) is not None:
            return len(set(keys[self.groups].tolist()))
        return self.groups.size if self.group > 1 else 0

    def most_subsets(self) -> int:
        """One of many workers may hold few groups. It then sits out some steps, in which the others have theirs."""
        own, keys = self.group_count(), group_keys_of(self.operator)
        if own < _FEWEST_GROUPS:
            return own or self.shape[0]
        everyones = -(-self.total // self.group) if keys is None else len(set(keys.tolist()))
        return max(own, min(_SHARED_SUBSETS, everyones // 2))

    def subsets(self, numbers: Array, count: int) -> list[Any]:
        if len(self._subsets) != count:
            self._subsets = self._whole_groups(count) if self.group_count() else super().subsets(self.groups, count)
            self._subset_blocks = {}
        return self._subsets

    def subset(self, rows: Array) -> Block:
        """Those that `subsets` gave are set up once."""
        index = next((index for index, each in enumerate(self._subsets) if each is rows), None)
        if index is None:
            return self.picked(rows)
        if index not in self._subset_blocks:
            self._subset_blocks[index] = block = self._with(self._numbers(rows), None)
            block.part  # noqa: B018 (so that scaled copies share it)
        block = self._subset_blocks[index]
        return block if self.factors is None else block.scaled(self.factors[rows])

    def column_range(self) -> tuple[int, int]:
        given = optional(self.part, "column_range")
        if given is None or self.shape[1] < self.operator.shape[1]:
            return 0, self.shape[1]
        start, stop = map(int, given())
        if not 0 <= start <= stop <= self.shape[1]:
            raise InputError(f"column_range() gave {start} and {stop}, but A has {self.shape[1]:,} columns.")
        return start, stop

    def within(self, start: int, stop: int) -> Block:
        if (start, stop) == (0, self.shape[1]):
            return self
        block = self._with(self._numbers(np.arange(self.shape[0])), self.factors)
        block.span, block.shape = (self.span[0] + start, self.span[0] + stop), (self.shape[0], stop - start)
        return block

    def _with(self, numbers: Array, factors: Array | None) -> "OperatorBlock":
        block = OperatorBlock(self.operator, numbers, factors)
        block.span, block.shape = self.span, (numbers.size, self.shape[1])
        if "_sample" in vars(self):
            block._sample = self._sample
        return block

    def _numbers(self, rows: Array) -> Array:
        """Of some of its rows, in the whole operator."""
        at = rows if self.picks is None else self.picks[rows]
        return self.groups[at // self.group] * self.group + at % self.group

    def _operator_of(self, groups: Array, size: int) -> Operator:
        part: Any = self.operator
        if size < self.total:
            part, wanted = self.operator.rows(rows_in(groups, self.group, self.total)), (size, self.operator.shape[1])
            if tuple(shape := getattr(part, "shape", ())) != wanted or not optional(part, "rmatvec"):
                raise InputError(
                    f"A.rows() must return an operator of shape {wanted}, with matvec and rmatvec. "
                    f"It gave {type(part).__name__} of shape {shape}."
                )
        if self.shape[1] == self.operator.shape[1]:
            return part
        narrowed = optional(part, "columns")
        return narrowed(*self.span) if narrowed else Padded(part, *self.span)

    def _spread(self, y: Vector, power: int) -> Vector:
        """Values for its own rows, times a power of their factors, as values for all rows of its groups."""
        if self.factors is not None:
            y = y * (self.factors if power == 1 else self.factors**power)
        if self.picks is None:
            return y
        spread = np.zeros(self.covered)
        spread[self.picks] = y
        return spread

    def _whole_groups(self, count: int) -> list[Array]:
        if (keys := group_keys_of(self.operator)) is not None:
            labels = np.unique(keys[self.groups], return_inverse=True)[1] % count
        else:  # every count-th group could fall in step with a period in the groups, such as the slices of a view
            labels = np.empty(self.groups.size, int)
            labels[np.argsort(self.groups * SILVER % 1)] = np.arange(labels.size) * count // labels.size
        if (own := self.group_count()) < count:  # spread them out, and from a start that differs between workers
            start = int(self.groups.sum() * SILVER % 1 * count)
            labels = ((labels if keys is None else labels * count // own) + start) % count
        of_rows = np.repeat(labels.astype(np.uint16), self.group)[: self.covered]
        kind = np.int32 if self.covered <= np.iinfo(np.int32).max else int
        return [rows.astype(kind) for rows in split_by(of_rows if self.picks is None else of_rows[self.picks], count)]

    @cached_property
    def _sample(self) -> _Sample:
        count = int(np.clip(self.groups.size // _GROUPS_FOR_A_SAMPLE, *_SAMPLED_ROWS))
        rows = np.random.default_rng(0).choice(self.shape[0], min(count, self.shape[0]), replace=False)
        entries, signed = 0, False
        for number in self._numbers(rows).tolist():
            single = self._with(np.array([number]), None)
            row = single.rmatvec(np.ones(1))
            self.spent += 0.5 * single.covered / self.shape[0]
            if 0 < (largest := np.abs(row).max()) < np.inf:
                row = row[np.abs(row) > _NEGLIGIBLE * largest]
                entries, signed = entries + row.size, signed or bool(row.min() < 0)
        return _Sample(entries / rows.size, signed)
