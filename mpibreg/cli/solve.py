"""mpibreg solve"""

import argparse
import os
from collections.abc import Callable

from mpibreg.cli import world
from mpibreg.cli.main import EXIT_CODES
from mpibreg.engine.signals import Alarm


def run(arguments: argparse.Namespace, complete: Callable[[argparse.Namespace], object] = id) -> int:
    """`complete` sees the arguments once the config file has had its say."""
    # Set before NumPy loads, or every rank starts a pool of threads for the whole node.
    for name in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    alarm = Alarm()
    alarm.listen_for_signals()
    comm = world.join()
    alarm.listen_for_signals()  # some MPIs install handlers of their own

    from mpibreg.cli.config import apply_config
    from mpibreg.cli.jobs import make_job
    from mpibreg.engine.job import Job, run_here

    def job() -> Job:
        apply_config(arguments.command, arguments)
        complete(arguments)
        return make_job(arguments, comm.size - 1 if comm else 1, alarm, central=not comm or comm.rank == 0)

    if comm is None:
        try:
            with alarm.interrupting():
                alone = job()
        except KeyboardInterrupt:
            return EXIT_CODES["interrupted"]
        return EXIT_CODES.get(run_here(alone).status, 0)
    from mpibreg.engine.mpi_job import run_on

    return EXIT_CODES.get(run_on(comm, job, alarm).status, 0)
