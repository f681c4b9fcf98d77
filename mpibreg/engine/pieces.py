"""What an instrument gives the engine when its work comes in pieces, and what it gets back."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Generic, TypeVar

from mpibreg.engine.outcome import Findings, Result
from mpibreg.engine.signals import StopRequest
from mpibreg.runlog.identity import Identity
from mpibreg.runlog.writer import Writer

Task = TypeVar("Task")
Answer = TypeVar("Answer")

WORST_FIRST = ("diverged", "limit", "settled", "converged")


@dataclass
class Report:
    """What a worker has to say of a piece, beside the answer itself."""

    notes: list[str] = field(default_factory=list)  # each is shown once, however many pieces have it
    history: list[tuple[float, float]] = field(default_factory=list)  # passes and F, for /pieces/progress
    gradients: float = 0.0  # on an emulated cluster, each of them takes --pace


@dataclass(frozen=True)
class Context:
    """What a worker lends to the solve of one piece."""

    threads: int = 1
    seconds: float = math.inf  # until --max-time
    stop: StopRequest = field(default_factory=StopRequest)  # once it is requested, raise KeyboardInterrupt
    progress: Callable[[str, float], None] = lambda stage, done: None  # the stage, and the part of the piece done
    report: Report = field(default_factory=Report)


class Pieces(ABC, Generic[Task, Answer]):
    """Every rank makes one. Workers call only `solve`, and rank 0 calls the rest. Tasks and answers are pickled."""

    @abstractmethod
    def solve(self, task: Task, context: Context) -> Answer: ...

    @abstractmethod
    def identity(self) -> Identity:
        """By which a log is known to belong to this problem."""

    @abstractmethod
    def open(self, log: Writer, workers: int) -> None:
        """Plan the result, which is the log's dataset "image", and read what an earlier job has done."""

    @abstractmethod
    def next(self) -> Task | None:
        """One that can be begun now."""

    @abstractmethod
    def put_back(self, task: Task) -> None:
        """Its worker was lost."""

    @abstractmethod
    def keep(self, task: Task, answer: Answer) -> None:
        """Put it into the log."""

    @abstractmethod
    def is_done(self) -> bool: ...

    @abstractmethod
    def share(self, task: Task | None) -> float:
        """The part of all the work that a task is, or for None the part that is kept. It gives the time left."""

    @abstractmethod
    def result(self) -> Result:
        """Of the pieces so far, with the status that the run would end with now. The engine adds its counts."""

    def light(self, task: Task) -> Task:
        """What rank 0 keeps of a task that has gone out, for `keep` and `put_back`. Leave out its large arrays."""
        return task

    def findings(self) -> Findings:
        """Asked for at each checkpoint, and at the end."""
        return Findings()
