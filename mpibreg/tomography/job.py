"""A job that reconstructs a scan, a slab at a time."""

import json
import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from mpibreg import memory
from mpibreg.arrays import Array, Vector
from mpibreg.engine.central.machine import Layout
from mpibreg.engine.central.pool import WorkerPool
from mpibreg.engine.job import Job, solve_piece, without_the_cluster
from mpibreg.engine.outcome import Result
from mpibreg.engine.worker.worker import Position
from mpibreg.errors import InputError
from mpibreg.model.roughness import Roughness
from mpibreg.options import AUTO
from mpibreg.problems.sources import VECTORS_IN_MEMORY, Pieces, Source, held
from mpibreg.runlog.writer import Writer
from mpibreg.settings import Settings
from mpibreg.threads import Threads
from mpibreg.tomography.beam import ParallelBeam
from mpibreg.tomography.scan import Scan
from mpibreg.tomography.seams import Slab
from mpibreg.tomography.slabs import Slabs
from mpibreg.tomography.volume import Calibration, SlabWorker, Volume

# F is mostly the noise's own. At this --tol it ends about 1e-3 above its minimum, and the error to the truth is level.
RECONSTRUCT_DEFAULTS: dict[str, Any] = {"loss": "least-squares", "smooth": AUTO, "tol": 0.1}
_WIDEST = 2.7  # times the detector: the grid of a whole turn about one end of it, with the widest margin


def volume_job(scan: Scan, options: Mapping[str, Any], **fields: Any) -> "VolumeJob":
    """`fields` are those of `Job` that do not depend on the scan."""
    if options.get("algorithm") not in (None, "fast") or options.get("geometry") or options.get("shape"):
        raise InputError(
            "reconstruct runs fast on the scan's own grid, so it takes no --algorithm, --geometry or --shape."
        )
    settings = Settings.of({**options, "algorithm": "fast", "shape": scan.shape})
    volume = Volume(scan, without_the_cluster(options) | {"algorithm": "fast"}, settings)
    described = asdict(replace(scan.coordinates, axes="ZYX", header="")) | {"shape": scan.shape}
    fields["attributes"] = {"image": json.dumps(described), "first_slice": scan.slices.start}
    # A message has room for two vectors, and carries one plane.
    return VolumeJob(
        settings, lambda: Pieces(scan.shape[0], int(_WIDEST * scan.bins + 4) ** 2 // 2), **fields, volume=volume
    )


@dataclass(frozen=True, kw_only=True)
class VolumeJob(Job):
    volume: Volume

    def worker(self, position: Position, source: Source) -> Any:
        return SlabWorker(position, self.volume, self._solve)

    def run_central(self, pool: WorkerPool, layout: Layout, writer: Writer) -> Result:
        self.settings.check_sizes(math.prod(self.volume.scan.shape), len(pool.ranks))
        writer.check_space(math.prod(self.volume.scan.shape) * np.dtype(self.volume.precision).itemsize // 8, vectors=1)
        writer.constants = self.constants(layout, writer)
        return self.run_queue(Slabs(pool, self.settings, writer, self.observer, self.volume))

    def _solve(
        self, slab: Slab, calibration: Calibration, planes: dict[int, Vector], changes: dict[str, Any]
    ) -> tuple[dict[str, Any], Array]:
        """What there is to say of it, and its planes. A slab between its neighbours reports the change in F."""
        from mpibreg.tomography.slab_source import SlabSource

        volume, scan, beam = self.volume, self.volume.scan, self.volume.beam(calibration)
        shape = (slab.last - slab.first, beam.side, beam.side)
        memory.require(8 * VECTORS_IN_MEMORY * math.prod(shape), f"A slab of shape {shape}", "Give a smaller --slab.")
        with self.stop.interrupting():
            source = SlabSource(scan, beam, slab.first, slab.last, volume.precision)
        support = np.broadcast_to(beam.disc(), shape)
        if "support" in scan.others:
            support = support & (_widened(scan.other("support", *slab[:2]), beam) != 0)
        settings = volume.settings(calibration, shape[0], support, **changes)
        ends = (planes.get(slab.first - 1), planes.get(slab.last))
        if roughness := settings.objective.roughness:
            settings = replace(settings, objective=replace(settings.objective, roughness=replace(roughness, ends=ends)))
        if settings.tuned and not settings.objective.of_counts:
            source.guess_for(settings.model.edge)
        start = None
        if slab.reach:
            start = np.array([planes[z] for z in range(slab.first, slab.last)])
        elif "x0" in scan.others:
            start = _widened(scan.other("x0", *slab[:2]), beam)
        elif not settings.objective.of_counts:
            start = source.start(Threads(changes["threads"]))
        if start is not None and settings.objective.geometry.box != (-np.inf, np.inf):
            start = np.maximum(start, 0) if (start > 0).any() else None
        facts: dict[str, Any] = {"status": "converged", "notes": [], "path": [], "passes": 0.0}
        facts |= {"objective": 0.0, "lower_bound": 0.0, "smooth": calibration.smooth, "epsilon": calibration.epsilon}
        x = np.zeros(shape) if start is None or not slab.reach else start.reshape(shape)
        if source.b.any() and support.any():
            job = Job(settings, lambda: source, None if start is None else held("the start", start), stop=self.stop)
            outcome, facts = solve_piece(job)
            x = outcome.result.x.reshape(shape)
            if slab.reach:
                facts |= {"objective": facts["objective"] - outcome.first, "lower_bound": 0.0}
        for name, at, z in (("before", 0, slab.first), ("after", -1, slab.last - 1)):
            facts[name] = _strain(roughness, ends[at], planes.get(z), x[at].ravel())
        return facts, x


def _widened(frames: Array, beam: ParallelBeam) -> Array:
    return np.pad(frames, ((0, 0), *[(beam.frame[0].start,) * 2] * 2), "edge")


def _strain(roughness: Roughness | None, neighbour: Vector | None, old: Vector | None, new: Vector) -> float:
    """About the most that F could fall if the neighbour followed this change. Infinite if it was not there to ask."""
    if roughness is None or neighbour is None or old is None:
        return 0.0 if roughness is None else math.inf
    before, after = (roughness.across(neighbour, plane) for plane in (old, new))
    return float(((after.gradient - before.gradient) ** 2 / (before.curvature + after.curvature + 1e-300)).sum())
