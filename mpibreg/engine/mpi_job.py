"""Run a job on an MPI communicator. Every rank leaves with the same result or the same exception."""

import atexit
import json
from collections.abc import Callable
from contextlib import ExitStack, closing
from typing import Any, NamedTuple

from mpi4py import MPI

from mpibreg.engine.central.machine import Layout
from mpibreg.engine.central.team import spell_ranks
from mpibreg.engine.job import Job, blas_threads, numerics, run_here
from mpibreg.engine.outcome import Result
from mpibreg.engine.transport import messages as m
from mpibreg.engine.transport.mpi import MpiLink, poll, serve
from mpibreg.engine.worker.cores import Place, share_cores
from mpibreg.engine.worker.worker import Position, Worker
from mpibreg.errors import InputError, RunError
from mpibreg.inputs.partition import Partition
from mpibreg.inputs.sources import Source
from mpibreg.runlog.writer import Writer

_PATIENCE = 3.0  # seconds for a worker to say goodbye, beyond the gradient it is on

abandoned: list[MpiLink] = []
"""Links with workers that never said goodbye. Their buffers must live on, and MPI_Finalize would hang."""


class _Opening(NamedTuple):
    """What one rank found when it opened the problem."""

    place: Place
    model: str
    partition: Partition = Partition(0)
    columns: int = 0
    shared: bool = False


def run_on(comm: MPI.Intracomm, make_job: Callable[[], Job]) -> Result:
    if comm.size == 1:
        return run_here(make_job())
    with ExitStack() as stack:
        comm, before = comm.Dup(), len(abandoned)  # so that no message of the caller's can match one of ours
        stack.callback(lambda: comm.Free() if len(abandoned) == before else None)
        job, opened, openings = _set_up(comm, make_job, stack)
        cores = share_cores([opening.place for opening in openings], job.settings.cluster.threads)
        layout, (threads, crowded) = _layout(openings, cores), cores[comm.rank]
        if isinstance(opened, Writer):
            with numerics(1):
                return _lead(MpiLink(comm, layout.columns, crowded), job, layout, opened)
        position = Position(comm.rank, comm.size - 1, layout.partition.rows, layout.columns, threads)
        with numerics(blas_threads(opened, threads)):
            return _outcome(serve(comm, Worker(position, opened, job.settings), crowded, job.alarm))


def _set_up(
    comm: MPI.Comm, make_job: Callable[[], Job], stack: ExitStack
) -> tuple[Job, Writer | Source, list[_Opening]]:
    """Rank 0 claims the log, and the workers open the problem. If that fails on one rank, it fails on all."""
    opening, cause = None, None
    opened: Writer | Source
    try:
        job = make_job()
        plain = job.settings.plain()
        model = repr([plain[name] for name in (*vars(job.settings.method), *vars(job.settings.model))])
        if comm.rank == 0:
            opened, opening = stack.enter_context(closing(job.claim_log(comm.size - 1))), _Opening(Place.here(), model)
        else:
            opened = source = job.open_source()
            opening = _Opening(Place.here(), model, source.partition, source.columns, source.shared)
    except Exception as error:
        cause = error
    poll(comm.Ibarrier().Test, crowded=True)  # so that quick ranks do not spin against those still reading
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
    return Layout(partition, usual.columns, shares, usual.shared, threads, attributes={"hosts": hosts})


def _lead(link: MpiLink, job: Job, layout: Layout, writer: Writer) -> Result:
    team, last_word, cause = job.team(link), m.Message(layout.columns, len(link.orders)), None
    try:
        result = job.conduct(team, layout, writer)
        last_word.first[:], words = result.x, vars(result) | {"x": None}
    except BaseException as error:
        words, cause = _describe(error, 0), error
    writer.close()
    last_word.write_text(m.STOP, json.dumps(words, ensure_ascii=False))
    patience = _PATIENCE
    if words.get("status") != "interrupted":
        patience += 3 * max(team.usual(team.ranks))
    if not (job.owns_process or team.away):
        patience += 60  # the caller's program goes on, and should not be aborted over a slow gradient
    if silent := link.close(last_word, patience):
        job.observer.note(f"{spell_ranks(silent).capitalize()} did not stop, so the job will end by MPI_Abort.")
        abandoned.append(link)
        atexit.register(MPI.COMM_WORLD.Abort, int(cause is not None))
    try:
        return _outcome(last_word)
    except (InputError, RunError) as error:
        raise error from cause


def _outcome(last_word: m.Message) -> Result:
    words = json.loads(last_word.read_text())
    if "error" in words:
        raise _error(words)
    return Result(**words | {"x": last_word.first.copy()})


def _describe(error: BaseException, rank: int) -> dict[str, Any]:
    known = isinstance(error, InputError | RunError)
    text = str(error) if known else f"Rank {rank} failed with {type(error).__name__}: {error}"
    return {"error": text[:600], "input": isinstance(error, InputError)}


def _error(words: dict[str, Any]) -> Exception:
    return (InputError if words["input"] else RunError)(words["error"])
