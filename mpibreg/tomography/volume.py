"""The problem that a slab of a volume poses, and a worker's solve of it."""

import math
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mpibreg.arrays import Array, Vector
from mpibreg.engine.pieces import Context
from mpibreg.model.roughness import Roughness
from mpibreg.settings import Settings
from mpibreg.threads import Threads
from mpibreg.tomography import extent, misfit
from mpibreg.tomography.beam import ParallelBeam
from mpibreg.tomography.calibration import Calibration
from mpibreg.tomography.corrections import steps
from mpibreg.tomography.options import ReconstructOptions
from mpibreg.tomography.scan import Scan
from mpibreg.tomography.seams import Slab
from mpibreg.tomography.sinograms import Sinograms, in_turn

if TYPE_CHECKING:
    from mpibreg.tomography.slab_solve import SlabSolution

_WITH_A_MARGIN = 4.0  # times as much structure passes for noise
_BEYOND_THE_MARGIN = 100.0  # the same, if the detector's ends see as much of the object as its middle does
_DENSE = 0.75  # views for each pixel of the side
NO_BEST_SMOOTH = (
    "The search for the smoothness ran to the end of its range. If the result is blurred or noisy, give --smooth."
)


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


class Preview(NamedTuple):
    """One slice, for `mpibreg plot`."""

    before: Array  # its filtered back-projection, or the data if that is the result
    residual: Array  # in standard deviations of the noise, as (view, bin)


class SolvedSlab(NamedTuple):
    row: SlabRow
    x: Array
    calibration: Calibration  # with the β and ε that were used
    path: tuple[tuple[float, float], ...]
    tally: steps.Tally
    misfit: misfit.Misfit
    preview: Preview | None


@dataclass(frozen=True)
class Volume:
    scan: Scan
    options: ReconstructOptions
    whole: Settings

    @property
    def wants_edge(self) -> bool:
        smoothed = self.whole.objective.roughness and not self.whole.objective.of_counts
        return bool(smoothed) and not self.options.given.keys() & {"edge", "penalty"}

    def settings(self, calibration: Calibration, slices: int, support: Array | None = None) -> Settings:
        side, options = calibration.beam(self.scan).side, self.whole.options
        if self.whole.objective.roughness:
            found = {name: getattr(calibration, name) for name in ("edge", "smooth", "epsilon")}
            options = options.replace(**{name: value for name, value in found.items() if value is not None})
        return Settings.of(options.replace(shape=(slices, side, side)), support)

    def solve(self, task: SlabTask, context: Context) -> SolvedSlab:
        (slab, calibration, _), scan, beam = task, self.scan, task.calibration.beam(self.scan)
        said, rows = len(scan.notes), (scan.slices.start + slab.first, scan.slices.start + slab.last)
        context.progress("reading and correcting", 0.0)
        with context.stop.interrupting():
            data, tally = self.corrected(calibration, *rows)
        context.report.notes += scan.notes[said:]
        support = np.broadcast_to(beam.disc(), (slab.last - slab.first, beam.side, beam.side))
        if "support" in scan.others:
            support = support & (on_the_grid(scan.planes("support", *rows), beam.side) != 0)
        at = calibration.richest - slab.first
        shown, preview = slice(at, at + 1) if 0 <= at < len(support) else slice(0), None
        path: tuple[tuple[float, float], ...] = ()
        if self.options.quick:
            context.progress("back-projecting", 0.5)
            row, x = SlabRow(*slab, 0.0, "settled", math.nan, math.nan), self._quickly(data, beam, support, context)
            # Projecting every slice again would double the time, so one stands for all.
            data, predicted, shown = data.rows(shown), _projected(x[shown], beam, context), slice(0, shown.stop and 1)
        else:
            row, found = self._fitted(task, data, support, context)
            x, predicted, path = found.x, found.predicted, found.path
            if found.smooth is not None:
                doubts = calibration.doubts + (NO_BEST_SMOOTH,) * found.search_ran_out
                calibration = replace(calibration, smooth=found.smooth, epsilon=found.epsilon, doubts=doubts)
        of_counts = self.whole.objective.of_counts
        fit = misfit.measure(data, predicted, scan.angles, of_counts) if predicted.size else misfit.Misfit()
        fit = self.allowed_for(fit, calibration)
        if shown.stop and self.options.log and not slab.reach:
            one = data.rows(shown)
            before = (
                one.filled()[in_turn(scan.angles), 0]
                if self.options.quick
                else beam.split(self._quickly(one, beam, support[shown], context)[0])[0]
            )
            preview = Preview(before, misfit.in_deviations(one, predicted[:, shown], scan.angles, of_counts)[:, 0])
        return SolvedSlab(row, x.astype(self.options.precision, copy=False), calibration, path, tally, fit, preview)

    def allowed_for(self, fit: misfit.Misfit, calibration: Calibration) -> misfit.Misfit:
        """Without the structure that even perfect data would leave."""
        is_sparse = self.scan.angles.size < _DENSE * calibration.beam(self.scan).side
        if self.options.quick and (calibration.margin or is_sparse):
            return replace(fit, structure=0.0)
        # The more of the object is cut off, the more things cross the views that no unknown stands for.
        fit = replace(fit, structure=fit.structure / (1 + _BEYOND_THE_MARGIN * calibration.cut_off**2))
        # A margin's unknowns are barely seen, so a solve leaves more there than it does elsewhere.
        return replace(fit, block_noise=_WITH_A_MARGIN * fit.block_noise) if calibration.margin else fit

    def corrected(self, calibration: Calibration, first: int, last: int) -> tuple[Sinograms, steps.Tally]:
        beam = calibration.beam(self.scan)
        if calibration.flaws is None:
            from mpibreg.tomography import released

            return released.corrected(self.scan, beam.center, first, last), steps.Tally()
        data, tally = steps.corrected(self.scan, calibration.flaws, calibration.axis, first, last)
        if calibration.body_radius:
            data = Sinograms(extent.within(data.filled(), beam, calibration.body_radius), data.weights)
        return data, tally

    def _quickly(self, data: Sinograms, beam: ParallelBeam, support: Array, context: Context) -> Array:
        from mpibreg.tomography.slab_solve import quick_slab

        x = quick_slab(data, beam, Threads(context.threads)) * support
        return np.maximum(x, 0) if self.options.nonnegative else x

    def _fitted(
        self, task: SlabTask, data: Sinograms, support: Array, context: Context
    ) -> tuple[SlabRow, "SlabSolution"]:
        from mpibreg.tomography.slab_solve import SlabProblem, solve_slab

        (slab, calibration, planes), scan, beam = task, self.scan, task.calibration.beam(self.scan)
        settings = self.settings(calibration, len(support), support)
        around = (slab.first - 1, slab.first, slab.last - 1, slab.last)
        previous, first, last, following = (planes[z].astype(float).ravel() if z in planes else None for z in around)
        if roughness := settings.objective.roughness:
            objective = replace(settings.objective, roughness=replace(roughness, ends=(previous, following)))
            settings = replace(settings, objective=objective)
        start = None
        if slab.reach:
            start = np.array([planes[z] for z in range(slab.first, slab.last)])
        elif "x0" in scan.others:
            start = on_the_grid(
                scan.planes("x0", scan.slices.start + slab.first, scan.slices.start + slab.last), beam.side
            )
        richest = calibration.richest - slab.first
        found = solve_slab(
            SlabProblem(data, beam, settings, self.options.precision, start, bool(slab.reach), richest), context
        )
        change, bound = (found.objective - found.first, 0.0) if slab.reach else (found.objective, found.lower_bound)
        before = _strain(roughness, previous, first, found.x[0].astype(float).ravel())
        after = _strain(roughness, following, last, found.x[-1].astype(float).ravel())
        return SlabRow(*slab, self.options.tol, found.status, change, bound, found.passes, before, after), found


def _projected(x: Array, beam: ParallelBeam, context: Context) -> Array:
    from mpibreg.tomography.shear import ShearProjector

    return ShearProjector(beam, Threads(context.threads)).forward(x.astype(np.float32)) if x.size else x


def on_the_grid(planes: Array, side: int) -> Array:
    more = (side - planes.shape[-1]) // 2
    return (
        planes[:, -more:more, -more:more] if more < 0 else np.pad(planes, ((0, 0), (more, more), (more, more)), "edge")
    )


def _strain(roughness: Roughness | None, neighbour: Vector | None, old: Vector | None, new: Vector) -> float:
    """About the most that F could fall if the neighbour followed this change. Infinite if it was not there to ask."""
    if roughness is None or neighbour is None or old is None:
        return 0.0 if roughness is None else math.inf
    before, after = (roughness.across(neighbour, plane) for plane in (old, new))
    return float(((after.gradient - before.gradient) ** 2 / (before.curvature + after.curvature + 1e-300)).sum())
