"""The two ways to share work that an instrument can pick from: one problem split by rows, or a queue of pieces."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Generic, TypeVar

from mpibreg.arrays import Array
from mpibreg.engine.central import resume
from mpibreg.engine.central.machine import CentralMachine, Layout
from mpibreg.engine.central.pool import WorkerPool
from mpibreg.engine.central.queue import PieceQueue
from mpibreg.engine.outcome import Findings, Observer, Outcome, Result
from mpibreg.engine.pieces import Pieces
from mpibreg.engine.signals import StopRequest
from mpibreg.engine.transport.links import Link
from mpibreg.engine.transport.messages import CHUNK_COLUMNS
from mpibreg.engine.worker.piece_worker import PieceWorker
from mpibreg.engine.worker.worker import Position, Worker
from mpibreg.errors import InputError
from mpibreg.formats.stored import Opener
from mpibreg.problems.partition import Partition
from mpibreg.problems.problem import read_start
from mpibreg.problems.sources import MatrixSource, NoRows, Source
from mpibreg.runlog.writer import Writer
from mpibreg.settings import Settings

Found = TypeVar("Found")


@dataclass(frozen=True)
class Caller:
    """What the command line or the Python API adds to a job."""

    observer: Observer = Observer()
    stop: StopRequest = field(default_factory=StopRequest)
    attributes: Mapping[str, Any] = field(default_factory=dict)  # more for the log
    owns_process: bool = False
    """Nothing runs after the job, so a worker that does not stop may be aborted at once."""
    afterwards: Callable[[Result], None] = lambda result: None
    """Called on rank 0 once the log is closed, while the other ranks still watch over it."""
    wants_x: bool = False
    """Whether `Result.x` is to hold a result that was solved in pieces, which otherwise stays in the log."""


@dataclass(frozen=True)
class Job:
    settings: Settings
    attributes: Mapping[str, Any] = field(default_factory=dict, kw_only=True)  # more for the log
    datasets: Callable[[], dict[str, Array]] = field(default=dict, kw_only=True)  # for a new log; asked for on rank 0
    caller: Caller = field(default_factory=Caller, kw_only=True)

    def claim_log(self, workers: int) -> Writer:
        writer = Writer(self.settings.options, workers)
        try:
            if writer.previous:
                resume.check_options(writer, self.settings)
        except InputError:
            writer.close()
            raise
        return writer


@dataclass(frozen=True)
class ReadyJob(Job, ABC):
    """What the transports need of either way."""

    @abstractmethod
    def source(self) -> Source: ...

    @abstractmethod
    def worker(self, position: Position, source: Source) -> Any: ...

    @abstractmethod
    def lead(self, pool: WorkerPool, layout: Layout, writer: Writer) -> Outcome: ...

    def run_central(self, pool: WorkerPool, layout: Layout, writer: Writer) -> Result:
        """Play rank 0's part."""
        new = self.datasets() if writer.file and not writer.previous else {}
        attributes = {**layout.attributes, **self.attributes, **self.caller.attributes, **new}
        outcome = self.lead(pool, replace(layout, attributes=attributes), writer)
        self.caller.observer.ended(outcome)
        for warning in outcome.findings.warnings:
            self.caller.observer.warn(f"warning: {warning}")
        return outcome.result

    def in_process_workers(self, source: Source, threads: tuple[int, ...]) -> list[Worker]:
        if isinstance(source, MatrixSource):
            source.keep = len(threads) > 1
        size = (len(threads), source.partition.rows, source.columns)
        return [self.worker(Position(rank, *size, count), source) for rank, count in enumerate(threads, 1)]

    def pool(self, link: Link, heartbeat_timeout: float = math.inf) -> WorkerPool:
        return WorkerPool(link, self.caller.stop, self.settings.options.stall_timeout, heartbeat_timeout)


@dataclass(frozen=True)
class RowJob(ReadyJob):
    """One problem, whose rows the workers share."""

    open_source: Callable[[], Source]  # called on the workers only
    start: Opener | None = None
    readable: Callable[[], bool] = lambda: True  # whether the problem's files are still as they were
    digest: Callable[[], str] = str  # of inputs that the checksum of the rows leaves out
    review: Callable[[Result, Observer], Findings] | None = None  # a last look at the result, on rank 0

    def source(self) -> Source:
        return self.open_source()

    def worker(self, position: Position, source: Source) -> Worker:
        return Worker(position, source, self.settings, self.caller.stop)

    def lead(self, pool: WorkerPool, layout: Layout, writer: Writer) -> Outcome:
        self.settings.check_sizes(layout.columns, len(pool.ranks))
        if not layout.partition.rows:
            raise InputError("The problem has no rows.")
        if self.settings.options.balance and not layout.shared and len(pool.ranks) > 1:
            raise InputError(
                "balance moves rows between workers, so it needs a problem in files, or shared=True in Python."
            )
        writer.check_space(layout.columns, layout.partition.rows)
        start, grid = None, self.settings.grid
        if self.start:
            start = read_start(self.start, math.prod(grid.frame) if grid else layout.columns)
            start = grid.extend(start) if grid else start
        digest = self.digest() if writer.file else ""
        layout = replace(layout, start=start, readable=self.readable, digest=digest, review=self.review)
        return CentralMachine(pool, self.settings, layout, writer, self.caller.observer).run()


@dataclass(frozen=True)
class QueueJob(ReadyJob):
    """Many problems, each of which one worker solves."""

    pieces: Pieces[Any, Any]

    def source(self) -> Source:
        """The transports take the size of a message from it."""
        source = NoRows()
        source.shared, source.columns, source.partition = True, CHUNK_COLUMNS, Partition(1)
        return source

    def worker(self, position: Position, source: Source) -> PieceWorker:
        return PieceWorker(position, self.pieces, self.settings, self.caller.stop)

    def lead(self, pool: WorkerPool, layout: Layout, writer: Writer) -> Outcome:
        self.settings.check_ranks(len(pool.ranks))
        writer.constants |= layout.attributes
        queue = PieceQueue(self.pieces, pool, self.settings, writer, self.caller.observer)
        pool.on_progress = queue.hear
        for rank, worker in getattr(pool.link, "workers", {}).items():  # those in this process need no message
            worker.tell = lambda stage, done, rank=rank: queue.hear(rank, stage, done)
        outcome = queue.run()
        if not self.caller.wants_x:
            return outcome
        return replace(outcome, result=replace(outcome.result, x=writer.whole("image").ravel()))


@dataclass(frozen=True)
class SurveyedJob(Job, Generic[Found]):
    """A job that depends on a first look at the data. Rank 0 takes it, and every rank gets what it found."""

    survey: Callable[[Mapping[str, Any], Observer], Found]  # it gets the attributes of the log that is resumed, if any
    job_for: Callable[[Found], ReadyJob]

    def ready(self, found: Found) -> ReadyJob:
        job = self.job_for(found)
        return replace(job, caller=self.caller, attributes={**self.attributes, **job.attributes})
