"""mpibreg simulate"""

import argparse

from mpibreg.cli.config import apply_config
from mpibreg.cli.jobs import make_job
from mpibreg.cli.main import EXIT_CODES
from mpibreg.engine.job import run_simulated
from mpibreg.engine.signals import StopRequest
from mpibreg.engine.transport.disturbances import Disturbances, Stretch
from mpibreg.engine.transport.links import MessageCost
from mpibreg.errors import InputError

_MOST_WORKERS = 10_000


def run(arguments: argparse.Namespace) -> int:
    apply_config("simulate", arguments)
    workers, (chance, factor) = arguments.workers or 10, arguments.hiccups or (0.0, 1.0)
    if workers > _MOST_WORKERS:
        raise InputError(f"--workers can be at most {_MOST_WORKERS:,}.")
    disturbances = Disturbances(arguments.jitter or 0.0, chance, factor, arguments.growth or 0.0, arguments.seed or 0)
    stop = StopRequest()
    stop.listen_for_signals()
    job, cost = make_job(arguments, workers, stop, simulated=True), MessageCost(*arguments.message_cost or ())
    return EXIT_CODES.get(run_simulated(job, workers, Stretch(disturbances, workers), cost).status, 0)
