"""The pieces of a volume. It lives in the log, and passes through rank 0 a slab at a time."""

import math
from dataclasses import replace

import numpy as np

from mpibreg.arrays import Array
from mpibreg.engine.outcome import SOLVED, Findings, Result
from mpibreg.engine.pieces import WORST_FIRST, Context, Pieces
from mpibreg.runlog.identity import Identity
from mpibreg.runlog.writer import Writer
from mpibreg.tomography import seams
from mpibreg.tomography.calibration import Calibration
from mpibreg.tomography.findings import Checks, findings
from mpibreg.tomography.seams import Seams, Slab
from mpibreg.tomography.volume import SlabRow, SlabTask, SolvedSlab, Volume

_STRAIN = 0.1  # of --tol times one slice's share of F: a fall that is worth another solve
_MENDING = 0.15  # about the part of the work that goes on seams


class Slabs(Pieces[SlabTask, SolvedSlab]):
    def __init__(self, volume: Volume, calibration: Calibration) -> None:
        self.volume, self.scan, self.calibration, self.beam = (
            volume,
            volume.scan,
            calibration,
            calibration.beam(volume.scan),
        )
        self.count, self.tol = self.scan.shape[0], volume.options.tol
        self.seams, self.rows, self.statuses = Seams(self.count), list[SlabRow](), set[str]()

    def solve(self, task: SlabTask, context: Context) -> SolvedSlab:
        return self.volume.solve(task, context)

    def identity(self) -> Identity:
        rows = self.scan.angles.size * math.prod(self.scan.shape[:2])
        return Identity(rows, math.prod(self.scan.shape), self.scan.checksum(), digest=self.scan.digest())

    def open(self, log: Writer, workers: int) -> None:
        shape, precision = (self.count, self.beam.frame_side, self.beam.frame_side), self.volume.options.precision
        log.check_space(math.prod(shape) * np.dtype(precision).itemsize // 8, vectors=1)
        log.plan("image", shape, precision, (1, *shape[1:]))
        if outside := int(self.beam.outside.sum()):
            log.plan("margin", (self.count, outside), precision, (1, outside))
        self.log, self.table = log, log.table("slabs", SlabRow)
        self.workers, self.checks = workers, Checks(log, self.count)
        self.most = self.scan.options.slab or seams.thickness(self.count, self.beam.side**2, workers)
        for row in self.table.rows:
            self._record(row, earlier=True)

    def next(self) -> SlabTask | None:
        """The first slab is solved alone, since it settles β and ε for all."""
        if self.seams.taken and not self.rows:
            return None
        if not self.rows and (self.volume.whole.tuned or self.most < self.count):
            few = seams.first_thickness(self.most, self.workers, self.volume.whole)
            first = self.calibration.richest // few * few
            slab: Slab | None = Slab(first, min(first + few, self.count))
        else:
            slab = self.seams.next(self.most, self.tol)
        if slab is None:
            return None
        self.seams.taken.add(slab)
        around = range(max(slab.first - 1, 0), min(slab.last + 1, self.count)) if slab.reach else ()
        return SlabTask(
            slab, self.calibration, {z: self._plane(z).astype(self.volume.options.precision) for z in around}
        )

    def light(self, task: SlabTask) -> SlabTask:
        return task._replace(planes={})

    def put_back(self, task: SlabTask) -> None:
        self.seams.taken.remove(task.slab)

    def keep(self, task: SlabTask, answer: SolvedSlab) -> None:
        slab, row, planes = task.slab, answer.row, answer.x
        self.seams.taken.remove(slab)
        if not self.rows:
            self.calibration = answer.calibration
            self.log.rows["path"] += [(0, *point) for point in answer.path]
        roughness = self.volume.settings(self.calibration, 1).objective.roughness
        for own, z in ((planes[0], slab.first - 1), (planes[-1], slab.last)):
            if roughness and not slab.reach and 0 <= z < self.count and not np.isnan(self.seams.accuracy[z]):
                seam = roughness.across(own.astype(float).ravel(), self._plane(z).ravel())
                row = replace(row, objective=row.objective + seam.value)
        for z, plane in enumerate(planes, slab.first):
            for name, part in zip(("image", "margin"), self.beam.split(plane)):
                if part.size:
                    self.log.patch(name, (slice(z, z + 1),), part[None])
        for name, image in answer.preview._asdict().items() if answer.preview else ():
            self.log.plan(f"preview/{name}", (1, *image.shape), "f4")
            self.log.patch(f"preview/{name}", (slice(0, 1),), image[None])
        self.checks.add(slab, answer.tally, answer.misfit)
        self.table.append(row)
        self._record(row)

    def _record(self, row: SlabRow, earlier: bool = False) -> None:
        """A slab that ran into a limit is solved again by a later job, but not by this one."""
        self.rows.append(row)
        little = _STRAIN * row.tol * sum(each.objective for each in self.rows) / max(self._solved(), 1)
        cut_short = row.status not in SOLVED
        before, after = (strain > little and not (cut_short and row.reach) for strain in (row.before, row.after))
        accuracy = math.inf if cut_short and earlier else row.tol
        self.seams.record(Slab(row.first, row.last, row.reach), accuracy, (before, after))
        self.statuses |= set() if cut_short and earlier else {row.status}

    def _plane(self, z: int) -> Array:
        frame, margin = (self.log.stored(name, z) if name in self.log.planned else () for name in ("image", "margin"))
        return self.beam.join(np.asarray(frame), np.asarray(margin))

    def _solved(self) -> int:
        return sum(row.last - row.first for row in self.rows if not row.reach)

    def is_done(self) -> bool:
        return self.seams.is_done(self.tol)

    def share(self, task: SlabTask | None) -> float:
        slices = (task.slab.last - task.slab.first) * (not task.slab.reach) if task else self._solved()
        return slices / self.count * (1 - _MENDING * (self.most < self.count))

    def result(self) -> Result:
        """The slabs' bounds add up to one for the volume, since the seams cost at least nothing."""
        value = sum(row.objective for row in self.rows) if self.rows else math.nan
        bound = sum(row.lower_bound for row in self.rows) if self._solved() == self.count else math.nan
        gap = max(value - bound, 0.0) / (value or 1.0)
        worst = next(each for each in WORST_FIRST if each in self.statuses or (each == "limit" and not self.is_done()))
        proven = gap <= self.tol or (worst == "converged" and not self.volume.whole.objective.roughness)
        status = worst if worst not in SOLVED else "converged" if proven else "settled"
        passes = sum(row.passes * (row.last - row.first) for row in self.rows) / self.count
        smooth = math.nan if self.calibration.smooth is None else self.calibration.smooth
        result = Result(np.zeros(0), value, None, None, status, 0, 0.0, passes, smooth)
        return result if math.isnan(bound) else replace(result, lower_bound=bound, gap=gap)

    def findings(self) -> Findings:
        is_solved = self.is_done() and self.statuses <= set(SOLVED)
        return findings(self.volume, self.calibration, self.checks.totals(), self._solved(), is_solved)
