"""mpibreg inspect"""

import argparse
import json
import time
from pathlib import Path

from mpibreg.cli.main import EXIT_CODES
from mpibreg.report import inspection
from mpibreg.report.summary import progress_line
from mpibreg.report.terminal import say
from mpibreg.runlog.lock import is_being_written
from mpibreg.runlog.reader import open_run

_POLL = 0.5
_CODES = EXIT_CODES | {"failed": 1, "running": EXIT_CODES["interrupted"]}


def run(arguments: argparse.Namespace) -> int:
    path, shown = Path(arguments.run), None
    while arguments.follow and not path.exists() and is_being_written(path):
        time.sleep(_POLL)
    while True:
        # Asked first, so that a job that ends in between is not taken for a killed one.
        going = arguments.follow and is_being_written(path, patient=True)
        with open_run(path) as log:
            if not going:
                indent = None if arguments.follow else 2
                say(
                    json.dumps(inspection.as_data(log), indent=indent)
                    if arguments.json
                    else inspection.as_text(log, arguments.all)
                )
                return _CODES.get(log.status, 0) if arguments.exit_code else 0
            state = (log.attrs["seconds"], log.attrs["iterations"], log.objective, log.gap)
            if state != shown:
                say(json.dumps(inspection.as_data(log)) if arguments.json else progress_line(*state))
                shown = state
        time.sleep(_POLL)
