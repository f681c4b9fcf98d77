"""An instrument's command: a solve whose log goes beside its result, and then the export."""

import importlib
import json
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path
from typing import Any

from mpibreg.cli import export
from mpibreg.cli.commands import EXIT_CODES, INSTRUMENTS
from mpibreg.cli.jobs import style_of
from mpibreg.cli.output import check_not_an_input
from mpibreg.engine.job import Caller, Job
from mpibreg.engine.outcome import Result
from mpibreg.errors import InputError
from mpibreg.option import Given
from mpibreg.options import Output
from mpibreg.report.export import writer_for
from mpibreg.report.progress import StageReporter
from mpibreg.runlog.reader import Run


def make_job(command: str, given: Given, workers: int, central: bool, stack: ExitStack) -> Job:
    module, output = importlib.import_module(INSTRUMENTS[command].module), Path(given["output"])
    given = {"log": str(output.with_name(f"{output.stem}.log.h5"))} | given
    job, result = module.make_job(given, workers), Output.among(given)
    result = result.replace(overwrite=result.overwrite or given.get("resume"))
    _check_outputs(result, given["log"], list(module.files(given).values()))

    def afterwards(ending: Result) -> None:
        if ending.status not in EXIT_CODES:
            export.write(result, given["log"], None, given.get("quiet", False))

    reporter = stack.enter_context(closing(StageReporter(job.settings, *style_of(given, central))))
    inputs = json.dumps(getattr(module, "inputs", module.files)(given))
    return replace(job, caller=Caller(reporter.observer(), attributes={"inputs": inputs}, afterwards=afterwards))


def ask_each(hook: str, run: Run) -> list[Any]:
    """What the instruments that have this hook make of a log."""
    modules = (importlib.import_module(command.module) for command in INSTRUMENTS.values())
    return [found for module in modules if hasattr(module, hook) and (found := getattr(module, hook)(run))]


def _check_outputs(result: Output, log: str, inputs: list[str]) -> None:
    """Refuse now what would be refused after the work."""
    writer_for(Path(result.output), dimensions=2)
    for output in (result.output, log):
        check_not_an_input(output, inputs)
    if Path(result.output).resolve() == Path(log).resolve():
        raise InputError(f"{result.output} cannot be both the result and the log.")
    if Path(result.output).exists() and not result.overwrite:
        raise InputError(f"{result.output} already exists. Use --overwrite to replace it.")
