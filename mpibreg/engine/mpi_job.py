"""Run a job on an MPI communicator. Every rank that lives leaves with the same result or the same exception."""

import atexit
import json
import socket
import sys
import zlib
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from mpibreg import memory
from mpibreg.engine.central.machine import Layout
from mpibreg.engine.central.pool import WorkerPool, spell_ranks
from mpibreg.engine.job import Job, ReadyJob, SurveyedJob
from mpibreg.engine.local import blas_threads, numerics, run_here
from mpibreg.engine.outcome import SOLVED, Outcome, Result
from mpibreg.engine.signals import CALLERS_HEARTBEAT_TIMEOUT, StopRequest
from mpibreg.engine.transport import messages as m
from mpibreg.engine.transport.abort import abort
from mpibreg.engine.transport.exchange import Unanswered, exchange
from mpibreg.engine.transport.heartbeat import Heartbeat
from mpibreg.engine.transport.mpi import MpiLink, serve
from mpibreg.engine.worker.cores import Place, share_cores
from mpibreg.engine.worker.worker import Position
from mpibreg.errors import InputError, Lost, RunError
from mpibreg.methods.base import Spectrum
from mpibreg.methods.tuning import Guess
from mpibreg.problems.partition import Partition
from mpibreg.problems.sources import Source
from mpibreg.runlog import lock
from mpibreg.runlog.writer import Writer
from mpibreg.settings import Settings

# Seconds to wait for a goodbye when the job should end soon: from a worker with no heartbeat, and from one with.
_BRIEFLY, _AT_MOST = 3.0, 60.0
_MOST_CENTRAL_THREADS = 8  # the central step is limited by memory beyond that
_ERRORS = (KeyboardInterrupt, InputError, Lost, RunError)

abandoned: list[object] = []
"""What holds requests to ranks that may live but do not answer. It must live on, and MPI_Finalize would hang."""
_with_the_dead: list[object] = []


class _Opening(NamedTuple):
    """What one rank found when it opened the problem."""

    place: Place
    model: str
    partition: Partition = Partition(0)
    columns: int = 0
    shared: bool = False
    entries: int = 0
    spectrum: Spectrum | None = None
    guess: Guess = Guess()


class _Failure(NamedTuple):
    """An exception on its way to the other ranks."""

    kind: type[BaseException]
    text: str

    @classmethod
    def of(cls, error: BaseException, rank: int) -> "_Failure":
        if isinstance(error, MemoryError):
            error = RunError(f"Rank {rank} failed. {memory.exhausted(error)}")
        kind = next((known for known in _ERRORS if isinstance(error, known)), None)
        text = str(error) if kind else f"Rank {rank} failed with {type(error).__name__}: {error}"
        return cls(kind or RunError, text[:1500])


class _Role(NamedTuple):
    position: Position
    crowded: bool
    log: Path | None
    layout: Layout | None  # for rank 0


def run_on(comm: MPI.Intracomm, make_job: Callable[[], Job]) -> Result:
    """On a caller's communicator."""
    if comm.size == 1:
        return run_here(make_job())
    comm, before = comm.Dup(), len(abandoned + _with_the_dead)  # so that no message of the caller's matches one of ours
    try:
        return run_with(Heartbeat(comm, CALLERS_HEARTBEAT_TIMEOUT), make_job, StopRequest())
    finally:
        if len(abandoned + _with_the_dead) == before:
            comm.Free()


def run_with(heartbeat: Heartbeat, make_job: Callable[[], Job], stop: StopRequest) -> Result:
    rank, unheard = heartbeat.comm.rank, set[int]()
    try:
        with ExitStack() as stack:
            try:
                job, opened, role = _set_up(heartbeat, make_job, stack, stop)
            except KeyboardInterrupt as signal:
                unheard.update(heartbeat.silences if isinstance(signal, Unanswered) else ())
                return Outcome.before_the_start().result
            if isinstance(opened, Writer):
                assert role.layout
                with numerics(1):
                    link = MpiLink(heartbeat, role.layout.columns, role.crowded)
                    return _lead(link, job, role.layout, opened, unheard)
            heartbeat.on_hurry = lambda: setattr(job.caller.stop, "requested", True)
            heartbeat.seen_elsewhere = lambda: role.log is not None and lock.beats(role.log)
            with numerics(blas_threads(opened, role.position.threads)):
                return _outcome(serve(heartbeat, job.worker(role.position, opened), role.crowded, job.caller.stop))
    except MPI.Exception as error:
        heartbeat.gone.update(heartbeat.silences)
        raise Lost("Rank 0 has died." if 0 in heartbeat.failed() else f"MPI failed on rank {rank}: {error}") from error
    except Exception as error:
        if not isinstance(error, InputError | RunError):  # only this rank knows
            heartbeat.gone.update(heartbeat.silences)
        raise
    finally:
        _end_heartbeat(heartbeat, unheard)


def _end_heartbeat(heartbeat: Heartbeat, unheard: set[int]) -> None:
    left = heartbeat.close(unheard)
    if left and (heartbeat.comm.rank or left - heartbeat.failed()):
        abandoned.append(heartbeat)
        atexit.register(abort, int(sys.exception() is not None))
    elif left:
        _with_the_dead.append(heartbeat)


def _set_up(
    heartbeat: Heartbeat, make_job: Callable[[], Job], stack: ExitStack, stop: StopRequest
) -> tuple[ReadyJob, Writer | Source, _Role]:
    """Rank 0 claims the log, and the workers open the problem."""
    comm = heartbeat.comm
    job: Job
    opened: Writer | Source
    stack.enter_context(memory.shared_by(exchange(heartbeat, stop, socket.gethostname(), _neighbours)))

    def claim() -> None:
        nonlocal job, opened
        with stop.interrupting():
            job = make_job()
        heartbeat.timeout = job.settings.options.heartbeat_timeout or heartbeat.timeout
        if comm.rank == 0:
            opened = stack.enter_context(closing(job.claim_log(comm.size - 1)))

    def survey(heard: dict[int, None]) -> dict[int, Any]:
        assert isinstance(opened, Writer)
        with stop.interrupting():
            found = job.survey(opened.previous, job.caller.observer) if isinstance(job, SurveyedJob) else None
        return dict.fromkeys(heard, found)

    def open_() -> _Opening:
        nonlocal job, opened
        with stop.interrupting():
            job = job.ready(found) if isinstance(job, SurveyedJob) else job
            assert isinstance(job, ReadyJob)
            if comm.rank == 0:
                return _Opening(Place.here(), _model(job.settings))
            opened = source = job.source()
        sizes = (source.partition, source.columns, source.shared, source.entries)
        return _Opening(Place.here(), _model(job.settings), *sizes, source.spectrum, source.guess)

    found = _together(heartbeat, stop, claim, survey)
    role = _together(heartbeat, stop, open_, lambda heard: _roles(job, heard, comm.size))
    assert isinstance(job, ReadyJob)
    return job, opened, role


def _together(
    heartbeat: Heartbeat,
    stop: StopRequest,
    step: Callable[[], Any],
    answers: Callable[[dict[int, Any]], dict[int, Any]],
) -> Any:
    """Each rank takes the step, and rank 0 answers what they found. If either fails on one rank, it fails on all."""
    cause: BaseException | None = None

    def attempt(work: Callable[[], Any]) -> Any:
        nonlocal cause
        try:
            return work()
        except (Exception, KeyboardInterrupt) as error:
            return _Failure.of(cause := error, heartbeat.comm.rank)

    def answer(heard: dict[int, Any]) -> dict[int, Any]:
        told = next((each for each in heard.values() if isinstance(each, _Failure)), None)
        told = told or attempt(lambda: answers(heard))
        return dict.fromkeys(heard, told) if isinstance(told, _Failure) else told

    if isinstance(own := exchange(heartbeat, stop, attempt(step), answer), _Failure):
        raise own.kind(own.text) from cause
    return own


def _model(settings: Settings) -> str:
    """What the ranks must agree on."""
    plain, declared, support = settings.plain(), settings.options.declared(), settings.objective.support
    model = repr([value for name, value in plain.items() if declared[name].changes_problem or name == "grace"])
    return model + ("" if support is None else f"{zlib.crc32(support.tobytes())}")


def _neighbours(hosts: dict[int, str]) -> dict[int, int]:
    workers = Counter(host for rank, host in hosts.items() if rank)
    return {rank: workers[host] for rank, host in hosts.items()}


def _roles(job: Job, heard: dict[int, _Opening], size: int) -> dict[int, _Role]:
    if len(heard) == 1:
        raise Lost("Every worker was lost before the start.")
    nowhere = _Opening(Place("", frozenset({0})), heard[0].model)
    openings = [heard.get(rank, nowhere) for rank in range(size)]
    cores = share_cores([opening.place for opening in openings], job.settings.options.threads)
    layout, log = _layout(openings, cores), job.settings.options.log
    return {
        rank: _Role(
            Position(rank, size - 1, layout.partition.rows, layout.columns, cores[rank][0]),
            cores[rank][1],
            Path(log).resolve() if log else None,
            None if rank else layout,
        )
        for rank in heard
    }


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
    hosts = json.dumps(list(dict.fromkeys(opening.place.host for opening in openings if opening.place.host)))
    threads = tuple(count for count, _ in cores[1:])
    entries = usual.entries if usual.shared else sum(opening.entries for opening in workers.values())
    # The workers wait while rank 0 takes a step of `fast`, so it may use their cores.
    own = min(len(openings[0].place.cores), _MOST_CENTRAL_THREADS)
    return Layout(
        partition,
        usual.columns,
        entries,
        shares,
        usual.shared,
        threads,
        own,
        spectrum=usual.spectrum,
        guess=usual.guess,
        attributes={"hosts": hosts},
    )


def _lead(link: MpiLink, job: ReadyJob, layout: Layout, writer: Writer, unheard: set[int]) -> Result:
    """The workers that give no goodbye are added to `unheard`."""
    pool, stop_order = job.pool(link, link.heartbeat.timeout), m.Message(layout.columns, len(link.orders))
    solution, cause = [], None
    ending: Result | _Failure
    try:
        with closing(writer):
            result = job.run_central(pool, layout, writer)
        job.caller.afterwards(result)
        ending = replace(result, x=np.zeros(0))
        solution = (
            [] if job.caller.owns_process or result.x.size != layout.columns else [result.x]
        )  # only a caller on each rank has a use for it
    except BaseException as error:
        ending, cause = _Failure.of(error, 0), error
    hasty = job.caller.owns_process and (isinstance(ending, _Failure) or ending.status not in SOLVED)
    unheard |= link.close(stop_order.write_object(m.STOP, ending, *solution), _waiting_rule(pool, hasty))
    if silent := unheard - link.heartbeat.failed():
        job.caller.observer.note(f"{spell_ranks(silent).capitalize()} did not stop, so the job will end by MPI_Abort.")
    if unheard:
        (abandoned if silent else _with_the_dead).append(link)
    try:
        return replace(_outcome(stop_order), x=result.x) if cause is None else _outcome(stop_order)
    except (InputError, RunError) as error:
        raise error from cause


def _waiting_rule(pool: WorkerPool, hasty: bool) -> Callable[[int, float], bool]:
    """A worker whose heart beats is waited for, however slow it is, unless it has stalled or time presses."""

    def is_worth_waiting_for(worker: int, waited: float) -> bool:
        silence = pool.link.silence(worker)
        if worker in pool.away - pool.distant and worker in pool.busy:
            return waited < _BRIEFLY
        if hasty:
            return waited < _BRIEFLY or (silence < _BRIEFLY and waited < _AT_MOST)
        return silence < pool.patience(worker)

    return is_worth_waiting_for


def _outcome(stop_order: m.Message) -> Result:
    if isinstance(ending := stop_order.read_object(), _Failure):
        raise ending.kind(ending.text)
    return replace(ending, x=stop_order.after_text[0].copy())
