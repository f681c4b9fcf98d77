"""Join the MPI job that the launcher started, or say why that cannot work."""

import os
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
