"""Join the MPI job that the launcher started, or say why that cannot work; and leave it without hanging."""

import contextlib
import os
import signal
import sys
import tempfile
import time
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mpibreg.cli import launcher
from mpibreg.errors import InputError
from mpibreg.runlog.lock import Lock

# Seconds. No heartbeat covers MPI_Init and MPI_Finalize, where one stopped rank holds up all. SIGALRM ends the wait.
_TO_START, _TO_END = 600, 60
_STRAGGLING = 3.0  # seconds by which a launcher's tasks may start apart
_ADVICE = "Use the mpiexec of the MPI that mpi4py loads; under SLURM, try srun --mpi=pmix or --mpi=pmi2."


def join() -> Any:
    """MPI.COMM_WORLD, or None when this process is alone."""
    launched = launcher.rank_and_size()
    if launched is None or launched[1] == 1:
        return None
    import mpi4py

    mpi4py.rc(initialize=False, finalize=True)
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise InputError(
            "mpi4py finds no MPI library. Load your cluster's MPI module, or: pip install mpich (the extra 'mpich')."
        ) from error
    library = MPI.get_vendor()[0]
    # MPI_Init may crash under another MPI's launcher, so the known pairs are caught before it.
    by_open_mpi, by_hydra = "OMPI_COMM_WORLD_SIZE" in os.environ, "HYDI_CONTROL_FD" in os.environ
    if (by_hydra and library == "Open MPI") or (by_open_mpi and library != "Open MPI"):
        starter = "Open MPI" if by_open_mpi else "MPICH"
        raise InputError(f"This job was started by the launcher of {starter}, but mpi4py loads {library}. {_ADVICE}")
    if not MPI.Is_initialized():
        from mpibreg.engine.transport.abort import has_ulfm

        if has_ulfm():
            os.environ.setdefault("OMPI_MCA_async_mpi_finalize", "1")  # or MPI_Finalize waits for the dead
        signal.alarm(_TO_START)
        MPI.Init_thread()
        signal.alarm(0)
    if MPI.COMM_WORLD.size == 1 and (launched[1] or launched[0]):
        raise InputError(f"The launcher started several processes, but {library} sees each one alone. {_ADVICE}")
    return MPI.COMM_WORLD


def is_first() -> bool:
    return (launcher.rank_and_size() or (0,))[0] == 0


def joined() -> bool:
    mpi = sys.modules.get("mpi4py.MPI")
    return bool(mpi and mpi.Is_initialized() and mpi.COMM_WORLD.size > 1)


def is_broken() -> bool:
    """Whether MPI_Finalize would hang."""
    return joined() and bool(getattr(sys.modules.get("mpibreg.engine.mpi_job"), "abandoned", None))


def stands_in_for_rank_0() -> bool:
    """Whether this is the first of the workers that have lost it."""
    if not is_broken():
        return False
    dead = sys.modules["mpibreg.engine.mpi_job"].abandoned[-1].failed()
    return dead.issuperset(range(1, sys.modules["mpi4py.MPI"].COMM_WORLD.rank))


def leave(code: int) -> int:
    """Rank 0 alone carries the job's exit code: a site may kill every task as soon as one fails."""
    if not joined():
        return code
    if is_broken():
        abort(code)
    signal.alarm(_TO_END)
    return 0 if sys.modules["mpi4py.MPI"].COMM_WORLD.rank else code


@contextlib.contextmanager
def turn(words: list[str]) -> Iterator[bool]:
    """Whether to run a command that needs one process. Of the tasks that were given the same one, the first does."""
    launched, began, claim = launcher.rank_and_size(), time.monotonic(), None
    if launched is None or launched[1] == 1:
        yield True
        return
    name = f".mpibreg-{zlib.crc32(repr([os.getcwd(), words]).encode()):08x}"
    try:
        for folder in (Path(), Path(tempfile.gettempdir())):
            with contextlib.suppress(OSError):
                claim = claim or Lock(folder / name)
    except InputError:
        yield False
        return
    try:
        yield True
    finally:
        if claim:
            sys.stdout.flush()
            time.sleep(max(0.0, began + _STRAGGLING - time.monotonic()))
            claim.release()


def abort(code: int) -> None:
    """End every rank with this exit code. A process that is alone just goes on."""
    if not joined():
        return
    from mpibreg.engine.transport.abort import abort as end_every_rank

    os.dup2(os.open(os.devnull, os.O_WRONLY), 2)  # MPI's own notice would read as a crash
    end_every_rank(code)
    time.sleep(5)  # MPICH's Abort can return before the launcher acts on it
    os._exit(code)
