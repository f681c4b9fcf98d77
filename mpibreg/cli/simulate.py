"""mpibreg simulate"""

from contextlib import ExitStack

from mpibreg.cli.commands import EXIT_CODES, Simulation
from mpibreg.cli.config import with_config
from mpibreg.cli.jobs import make_job
from mpibreg.engine.local import run_simulated
from mpibreg.engine.transport.disturbances import Disturbances, Stretch
from mpibreg.engine.transport.links import MessageCost
from mpibreg.errors import InputError
from mpibreg.option import Given

_MOST_WORKERS = 10_000


def run(flags: Given) -> int:
    given = with_config("simulate", flags)
    cluster = Simulation.among(given)
    if cluster.workers > _MOST_WORKERS:
        raise InputError(f"--workers can be at most {_MOST_WORKERS:,}.")
    stretch = Stretch(Disturbances(cluster.jitter, *cluster.hiccups, cluster.growth, cluster.seed), cluster.workers)
    with ExitStack() as stack:
        job = make_job(given, cluster.workers, True, stack, simulated=True)
        job.caller.stop.listen_for_signals()
        result = run_simulated(job, cluster.workers, stretch, MessageCost(*cluster.message_cost))
    return EXIT_CODES.get(result.status, 0)
