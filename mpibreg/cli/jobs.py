"""From the flags of `solve` or `simulate` to a job."""

import argparse
import json
import os
import time
from dataclasses import asdict

from mpibreg.cli import launcher
from mpibreg.cli.common import check_not_an_input, options_of, problem_of
from mpibreg.engine.job import Job
from mpibreg.engine.signals import Alarm
from mpibreg.inputs.problem import opener
from mpibreg.methods.algorithms import ALGORITHMS
from mpibreg.report.progress import Reporter
from mpibreg.report.terminal import warn
from mpibreg.settings import Settings

PACE = 0.001


def make_job(
    arguments: argparse.Namespace, workers: int, alarm: Alarm, *, central: bool = True, simulated: bool = False
) -> Job:
    problem = problem_of(arguments)
    options = options_of(arguments, problem)
    if problem.built_in:
        options = {"pace": PACE, "slow": {workers - 1: 5, workers: 10} if workers > 1 else {}} | options
    if simulated:
        options["pace"] = options.get("pace") or PACE
    if not options.get("resume"):
        options.setdefault("log", f"results/run-{time.strftime('%Y%m%d-%H%M%S')}-{os.urandom(2).hex()}.h5")
    settings = Settings.of(options, problem.read_support())
    if central:
        check_not_an_input(options["log"], list(problem.files().values()))
        for note in problem.notes():
            warn(note)
        if settings.method.step >= 1 and ALGORITHMS[settings.method.algorithm].worker:
            warn(f"warning: --step {settings.method.step:g} is not below 1, so convergence is not guaranteed.")
    width = launcher.terminal_width() if central else None
    style = "none" if arguments.quiet else arguments.progress or ("bar" if width else "lines")
    return Job(
        settings,
        lambda: problem.open(settings.objective.loss, settings.cluster.storage),
        start=opener(problem.x0, "x0") if problem.x0 else None,
        attributes={"inputs": json.dumps(asdict(problem.absolute()))},
        observer=Reporter(settings, style, width, simulated).observer(),
        alarm=alarm,
        owns_process=True,
    )
