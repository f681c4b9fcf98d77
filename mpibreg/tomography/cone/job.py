"""The job in which every rank works on one volume: a fan, a cone, or a parallel scan with too few slabs to go round."""

import json
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from mpibreg import memory
from mpibreg.arrays import Array
from mpibreg.engine.job import QueueJob, ReadyJob, RowJob
from mpibreg.engine.outcome import SOLVED, Findings, Observer, Result
from mpibreg.errors import InputError
from mpibreg.formats.stored import Box, Sliced, Stored
from mpibreg.problems.sources import Source
from mpibreg.settings import Settings
from mpibreg.threads import Threads
from mpibreg.tomography import signals
from mpibreg.tomography.calibration import Calibration
from mpibreg.tomography.cone.beam import ConeBeam
from mpibreg.tomography.cone.calibration import ConeCalibration
from mpibreg.tomography.cone.quick import QuickSlabs
from mpibreg.tomography.cone.region import START_SOFTNESS, Region
from mpibreg.tomography.findings import findings
from mpibreg.tomography.volume import Volume

_END_BLUR = 0.15  # of the detector's width
_VOXEL_BYTES = 100  # the least that a solve needs


class Coupled(NamedTuple):
    """What rank 0 tells the others before they begin."""

    calibration: Calibration
    resumes: bool = False
    path: tuple[tuple[float, float], ...] = ()  # each β that was tried, with its held-out loss


def surveyed_cone(volume: Volume, logged: Mapping[str, Any], threads: Threads, observer: Observer) -> Coupled:
    if "reversed" in logged:
        return resumed(ConeCalibration.logged(logged, volume.scan), logged)
    from mpibreg.tomography.cone.survey import survey

    _require_memory(volume, volume.scan.shape)  # before the survey, which reads the whole scan
    found, row = survey(volume.scan, observer)
    _require_memory(volume, Region(volume, found).beam.shape)
    return smoothed(volume, found, row, threads, observer)


def _require_memory(volume: Volume, shape: tuple[int, ...]) -> None:
    if not volume.options.quick:
        what = f"A grid of {' × '.join(f'{size:,}' for size in shape)} voxels"
        memory.require_of_centrals(_VOXEL_BYTES * math.prod(shape), what, "Or give --bin, --slices or --quick.")


def resumed(found: Calibration, logged: Mapping[str, Any]) -> Coupled:
    """The engine may have been in the middle of its own search for β."""
    return Coupled(found if logged.get("tuned") else replace(found, smooth=None), resumes=True)


def smoothed(volume: Volume, found: Calibration, row: int, threads: Threads, observer: Observer) -> Coupled:
    from mpibreg.tomography.cone.smoothness import with_smoothness

    found, path = with_smoothness(volume, found, row, threads, observer)
    return Coupled(found, path=tuple(path.items()))


def coupled_job(volume: Volume, coupled: Coupled, threads: Threads) -> ReadyJob:
    """`threads` are for what rank 0 does alone: the start and the review."""
    found, region = coupled.calibration, Region(volume, coupled.calibration)
    if volume.options.quick:
        return QueueJob(volume.whole, QuickSlabs(region, threads))

    def source() -> Source:
        from mpibreg.tomography.cone.source import CoupledSource

        return CoupledSource(region)

    def review(result: Result, observer: Observer) -> Findings:
        from mpibreg.tomography.cone.review import reviewed

        observer.stage("checking the result", np.nan)
        misfit, pictures = reviewed(region, result.x, threads)
        used = replace(found, smooth=result.smooth or None)
        said = findings(volume, used, (region.tally(), misfit), len(region.wanted), result.status in SOLVED)
        return replace(said, attributes={"misfit": misfit.ratio}, datasets=pictures)

    # The log's settings are the user's, which --resume is held to. What was found for them is in its own attributes.
    attributes = found.attributes(volume.scan) | {"coupled": True, "settings": json.dumps(volume.whole.plain())}
    if volume.whole.tuned and not found.smooth:  # the engine chooses β, and keeps its own account of that
        attributes = {name: each for name, each in attributes.items() if name not in ("smooth", "tuned")}
    has_start = "x0" in volume.scan.others or not volume.whole.objective.of_counts
    return RowJob(
        _settings(region),
        source,
        (lambda size: _start(region, threads)) if has_start and not coupled.resumes else None,
        digest=volume.scan.digest,
        review=review,
        attributes=attributes,
    )


def _settings(region: Region) -> Settings:
    options, found = region.volume.whole.options, region.found
    if region.volume.whole.objective.roughness:
        chosen = {"edge": found.edge if region.volume.wants_edge else None, "smooth": found.smooth}
        options = options.replace(**{name: value for name, value in chosen.items() if value})
    settings, support = (
        Settings.of(options.replace(shape=region.grid.frame), grid=region.grid),
        region.support(region.slices),
    )
    if not support.any():
        raise InputError(f"--support leaves no voxel within the field of view of {region.scan.name}.")
    return replace(settings, objective=replace(settings.objective, support=support.ravel()))


def _start(region: Region, threads: Threads) -> Stored:
    """Only the slices that are asked for are worked out."""

    def read(box: Box) -> Array:
        slices = region.slices[box[0]]
        if "x0" in region.scan.others:
            return region.given("x0", slices)[:, box[1], box[2]]
        x = region.quickly(slices, threads, START_SOFTNESS)
        if region.found.margin:
            _blur_the_ends(x, slices, region.beam)
        x = x[:, box[1], box[2]]
        return x if region.volume.whole.objective.geometry.box == (-np.inf, np.inf) else np.maximum(x, 0)

    return Sliced("the start", region.beam.shape, np.dtype("f4"), read)


def _blur_the_ends(x: Array, slices: range, beam: ConeBeam) -> None:
    """Beyond the cone, FDK draws rings from the detector's corners. Hardly a ray opposes them, so they go slowly."""
    for plane, number in zip(x, slices):
        if (unsure := beam.unknowns & ~beam.within_the_rows(number)).any():
            blurred = plane
            for axis in (0, 1, 0, 1):
                blurred = signals.running_mean(blurred, round(_END_BLUR * beam.bins), axis)
            plane[unsure] = blurred[unsure]
