"""From the flags of `solve` or `simulate` to a job."""

import argparse
import json
import os
import time
from dataclasses import asdict, replace
from typing import Any

from mpibreg.cli import launcher
from mpibreg.cli.common import check_not_an_input, options_of, problem_of
from mpibreg.engine.job import Job
from mpibreg.engine.picture_job import Task
from mpibreg.engine.signals import Alarm
from mpibreg.inputs.problem import AS_RELEASED, Problem
from mpibreg.methods.algorithms import ALGORITHMS
from mpibreg.report.progress import Reporter
from mpibreg.report.terminal import warn
from mpibreg.runlog.reader import open_run
from mpibreg.settings import Settings

PACE = 0.001
NO_SMOOTHING = "With no --smooth the result will fit the noise, and be speckle. Add --smooth auto."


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
    if problem.is_picture:
        options = _as_it_was(options) | options
    job = job_of(problem, options)
    settings = job.settings
    if central:
        check_not_an_input(options["log"], list(problem.files().values()))
        for note in problem.notes():
            warn(note)
        if settings.method.step >= 1 and ALGORITHMS[settings.method.algorithm].worker:
            warn(f"warning: --step {settings.method.step:g} is not below 1, so convergence is not guaranteed.")
        if problem.is_picture and "smooth" not in options:
            warn(NO_SMOOTHING)
    width = launcher.terminal_width() if central else None
    style = "none" if arguments.quiet else arguments.progress or ("bar" if width else "lines")
    attributes = job.attributes | {"inputs": json.dumps(asdict(problem.absolute()))}
    observer = Reporter(settings, style, width, simulated).observer()
    stamp = problem.stamp()
    job = replace(job, readable=lambda: problem.stamp() == stamp)
    return replace(job, attributes=attributes, observer=observer, alarm=alarm, owns_process=True)


def job_of(problem: Problem, options: dict[str, Any]) -> Job:
    if problem.is_picture:
        return Task(problem.picture(options), options, problem.opener("support"), problem.opener("x0")).job()
    settings = Settings.of(options, problem.read_support())
    return Job(settings, lambda: problem.open(settings.objective.loss, settings.cluster.storage), problem.opener("x0"))


def _as_it_was(options: dict[str, Any]) -> dict[str, Any]:
    """A run of version 0.1 is resumed with the border that it had."""
    if not (options.get("resume") and os.path.isfile(options.get("log", ""))):
        return {}
    with open_run(options["log"]) as run:
        return {} if "border" in run.attrs["settings"] else AS_RELEASED
