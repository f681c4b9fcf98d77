"""mpibreg solve, and what every command that runs on ranks shares with it."""

import os
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from typing import TYPE_CHECKING

from mpibreg import compile_cache
from mpibreg.cli import world
from mpibreg.cli.commands import EXIT_CODES
from mpibreg.engine.signals import HEARTBEAT_TIMEOUT, StopRequest
from mpibreg.option import Given
from mpibreg.report.terminal import say

if TYPE_CHECKING:
    from mpibreg.engine.job import Job

MakeJob = Callable[[Given, int, bool, ExitStack], "Job"]
"""It takes the flags with the config file, the number of workers, whether this is rank 0, and what to close."""


def run(flags: Given, command: str = "solve", own_job: MakeJob | None = None) -> int:
    # Set before NumPy loads, or every rank starts a pool of threads for the whole node.
    for name in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    stop = StopRequest()
    stop.listen_for_signals()
    comm = None if flags.get("alone") else world.join()
    stop.listen_for_signals()  # some MPIs install handlers of their own
    if comm is not None:
        from mpibreg.engine.transport.heartbeat import Heartbeat

        # Before the long imports, which a crowded file system can stretch to minutes.
        heartbeat = Heartbeat(comm, max(flags.get("heartbeat_timeout", HEARTBEAT_TIMEOUT), 1.0))

    from mpibreg.cli.config import with_config
    from mpibreg.cli.jobs import make_job
    from mpibreg.engine.local import run_here

    def job() -> "Job":
        workers, central = (comm.size - 1, comm.rank == 0) if comm else (1, True)
        given = with_config(command, flags)
        if not given.get("quiet"):
            stack.enter_context(compile_cache.announced_by(say))
        made = (own_job or make_job)(given, workers, central, stack)
        return replace(made, caller=replace(made.caller, stop=stop, owns_process=True))

    with ExitStack() as stack:
        if comm is not None:
            from mpibreg.engine.mpi_job import run_with

            return EXIT_CODES.get(run_with(heartbeat, job, stop).status, 0)
        try:
            with stop.interrupting():
                alone = job()
        except KeyboardInterrupt:
            return EXIT_CODES["interrupted"]
        return EXIT_CODES.get(run_here(alone).status, 0)
