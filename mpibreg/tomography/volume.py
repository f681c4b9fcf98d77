"""The problem that a slab of a volume poses, and a worker's solve of it."""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from mpibreg.arrays import Array, Vector
from mpibreg.engine.pieces import Context
from mpibreg.model.roughness import Roughness
from mpibreg.settings import Settings
from mpibreg.tomography.beam import ParallelBeam
from mpibreg.tomography.options import ReconstructOptions
from mpibreg.tomography.scan import Scan, Sinograms
from mpibreg.tomography.seams import Slab

_SINGLE_FROM = 1e-5  # the least --tol for which single precision will do


class Calibration(NamedTuple):
    """What is found out once, and holds for every slab."""

    center: float
    margin: float
    edge: float | None  # δ, where none was given and one is wanted
    richest: int
    smooth: float | None = None
    epsilon: float | None = None


class SlabTask(NamedTuple):
    slab: Slab
    calibration: Calibration
    planes: dict[int, Array]  # for a seam: its slices as they are, and their two neighbours


@dataclass(frozen=True)
class SlabRow:
    """A row of the log's table /slabs. That of a seam has the change in F."""

    first: int = field(metadata={"dtype": "i4"})
    last: int = field(metadata={"dtype": "i4"})
    reach: int = field(metadata={"dtype": "i4"})
    tol: float
    status: str = "converged"
    objective: float = 0.0
    lower_bound: float = 0.0
    passes: float = 0.0
    before: float = 0.0  # the strain on the neighbour at each end
    after: float = 0.0


class SolvedSlab(NamedTuple):
    row: SlabRow
    x: Array
    calibration: Calibration  # with the β and ε that were used
    path: tuple[tuple[float, float], ...]


@dataclass(frozen=True)
class Volume:
    scan: Scan
    options: ReconstructOptions
    whole: Settings

    @property
    def precision(self) -> str:
        return self.options.storage or ("float32" if self.options.tol >= _SINGLE_FROM else "float64")

    @property
    def wants_edge(self) -> bool:
        smoothed = self.whole.objective.roughness and not self.whole.objective.of_counts
        return bool(smoothed) and not self.options.given.keys() & {"edge", "penalty"}

    def beam(self, calibration: Calibration) -> ParallelBeam:
        return ParallelBeam(self.scan.angles, self.scan.bins, calibration.center, calibration.margin)

    def settings(self, calibration: Calibration, slices: int, support: Array | None = None) -> Settings:
        side, options = self.beam(calibration).side, self.whole.options
        if self.whole.objective.roughness:
            found = {name: getattr(calibration, name) for name in ("edge", "smooth", "epsilon")}
            options = options.replace(**{name: value for name, value in found.items() if value is not None})
        return Settings.of(options.replace(shape=(slices, side, side)), support)

    def solve(self, task: SlabTask, context: Context) -> SolvedSlab:
        from mpibreg.tomography.slab_solve import SlabProblem, solve_slab

        (slab, calibration, planes), scan, beam = task, self.scan, self.beam(task.calibration)
        shape, said = (slab.last - slab.first, beam.side, beam.side), len(scan.notes)
        with context.stop.interrupting():
            data = self._read(slab, beam)
        context.report.notes += scan.notes[said:]
        support = np.broadcast_to(beam.disc(), shape)
        if "support" in scan.others:
            support = support & (_widened(scan.other("support", *slab[:2]), beam) != 0)
        settings = self.settings(calibration, shape[0], support)
        around = (slab.first - 1, slab.first, slab.last - 1, slab.last)
        previous, first, last, following = (planes[z].astype(float).ravel() if z in planes else None for z in around)
        if roughness := settings.objective.roughness:
            objective = replace(settings.objective, roughness=replace(roughness, ends=(previous, following)))
            settings = replace(settings, objective=objective)
        start = None
        if slab.reach:
            start = np.array([planes[z] for z in range(slab.first, slab.last)])
        elif "x0" in scan.others:
            start = _widened(scan.other("x0", *slab[:2]), beam)
        richest = calibration.richest - slab.first
        found = solve_slab(SlabProblem(data, beam, settings, self.precision, start, bool(slab.reach), richest), context)
        if found.smooth is not None:
            calibration = calibration._replace(smooth=found.smooth, epsilon=found.epsilon)
        change, bound = (found.objective - found.first, 0.0) if slab.reach else (found.objective, found.lower_bound)
        before = _strain(roughness, previous, first, found.x[0].astype(float).ravel())
        after = _strain(roughness, following, last, found.x[-1].astype(float).ravel())
        row = SlabRow(*slab, self.options.tol, found.status, change, bound, found.passes, before, after)
        return SolvedSlab(row, found.x.astype(self.precision, copy=False), calibration, found.path)

    def _read(self, slab: Slab, beam: ParallelBeam) -> Sinograms:
        from mpibreg.tomography import rings

        data = self.scan.read(slab.first, slab.last)
        if self.scan.flat and not self.scan.options.keep_rings:
            data = data._replace(values=data.values - rings.stripes(data.filled(), beam.center))
        return data


def _widened(frames: Array, beam: ParallelBeam) -> Array:
    return np.pad(frames, ((0, 0), *[(beam.frame[0].start,) * 2] * 2), "edge")


def _strain(roughness: Roughness | None, neighbour: Vector | None, old: Vector | None, new: Vector) -> float:
    """About the most that F could fall if the neighbour followed this change. Infinite if it was not there to ask."""
    if roughness is None or neighbour is None or old is None:
        return 0.0 if roughness is None else math.inf
    before, after = (roughness.across(neighbour, plane) for plane in (old, new))
    return float(((after.gradient - before.gradient) ** 2 / (before.curvature + after.curvature + 1e-300)).sum())
