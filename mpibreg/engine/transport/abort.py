"""End a job in which some rank no longer answers. Under Open MPI, MPI_Abort alone does not always do that."""

import contextlib
import ctypes
import os
import struct
import subprocess
import sys
import time
from pathlib import Path

from mpi4py import MPI

_PMIX_BOOL, _PMIX_INFO_BYTES = 1, 1024  # the second is more than a pmix_info_t takes
_LAUNCHER_GRACE = 20  # seconds; with all its hosts in reach it needs about two
# mpiexec takes a third SIGTERM to mean that it is not to wait for its hosts.
_GUARD = f"""
import os, select, signal, sys
launcher = os.pidfd_open(int(sys.argv[1]))
for wait, number in ({_LAUNCHER_GRACE}, signal.SIGTERM), *[(1, signal.SIGTERM)] * 2, (5, signal.SIGKILL):
    if not select.select([launcher], [], [], wait)[0]:
        signal.pidfd_send_signal(launcher, number)
"""


def has_ulfm() -> bool:
    return os.environ.get("OMPI_MCA_mpi_ft_enable", "0").lower() not in ("0", "false")  # noqa: SIM112


def abort(code: int) -> None:
    with contextlib.suppress(OSError):
        sys.stdout.flush()
        _guard_the_launcher()
    time.sleep(0.2)  # for the launcher to pass on the output
    if has_ulfm():
        with contextlib.suppress(AttributeError, KeyError, OSError):
            _kill_the_others()
    MPI.COMM_WORLD.Abort(code)


def _guard_the_launcher() -> None:
    """Open MPI's mpiexec waits for a host that is cut off for as long as TCP tries, or longer."""
    parent, nowhere = os.getppid(), subprocess.DEVNULL
    if Path(f"/proc/{parent}/comm").read_text().strip() == "prterun":
        words = [sys.executable, "-I", "-c", _GUARD, str(parent)]
        subprocess.Popen(words, stdin=nowhere, stdout=nowhere, stderr=nowhere, start_new_session=True)


def _kill_the_others() -> None:
    """Under ULFM an abort is just one more death that the job outlives. So the launcher is asked, through PMIx."""
    pmix, world, size = ctypes.CDLL(MPI.__file__), MPI.COMM_WORLD, ctypes.c_size_t
    job, directive = os.environ["PMIX_NAMESPACE"].encode(), ctypes.create_string_buffer(_PMIX_INFO_BYTES)
    targets = b"".join(struct.pack("256sI", job, rank) for rank in range(world.size) if rank != world.rank)
    pmix.PMIx_Info_load(directive, b"pmix.jctrl.kill", ctypes.byref(ctypes.c_bool(True)), ctypes.c_uint16(_PMIX_BOOL))
    answers = ctypes.byref(ctypes.c_void_p()), ctypes.byref(size())
    pmix.PMIx_Job_control(targets, size(world.size - 1), directive, size(1), *answers)
