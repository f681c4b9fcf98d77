"""mpibreg solve"""

import argparse
import os
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from mpibreg.cli import world
from mpibreg.cli.main import EXIT_CODES
from mpibreg.engine.signals import HEARTBEAT_TIMEOUT, StopRequest

MakeJob = Callable[[argparse.Namespace, int, StopRequest, bool], Any]
"""It takes the arguments once the config file has had its say, the workers' count, and whether this is rank 0."""


def run(
    arguments: argparse.Namespace, own_job: MakeJob | None = None, afterwards: Callable[[], None] = lambda: None
) -> int:
    """`afterwards` is called on rank 0 if there is a result."""
    # Set before NumPy loads, or every rank starts a pool of threads for the whole node.
    for name in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    stop = StopRequest()
    stop.listen_for_signals()
    comm = None if arguments.alone else world.join()
    stop.listen_for_signals()  # some MPIs install handlers of their own
    if comm is not None:
        from mpibreg.engine.transport.heartbeat import Heartbeat

        # Before the long imports, which a crowded file system can stretch to minutes.
        heartbeat = Heartbeat(comm, max(arguments.heartbeat_timeout or HEARTBEAT_TIMEOUT, 1.0))

    from mpibreg.cli.config import apply_config
    from mpibreg.cli.jobs import make_job
    from mpibreg.engine.job import Job, run_here

    def job() -> Job:
        apply_config(arguments.command, arguments)
        made = (own_job or make_job)(arguments, comm.size - 1 if comm else 1, stop, not comm or comm.rank == 0)
        return replace(made, afterwards=lambda result: None if result.status in EXIT_CODES else afterwards())

    if comm is None:
        try:
            with stop.interrupting():
                alone = job()
        except KeyboardInterrupt:
            return EXIT_CODES["interrupted"]
        return EXIT_CODES.get(run_here(alone).status, 0)
    from mpibreg.engine.mpi_job import run_with

    return EXIT_CODES.get(run_with(heartbeat, job, stop).status, 0)
