"""The job that reconstructs a scan: a survey, and then a queue of slabs or one solve by all ranks."""

import json
from collections.abc import Mapping
from dataclasses import asdict, replace
from math import nan
from typing import Any

from mpibreg.engine.job import Job, QueueJob, ReadyJob, SurveyedJob
from mpibreg.engine.outcome import Observer
from mpibreg.engine.worker.cores import Place
from mpibreg.errors import InputError
from mpibreg.settings import Settings
from mpibreg.threads import Threads
from mpibreg.tomography import seams
from mpibreg.tomography.calibration import Calibration
from mpibreg.tomography.cone.job import Coupled, coupled_job, resumed, smoothed, surveyed_cone
from mpibreg.tomography.options import ReconstructOptions
from mpibreg.tomography.scan import Scan
from mpibreg.tomography.slabs import Slabs
from mpibreg.tomography.survey import survey
from mpibreg.tomography.volume import Volume


def volume_job(scan: Scan, options: ReconstructOptions, workers: int = 1) -> Job:
    if options.algorithm != "fast" or options.geometry or options.shape:
        raise InputError(
            "reconstruct runs fast on the scan's own grid, so it takes no --algorithm, --geometry or --shape."
        )
    if options.quick:
        options = options.replace(smooth=0, edge=None, epsilon=None, penalty=None)
    volume = Volume(scan, options, Settings.of(options.replace(shape=scan.shape)))
    threads = Threads(options.threads or len(Place.here().cores))

    def look(logged: Mapping[str, Any], observer: Observer) -> Calibration | Coupled:
        # Version 0.2 took every scan for parallel, and a run that it began is finished as such.
        if scan.diverges and ("center" not in logged or "reversed" in logged):
            found: Calibration | Coupled = surveyed_cone(volume, logged, threads, observer)
        elif "center" in logged:
            found = calibration = with_or_without_edge(Calibration.logged(logged, scan))
            found = resumed(calibration, logged) if logged.get("coupled") else found
        else:
            calibration = survey(scan, threads, lambda stage: observer.stage(stage, nan))
            found = calibration = with_or_without_edge(
                replace(calibration, smooth=None if volume.whole.tuned else float(options.smooth))
            )
            if _has_too_few_slabs(volume, calibration, workers):
                found = smoothed(volume, calibration, scan.slices[calibration.richest], threads, observer)
        for note in dict.fromkeys(scan.notes):
            observer.warn(note)
        return found

    def with_or_without_edge(calibration: Calibration) -> Calibration:
        return calibration if volume.wants_edge else replace(calibration, edge=None)

    def described(side: int) -> dict[str, Any]:
        image = asdict(replace(scan.coordinates, axes="ZYX", header="")) | {"shape": (len(scan.slices), side, side)}
        return {"image": json.dumps(image), "first_slice": scan.slices.start}

    def job_for(found: Calibration | Coupled) -> ReadyJob:
        if isinstance(found, Calibration):
            return QueueJob(volume.whole, Slabs(volume, found), attributes=described(found.frame_side(scan)))
        job = coupled_job(volume, found, threads)
        return replace(job, attributes={**job.attributes, **described(found.calibration.frame_side(scan))})

    return SurveyedJob(volume.whole, look, job_for, attributes=described(scan.bins))


def _has_too_few_slabs(volume: Volume, calibration: Calibration, workers: int) -> bool:
    """The projectors that all ranks share have only single precision, and --quick is over before they could help."""
    options, slices = volume.options, len(volume.scan.slices)
    thickness = options.slab or seams.thickness(slices, calibration.beam(volume.scan).side ** 2, workers)
    return -(-slices // thickness) < workers and options.precision == "float32" and not options.quick
