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
from mpibreg.tomography.calibration import Calibration
from mpibreg.tomography.options import ReconstructOptions
from mpibreg.tomography.scan import Scan
from mpibreg.tomography.slabs import Slabs
from mpibreg.tomography.survey import survey
from mpibreg.tomography.volume import Volume


def volume_job(scan: Scan, options: ReconstructOptions) -> Job:
    if options.algorithm != "fast" or options.geometry or options.shape:
        raise InputError(
            "reconstruct runs fast on the scan's own grid, so it takes no --algorithm, --geometry or --shape."
        )
    if options.quick:
        options = options.replace(smooth=0, edge=None, epsilon=None, penalty=None)
    volume = Volume(scan, options, Settings.of(options.replace(shape=scan.shape)))

    def calibrate(logged: Mapping[str, Any], observer: Observer) -> Calibration:
        if "center" in logged:
            calibration = Calibration.logged(logged, scan)
        else:
            threads = Threads(options.threads or len(Place.here().cores))
            calibration = survey(scan, threads, lambda stage: observer.stage(stage, nan))
            calibration = replace(calibration, smooth=None if volume.whole.tuned else float(options.smooth))
        for note in dict.fromkeys(scan.notes):
            observer.warn(note)
        return calibration if volume.wants_edge else replace(calibration, edge=None)

    def described(side: int) -> dict[str, Any]:
        image = asdict(replace(scan.coordinates, axes="ZYX", header="")) | {"shape": (len(scan.slices), side, side)}
        return {"image": json.dumps(image), "first_slice": scan.slices.start}

    def slabs(found: Calibration) -> QueueJob:
        return QueueJob(volume.whole, Slabs(volume, found), attributes=described(found.beam(scan).frame_side))

    return SurveyedJob(volume.whole, calibrate, slabs, attributes=described(scan.bins))
