"""From the flags of `solve` or `simulate` to a job."""

import argparse
import json
import os
import time
from dataclasses import asdict, replace
from typing import Any

from mpibreg.cli import launcher
from mpibreg.cli.common import check_not_an_input, options_of, problem_of
from mpibreg.deconvolution.job import Task
from mpibreg.engine.central.resume import as_it_was
from mpibreg.engine.job import Job
from mpibreg.engine.signals import StopRequest
from mpibreg.methods.algorithms import ALGORITHMS
from mpibreg.problems.problem import Problem
from mpibreg.report.progress import Reporter
from mpibreg.report.terminal import warn
from mpibreg.settings import Settings

PACE = 0.001
NO_SMOOTHING = "With no --smooth the result will fit the noise, and be speckle. Add --smooth auto."


def make_job(
    arguments: argparse.Namespace, workers: int, stop: StopRequest, central: bool = True, simulated: bool = False
) -> Job:
    problem = problem_of(arguments)
    options = options_of(arguments, problem)
    if problem.built_in:
        options = {"pace": PACE, "slow": {workers - 1: 5, workers: 10} if workers > 1 else {}} | options
    if simulated:
        options["pace"] = options.get("pace") or PACE
    if not options.get("resume"):
        options.setdefault("log", f"results/run-{time.strftime('%Y%m%d-%H%M%S')}-{os.urandom(2).hex()}.h5")
    options = as_it_was(options, problem.is_picture) | options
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
    stamp = problem.stamp()
    job = replace(job, readable=lambda: problem.stamp() == stamp)
    return attended(job, arguments, stop, central, json.dumps(asdict(problem.absolute())), simulated)


def attended(
    job: Job, arguments: argparse.Namespace, stop: StopRequest, central: bool, inputs: str, simulated: bool = False
) -> Job:
    """With its progress on the terminal, and the process to itself."""
    width = launcher.terminal_width() if central else None
    style = "none" if arguments.quiet else arguments.progress or ("bar" if width else "lines")
    observer = Reporter(job.settings, style, width, simulated).observer()
    return replace(job, attributes=job.attributes | {"inputs": inputs}, observer=observer, stop=stop, owns_process=True)


def job_of(problem: Problem, options: dict[str, Any]) -> Job:
    if problem.is_picture:
        return Task(problem.picture(options), options, problem.opener("support"), problem.opener("x0")).job()
    settings = Settings.of(options, problem.read_support())
    return Job(settings, lambda: problem.open(settings.objective.loss, settings.cluster.storage), problem.opener("x0"))
