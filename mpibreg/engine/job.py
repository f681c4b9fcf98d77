"""A job, and how to run one inside this process: on the real clock or on a simulated one."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from mpibreg.arrays import Array
from mpibreg.engine.central import resume
from mpibreg.engine.central.machine import CentralMachine, Layout
from mpibreg.engine.central.pool import WorkerPool
from mpibreg.engine.central.queue import PieceQueue
from mpibreg.engine.outcome import Observer, Outcome, Result
from mpibreg.engine.signals import StopRequest
from mpibreg.engine.transport.links import FREE, Link, LocalLink, MessageCost, SimulatedLink
from mpibreg.engine.worker.cores import Place
from mpibreg.engine.worker.worker import Position, Worker
from mpibreg.errors import InputError
from mpibreg.formats.stored import Opener
from mpibreg.problems.problem import read_start
from mpibreg.problems.sources import MatrixSource, OperatorSource, Source
from mpibreg.runlog.writer import Writer
from mpibreg.settings import Settings

_OF_THE_CLUSTER = ("log", "output", "resume", "overwrite", "slow", "pace", "stall_timeout", "drop_stalled", "balance")


@dataclass(frozen=True)
class Job:
    settings: Settings
    open_source: Callable[[], Source]
    """Called on the workers only."""
    start: Opener | None = None
    attributes: dict[str, Any] = field(default_factory=dict)
    datasets: Callable[[], dict[str, Array]] = dict
    """More for a new log, asked for on rank 0 only."""
    readable: Callable[[], bool] = lambda: True
    """Whether the problem's files are still as they were."""
    observer: Observer = Observer()
    stop: StopRequest = field(default_factory=StopRequest)
    owns_process: bool = False
    """Nothing runs after the job, so a worker that does not stop may be aborted at once."""
    afterwards: Callable[[Result], None] = lambda result: None
    """Called on rank 0 once the log is closed, while the other ranks still watch over it."""
    sink: Array | None = None
    """Gets a solution that is solved in pieces, where there is to be one in memory."""

    def claim_log(self, workers: int) -> Writer:
        writer = Writer(self.settings.logging, workers)
        try:
            if writer.previous:
                resume.check_options(writer, self.settings)
        except InputError:
            writer.close()
            raise
        return writer

    def run_central(self, pool: WorkerPool, layout: Layout, writer: Writer) -> Result:
        """Play the central machine's part."""
        self.settings.check_sizes(layout.columns, len(pool.ranks))
        if not layout.partition.rows:
            raise InputError("The problem has no rows.")
        if self.settings.cluster.balance and not layout.shared and len(pool.ranks) > 1:
            raise InputError(
                "balance moves rows between workers, so it needs a problem in files. Use the command line."
            )
        writer.check_space(layout.columns, layout.partition.rows)
        start, grid = None, self.settings.grid
        if self.start:
            start = (
                grid.extend(read_start(self.start, math.prod(grid.frame)))
                if grid
                else read_start(self.start, layout.columns)
            )
        layout = replace(layout, start=start, readable=self.readable, attributes=self.constants(layout, writer))
        outcome = CentralMachine(pool, self.settings, layout, writer, self.observer).run()
        self.observer.ended(outcome)
        return outcome.result

    def run_queue(self, queue: PieceQueue) -> Result:
        """Play the central machine's part for work that comes in pieces."""
        outcome = queue.run()
        if self.sink is not None and "image" in queue.writer.planned:
            for i in range(len(self.sink)):
                self.sink[i] = queue.writer.stored("image", i)
        self.observer.ended(outcome)
        return outcome.result

    def constants(self, layout: Layout, writer: Writer) -> dict[str, Any]:
        return layout.attributes | self.attributes | (self.datasets() if writer.file and not writer.previous else {})

    def worker(self, position: Position, source: Source) -> Worker:
        return Worker(position, source, self.settings, self.stop)

    def in_process_workers(self, source: Source, threads: tuple[int, ...]) -> list[Worker]:
        if isinstance(source, MatrixSource):
            source.keep = len(threads) > 1
        size = (len(threads), source.partition.rows, source.columns)
        return [self.worker(Position(rank, *size, count), source) for rank, count in enumerate(threads, 1)]

    def pool(self, link: Link, heartbeat_timeout: float = math.inf) -> WorkerPool:
        return WorkerPool(link, self.stop, self.settings.cluster.stall_timeout, heartbeat_timeout)


@contextmanager
def numerics(threads: int) -> Iterator[None]:
    """Keep BLAS to this rank's cores. Overflow is no warning, since the run checks its own numbers."""
    keep_freed_memory()
    with threadpool_limits(threads), np.errstate(all="ignore"):
        yield


def keep_freed_memory() -> None:
    """Once glibc has seen a block this large freed, it keeps twice as much for reuse.

    Otherwise each temporary vector goes back to the system and is faulted in again, page by page.
    """
    np.empty(31 << 20, np.uint8)


def blas_threads(source: Source, threads: int) -> int:
    """The fused loops bring their own threads, and BLAS's would spin against them. An operator may want BLAS's."""
    return threads if isinstance(source, OperatorSource) else 1


def run_here(job: Job) -> Result:
    """Solve with one worker, in this process."""
    threads = job.settings.cluster.threads or len(Place.here().cores)
    job.afterwards(result := _run(job, (threads,), LocalLink))
    return result


def without_the_cluster(options: Mapping[str, Any]) -> dict[str, Any]:
    """The options that a worker solves a piece with."""
    return {name: value for name, value in options.items() if name not in _OF_THE_CLUSTER}


def solve_piece(job: Job) -> tuple[Outcome, dict[str, Any]]:
    """In this process, with what rank 0 is to be told of it."""
    outcomes, notes = list[Outcome](), list[str]()
    result = run_here(replace(job, observer=Observer(note=notes.append, warn=notes.append, ended=outcomes.append)))
    if result.status == "interrupted":
        raise KeyboardInterrupt
    bound = math.nan if result.lower_bound is None else result.lower_bound
    facts = {"x": None, "lower_bound": bound, "epsilon": outcomes[0].epsilon, "path": outcomes[0].path, "notes": notes}
    return outcomes[0], vars(result) | facts


def run_simulated(job: Job, workers: int, stretch: Callable[[int, int], float], cost: MessageCost = FREE) -> Result:
    job = replace(job, attributes=job.attributes | {"simulated": True})
    return _run(job, (1,) * workers, lambda dispatcher: SimulatedLink(dispatcher, stretch, cost))


def _run(job: Job, threads: tuple[int, ...], connect: Callable[[list[Worker]], Link]) -> Result:
    with closing(job.claim_log(len(threads))) as writer:
        try:
            with job.stop.interrupting():
                source = job.open_source()
        except KeyboardInterrupt:
            job.observer.ended(outcome := Outcome.before_the_start())
            return outcome.result
        link = connect(job.in_process_workers(source, threads))
        sizes = (source.partition, source.columns, source.entries)
        layout = Layout(
            *sizes,
            (1.0,) * len(threads),
            source.shared,
            threads,
            threads[0],
            spectrum=source.spectrum,
            guess=source.guess,
        )
        with numerics(blas_threads(source, threads[0])):
            return job.run_central(job.pool(link), layout, writer)
