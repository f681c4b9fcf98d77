"""What can be learned about the MPI launcher without loading MPI."""

import os
import sys
from pathlib import Path

# A launcher's variables for rank and size. mpiexec comes first, since inside SLURM it inherits srun's.
_VARIABLES = (
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("PMI_RANK", "PMI_SIZE"),
    ("PMI_ID", "MPI_LOCALNRANKS"),
    ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
)
_OTHER_RANKS = (
    "PMIX_RANK",
    "PMI_RANK",
    "PALS_RANKID",
    "ALPS_APP_PE",
    "MV2_COMM_WORLD_RANK",
    "FLUX_TASK_RANK",
)
_LAUNCHERS = ("mpiexec", "mpirun", "prterun", "orterun", "srun")


def rank_and_size() -> tuple[int, int | None] | None:
    """None with no launcher. The size is None where the launcher does not tell it."""
    if _is_typed_into_srun():
        return None
    for rank, size in _VARIABLES:
        if os.environ.get(rank, "").isdigit() and os.environ.get(size, "").isdigit():
            return int(os.environ[rank]), int(os.environ[size])
    return next(((int(os.environ[name]), None) for name in _OTHER_RANKS if os.environ.get(name, "").isdigit()), None)


def _is_typed_into_srun() -> bool:
    """In `srun --pty bash` the shell is the task. What is typed into it has a task's variables, and no peers."""
    if "SLURM_PTY_PORT" not in os.environ or {"OMPI_COMM_WORLD_RANK", "MPI_LOCALNRANKS"} & os.environ.keys():
        return False
    try:
        _, *words = Path("/proc", os.environ["SLURM_TASK_PID"], "cmdline").read_text().split("\0")[:-1]
    except (KeyError, OSError, ValueError):
        return True
    return os.environ["SLURM_TASK_PID"] != str(os.getpid()) and all(word.startswith("-") for word in words)


def terminal_width() -> int | None:
    """The width of the terminal that the output ends up on, if it does.

    A rank's own output tells nothing: MPICH always gives it a pipe, and Open MPI a pseudo-terminal.
    """
    if os.environ.get("TERM") == "dumb":
        return None
    try:
        if rank_and_size() is None:
            return os.get_terminal_size(sys.stdout.fileno()).columns or 80
        process = Path("/proc", str(os.getppid()))
        while not (process / "comm").read_text().startswith(_LAUNCHERS):
            process = Path("/proc", (process / "stat").read_text().rpartition(")")[2].split()[1])
        device = os.readlink(process / "fd" / "1")
        if not device.startswith(("/dev/pts/", "/dev/tty")):
            return None
        with open(os.open(device, os.O_WRONLY | os.O_NOCTTY), "wb") as terminal:
            return os.get_terminal_size(terminal.fileno()).columns or 80
    except (OSError, ValueError):
        return None
