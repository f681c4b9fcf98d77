"""Run a job on an MPI communicator. Every rank leaves with the same result or the same exception."""

import atexit
import json
import socket
import zlib
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import replace
from typing import Any, NamedTuple

from mpi4py import MPI

from mpibreg.engine.central.machine import Layout
from mpibreg.engine.central.team import spell_ranks
from mpibreg.engine.job import Job, blas_threads, numerics, run_here
from mpibreg.engine.outcome import Ending, Result
from mpibreg.engine.signals import Alarm
from mpibreg.engine.transport import messages as m
from mpibreg.engine.transport.mpi import MpiLink, poll, serve
from mpibreg.engine.worker.cores import Place, share_cores
from mpibreg.engine.worker.worker import Position
from mpibreg.errors import InputError, RunError
from mpibreg.inputs import memory
from mpibreg.inputs.partition import Partition
from mpibreg.inputs.sources import Source
from mpibreg.runlog.writer import Writer

_PATIENCE = 3.0  # seconds for a worker to say goodbye, beyond the gradient it is on

_MOST_CENTRAL_THREADS = 8  # the central step is limited by memory beyond that

abandoned: list[object] = []
"""Links with workers that never said goodbye. Their buffers must live on, and MPI_Finalize would hang."""


class _Opening(NamedTuple):
    """What one rank found when it opened the problem."""

    place: Place
    model: str
    partition: Partition = Partition(0)
    columns: int = 0
    shared: bool = False
    entries: int = 0


def run_on(comm: MPI.Intracomm, make_job: Callable[[], Job], alarm: Alarm) -> Result:
    if comm.size == 1:
        return run_here(make_job())
    with ExitStack() as stack:
        comm, before = comm.Dup(), len(abandoned)  # so that no message of the caller's can match one of ours
        stack.callback(lambda: comm.Free() if len(abandoned) == before else None)
        hosts = comm.allgather(socket.gethostname())
        stack.enter_context(memory.shared_by(hosts[1:].count(hosts[comm.rank])))
        try:
            job, opened, openings = _set_up(comm, make_job, stack, alarm)
        except KeyboardInterrupt:
            return Ending.before_the_start().result
        cores = share_cores([opening.place for opening in openings], job.settings.cluster.threads)
        layout, (threads, crowded) = _layout(openings, cores), cores[comm.rank]
        if isinstance(opened, Writer):
            with numerics(1):
                return _lead(MpiLink(comm, layout.columns, crowded), job, layout, opened)
        position = Position(comm.rank, comm.size - 1, layout.partition.rows, layout.columns, threads)
        with numerics(blas_threads(opened, threads)):
            return _outcome(serve(comm, job.worker(position, opened), crowded, job.alarm))


def _set_up(
    comm: MPI.Comm, make_job: Callable[[], Job], stack: ExitStack, alarm: Alarm
) -> tuple[Job, Writer | Source, list[_Opening]]:
    """Rank 0 claims the log, and the workers open the problem. If that fails on one rank, it fails on all."""
    opening = None
    cause: BaseException | None = None
    opened: Writer | Source
    try:
        with alarm.interrupting():
            job = make_job()
        plain = job.settings.plain()
        support = job.settings.objective.support
        model = repr([plain[name] for name in (*vars(job.settings.method), *vars(job.settings.model))])
        model += "" if support is None else f"{zlib.crc32(support.tobytes())}"
        if comm.rank == 0:
            opened, opening = stack.enter_context(closing(job.claim_log(comm.size - 1))), _Opening(Place.here(), model)
        else:
            with alarm.interrupting():
                opened = source = job.open_source()
            opening = _Opening(Place.here(), model, source.partition, source.columns, source.shared, source.entries)
    except (Exception, KeyboardInterrupt) as error:
        cause = error
    barrier = comm.Ibarrier()
    poll(lambda: barrier.Test() or alarm.rung, crowded=True)  # quick ranks must not spin against those still reading
    if not poll(barrier.Test, True, _PATIENCE):  # the signal has not reached them
        abandoned.append(barrier)
        raise KeyboardInterrupt
    openings, faults = zip(*comm.allgather((opening, cause and _describe(cause, comm.rank))))
    if any(faults):
        raise _error(next(filter(None, faults))) from cause
    return job, opened, list(openings)


def _layout(openings: list[_Opening], cores: list[tuple[int, bool]]) -> Layout:
    workers = dict(enumerate(openings[1:], 1))
    if odd := [rank for rank, opening in workers.items() if opening.model != openings[0].model]:
        raise InputError(f"Rank {odd[0]} was given another objective or algorithm than rank 0. They must agree.")
    holders = {rank: opening for rank, opening in workers.items() if opening.partition.rows}
    if not holders:
        raise InputError("No worker brought any rows. Rank 0 holds none; the others pass their own.")
    first, usual = next(iter(holders.items()))
    for rank, opening in holders.items():
        if opening.columns != usual.columns or (usual.shared and opening.partition != usual.partition):
            sizes = (
                f"{s.partition.rows:,} rows and {s.columns:,} columns on rank {r}"
                for r, s in ((first, usual), (rank, opening))
            )
            raise InputError(f"A has {', but '.join(sizes)}.")
    counts = tuple(float(opening.partition.rows) for opening in workers.values())
    partition = usual.partition if usual.shared else Partition(int(sum(counts)), strip=1)
    shares = (1.0,) * len(workers) if usual.shared else counts
    hosts = json.dumps(list(dict.fromkeys(opening.place.host for opening in openings)))
    threads = tuple(count for count, _ in cores[1:])
    entries = usual.entries if usual.shared else sum(opening.entries for opening in workers.values())
    # The workers wait while rank 0 takes a step of `fast`, so it may use their cores.
    own = min(len(openings[0].place.cores), _MOST_CENTRAL_THREADS)
    return Layout(partition, usual.columns, entries, shares, usual.shared, threads, own, attributes={"hosts": hosts})


def _lead(link: MpiLink, job: Job, layout: Layout, writer: Writer) -> Result:
    team, last_word, cause = job.team(link), m.Message(layout.columns, len(link.orders)), None
    solution = []
    try:
        result = job.conduct(team, layout, writer)
        words = vars(result) | {"x": None}
        solution = [] if job.owns_process else [result.x]  # only a caller on each rank has a use for it
    except BaseException as error:
        words, cause = _describe(error, 0), error
    writer.close()
    stop = last_word.write_facts(m.STOP, words, *solution)
    patience = _PATIENCE
    if words.get("status") != "interrupted":
        patience += 3 * max(map(team.speeds.round_trip, team.ranks))
    if not (job.owns_process or team.away):
        patience += 60  # the caller's program goes on, and should not be aborted over a slow gradient
    if silent := link.close(stop, patience):
        job.observer.note(f"{spell_ranks(silent).capitalize()} did not stop, so the job will end by MPI_Abort.")
        abandoned.append(link)
        atexit.register(MPI.COMM_WORLD.Abort, int(cause is not None))
    try:
        return replace(_outcome(last_word), x=result.x) if cause is None else _outcome(last_word)
    except (InputError, RunError) as error:
        raise error from cause


def _outcome(last_word: m.Message) -> Result:
    words = last_word.read_facts()
    if "error" in words:
        raise _error(words)
    return Result(**words | {"x": last_word.after_text[0].copy()})


def _describe(error: BaseException, rank: int) -> dict[str, Any]:
    if isinstance(error, MemoryError):
        error = RunError(f"Rank {rank} failed. {memory.exhausted(error)}")
    known = isinstance(error, InputError | RunError)
    text = str(error) if known else f"Rank {rank} failed with {type(error).__name__}: {error}"
    return {"error": text[:600], "input": isinstance(error, InputError), "signal": isinstance(error, KeyboardInterrupt)}


def _error(words: dict[str, Any]) -> BaseException:
    return KeyboardInterrupt() if words["signal"] else (InputError if words["input"] else RunError)(words["error"])
