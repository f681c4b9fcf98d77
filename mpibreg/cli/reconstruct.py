"""mpibreg reconstruct"""

import argparse
import json
import os
from typing import TYPE_CHECKING

from mpibreg.cli import one_step
from mpibreg.engine.signals import StopRequest

if TYPE_CHECKING:
    from mpibreg.engine.job import Job


def run(arguments: argparse.Namespace) -> int:
    return one_step.run(arguments, _job)


def _job(arguments: argparse.Namespace, workers: int, stop: StopRequest, central: bool) -> "Job":
    from mpibreg.cli.jobs import attended
    from mpibreg.settings import OPTIONS, imaging_of
    from mpibreg.tomography.job import RECONSTRUCT_DEFAULTS, volume_job
    from mpibreg.tomography.scan import FILES, Scanning, is_file, scan_of_files

    given = {name: value for name, value in vars(arguments).items() if value is not None}
    options, files = (
        RECONSTRUCT_DEFAULTS | {name: given[name] for name in OPTIONS if name in given},
        {role: given[role] for role in ("angles", *FILES) if role in given},
    )
    scan = scan_of_files(arguments.data, files, Scanning.out_of(given), imaging_of(options)[1])
    inputs = {
        role: os.path.abspath(spec)
        for role, spec in (files | {"data": arguments.data}).items()
        if is_file(spec) and spec != "nan"
    }
    one_step.check_outputs(arguments, list(inputs.values()))
    job = volume_job(scan, options)
    return attended(job, arguments, stop, central, json.dumps(inputs))
