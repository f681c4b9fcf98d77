"""The usual kind of pieces: a list that is known at the start, of which each fills its own region of the result."""

import math
from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mpibreg.arrays import Array
from mpibreg.engine.outcome import SOLVED, Outcome, Result
from mpibreg.engine.pieces import WORST_FIRST, Pieces
from mpibreg.runlog.writer import Writer


@dataclass(frozen=True)
class PieceRow:
    """A row of the log's table /pieces. A subclass may add columns."""

    number: int
    status: str
    objective: float = 0.0
    lower_bound: float = 0.0
    gap: float = 0.0
    passes: float = 0.0
    smooth: float = math.nan
    epsilon: float = math.nan

    @classmethod
    def of(cls, number: int, outcome: Outcome) -> "PieceRow":
        result = outcome.result
        numbers = (result.objective, result.lower_bound, result.gap, result.passes, result.smooth, outcome.epsilon)
        return cls(number, result.status, *(math.nan if each is None else each for each in numbers))


class Numbered(NamedTuple):
    number: int
    leader: PieceRow | None  # how the piece that this one goes by turned out


class Solved(NamedTuple):
    row: PieceRow
    x: Array  # of its region


class NumberedPieces(Pieces[Numbered, Solved]):
    row_type = PieceRow
    overlapping = False
    """Pieces that overlap each have a proof, but the whole that they make up has none."""

    def __init__(self, shape: tuple[int, ...], count: int) -> None:
        self.shape, self.count = shape, count

    @abstractmethod
    def region(self, number: int) -> tuple[slice, ...]:
        """Of the result, with both ends of each axis."""

    def leader(self, number: int) -> int:
        """The piece that must be solved first, to settle β for this one. By default it is the piece itself."""
        return number

    def open(self, log: Writer, workers: int) -> None:
        log.check_space(math.prod(self.shape), vectors=1)
        log.plan("image", self.shape, "f8")
        self.log, self.table = log, log.table("pieces", self.row_type)
        stricter = bool(log.previous) and log.options.tol < log.previous["settings"]["tol"]
        newest = {row.number: row for row in self.table.rows}
        self.solved = {number: row for number, row in newest.items() if row.status in SOLVED and not stricter}
        self.todo = [number for number in range(self.count) if number not in self.solved]

    def next(self) -> Numbered | None:
        for at, number in enumerate(self.todo):
            if (leader := self.leader(number)) == number or leader in self.solved:
                return Numbered(self.todo.pop(at), self.solved.get(leader))
        return None

    def put_back(self, task: Numbered) -> None:
        self.todo.insert(0, task.number)

    def keep(self, task: Numbered, answer: Solved) -> None:
        region, self.solved[task.number] = self.region(task.number), answer.row
        self.table.append(answer.row)
        self.log.patch("image", region, answer.x.reshape([part.stop - part.start for part in region]))

    def is_done(self) -> bool:
        return len(self.solved) == self.count

    def share(self, task: Numbered | None) -> float:
        return (1 if task else len(self.solved)) / self.count

    def result(self) -> Result:
        if not (rows := self.solved.values()):
            return Result(np.zeros(0), math.nan, None, None, "limit", 0, 0.0, smooth=math.nan)
        found = {row.status for row in rows} | {
            "settled" if self.overlapping else "",
            "" if self.is_done() else "limit",
        }
        status, bound = next(each for each in WORST_FIRST if each in found), sum(row.lower_bound for row in rows)
        smooth = float(np.median([row.smooth for row in rows if row.smooth >= 0] or math.nan))
        passes = sum(row.passes for row in rows) / self.count
        result = Result(np.zeros(0), sum(row.objective for row in rows), None, None, status, 0, 0.0, passes, smooth)
        proven = self.is_done() and not (self.overlapping or math.isnan(bound))
        return replace(result, lower_bound=bound, gap=max(row.gap for row in rows)) if proven else result
