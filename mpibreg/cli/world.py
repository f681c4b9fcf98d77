"""Join the MPI job that the launcher started, or say why that cannot work; and end it by force."""

import contextlib
import os
import sys
import time
from typing import Any

from mpibreg.cli import launcher
from mpibreg.errors import InputError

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
        MPI.Init_thread()
    if MPI.COMM_WORLD.size == 1 and (launched[1] or launched[0]):
        raise InputError(f"The launcher started several processes, but {library} sees each one alone. {_ADVICE}")
    return MPI.COMM_WORLD


def is_first() -> bool:
    return (launcher.rank_and_size() or (0,))[0] == 0


def joined() -> bool:
    mpi = sys.modules.get("mpi4py.MPI")
    return bool(mpi and mpi.Is_initialized() and mpi.COMM_WORLD.size > 1)


def has_lost_workers() -> bool:
    """Whether MPI_Finalize would hang."""
    return joined() and bool(getattr(sys.modules.get("mpibreg.engine.mpi_job"), "abandoned", None))


def abort(code: int) -> None:
    """End every rank with this exit code. A process that is alone just goes on."""
    if not joined():
        return
    with contextlib.suppress(OSError):
        sys.stdout.flush()
    time.sleep(0.2)  # for the launcher to pass on the output
    os.dup2(os.open(os.devnull, os.O_WRONLY), 2)  # MPI's own notice would read as a crash
    sys.modules["mpi4py.MPI"].COMM_WORLD.Abort(code)
    time.sleep(5)  # MPICH's Abort can return before the launcher acts on it
    os._exit(code)
