"""The job that reconstructs a scan: a survey, and then a queue of slabs."""

import json
from collections.abc import Mapping
from dataclasses import asdict, replace
from math import nan
from typing import Any

from mpibreg.engine.job import Job, QueueJob, SurveyedJob
from mpibreg.engine.outcome import Observer
from mpibreg.engine.worker.cores import Place
from mpibreg.errors import InputError
from mpibreg.settings import Settings
from mpibreg.threads import Threads
from mpibreg.tomography.options import ReconstructOptions
from mpibreg.tomography.scan import Scan
from mpibreg.tomography.slabs import Slabs
from mpibreg.tomography.survey import survey
from mpibreg.tomography.volume import Calibration, Volume


def volume_job(scan: Scan, options: ReconstructOptions) -> Job:
    if options.algorithm != "fast" or options.geometry or options.shape:
        raise InputError(
            "reconstruct runs fast on the scan's own grid, so it takes no --algorithm, --geometry or --shape."
        )
    volume = Volume(scan, options, Settings.of(options.replace(shape=scan.shape)))

    def calibrate(logged: Mapping[str, Any], observer: Observer) -> Calibration:
        if "center" in logged:
            calibration = Calibration(*(logged[name] for name in Calibration._fields))
        else:
            observer.stage("finding the axis", nan)
            found = survey(scan, Threads(options.threads or len(Place.here().cores)))
            calibration = Calibration(*found, None if volume.whole.tuned else float(options.smooth))
        for note in dict.fromkeys(scan.notes):
            observer.warn(note)
        return calibration if volume.wants_edge else calibration._replace(edge=None)

    described = asdict(replace(scan.coordinates, axes="ZYX", header="")) | {"shape": scan.shape}
    return SurveyedJob(
        volume.whole,
        calibrate,
        lambda calibration: QueueJob(volume.whole, Slabs(volume, calibration)),
        attributes={"image": json.dumps(described), "first_slice": scan.slices.start},
    )
