"""The pieces of a volume. It lives in the log, and passes through rank 0 a slab at a time, in messages of one plane."""

import math
from collections.abc import Generator
from typing import Any

import numpy as np

from mpibreg.arrays import Array
from mpibreg.engine.central.pool import WorkerPool
from mpibreg.engine.central.queue import WORST_FIRST, Errand, PieceQueue
from mpibreg.engine.outcome import SOLVED, Observer, Result
from mpibreg.engine.transport import messages as m
from mpibreg.runlog.layout import TABLES
from mpibreg.runlog.writer import Writer
from mpibreg.settings import Settings
from mpibreg.tomography import seams
from mpibreg.tomography.beam import ParallelBeam
from mpibreg.tomography.seams import Seams, Slab
from mpibreg.tomography.volume import Calibration, Volume

_STRAIN = 0.1  # of --tol times one slice's share of F: a fall that is worth another solve


class Slabs(PieceQueue):
    def __init__(
        self, pool: WorkerPool, settings: Settings, writer: Writer, observer: Observer, volume: Volume
    ) -> None:
        super().__init__(pool, settings, writer, observer)
        self.volume, self.scan, self.tol = volume, volume.scan, settings.limits.tol
        self.seams, self.rows = Seams(self.scan.shape[0]), list[dict[str, Any]]()
        self.calibration: Calibration | None = None
        self.beam: ParallelBeam
        self.fetching = False
        if writer.previous:
            self._calibrate(Calibration(**{name: writer.previous[name] for name in Calibration._fields}))
        for row in writer.earlier.get("slabs", ()):
            named = dict(zip(TABLES["slabs"], row))
            self._record(named | {"status": named["status"].decode()}, earlier=True)
        self.say(self.scan.notes)

    def identity(self) -> dict[str, Any]:
        rows, columns = self.scan.angles.size * math.prod(self.scan.shape[:2]), math.prod(self.scan.shape)
        return {"rows": rows, "columns": columns, "checksum": self.scan.checksum(), "matrix_sum": 0.0}

    def errand(self, worker: int) -> Errand | None:
        """One worker surveys the scan and solves the first slab, which settles β and ε for all."""
        if self.errands and not self.rows:
            return None
        if self.calibration is None:
            return self._survey(worker)
        count = self.scan.shape[0]
        most = self.scan.options.slab or seams.thickness(count, self.beam.side**2, len(self.pool.ranks))
        if not self.rows and (self.settings.tuned or most < count):
            few = min(most, seams.GROUP)
            first = self.calibration.richest // few * few
            return self._solve(worker, Slab(first, min(first + few, count)))
        return self._solve(worker, slab) if (slab := self.seams.next(most, self.tol)) else None

    def _survey(self, worker: int) -> Errand:
        facts = (yield from self.ask(worker, m.SURVEY, self.pool.link.orders[worker].head)).read_facts()
        self.say(facts["notes"])
        self._calibrate(Calibration(*facts["calibration"]))

    def _calibrate(self, calibration: Calibration) -> None:
        self.calibration, self.facts, self.beam = calibration, calibration._asdict(), self.volume.beam(calibration)
        self.facts = {name: math.nan if value is None else value for name, value in self.facts.items()}
        self.facts["tuned"] = calibration.smooth is not None
        self.writer.plan("image", self.scan.shape, self.volume.precision, (1, *self.scan.shape[1:]))
        if outside := int(self.beam.outside.sum()):
            self.writer.plan("margin", (self.scan.shape[0], outside), self.volume.precision, (1, outside))

    def _solve(self, worker: int, slab: Slab) -> Errand:
        order, sent_at, size = self.pool.link.orders[worker], self.k, self.beam.side**2
        self.seams.taken.add(slab)
        try:
            for z in range(max(slab.first - 1, 0), min(slab.last + 1, self.scan.shape[0])) if slab.reach else ():
                order.head[1:3], order.body[:size] = (z, size), self._plane(z).ravel()
                yield from self.ask(worker, m.PUT, order.all[: m.HEAD + size])
            task = {"slab": slab, "calibration": self.calibration, "seconds": self.time_left()}
            reply = yield from self.ask(worker, m.SOLVE, order.write_facts(m.SOLVE, task))
            facts, seconds = reply.read_facts(), reply.head[m.SECONDS]
            planes = yield from self._fetch(worker, slab)
        finally:
            self.seams.taken.remove(slab)
        self.say(facts["notes"])
        self._keep(slab, planes, facts)
        self.arrived(worker, sent_at, seconds)

    def _fetch(self, worker: int, slab: Slab) -> Generator[None, None, list[Array]]:
        """From one worker at a time. A slab enters the log whole, or not at all."""
        while self.fetching:
            yield
        self.fetching, order, side, planes = True, self.pool.link.orders[worker], self.beam.side, []
        try:
            for z in range(slab.first, slab.last):
                order.head[1] = z
                reply = yield from self.ask(worker, m.GET, order.head)
                planes.append(reply.body[: side**2].astype(self.volume.precision).reshape(side, side))
        finally:
            self.fetching = False
        return planes

    def _keep(self, slab: Slab, planes: list[Array], facts: dict[str, Any]) -> None:
        assert self.calibration
        if not self.rows:
            self._calibrate(self.calibration._replace(smooth=facts["smooth"], epsilon=facts["epsilon"]))
            self.writer.rows["path"] += [(self.k, *point) for point in facts["path"]]
        roughness = self.volume.roughness(self.calibration)
        for own, z in ((planes[0], slab.first - 1), (planes[-1], slab.last)) if roughness and not slab.reach else ():
            if 0 <= z < self.scan.shape[0] and not np.isnan(self.seams.accuracy[z]) and roughness:
                facts["objective"] += roughness.across(own.astype(float).ravel(), self._plane(z).ravel()).value
        for z, plane in enumerate(planes, slab.first):
            for name, part in zip(("image", "margin"), self.beam.split(plane)):
                if part.size:
                    self.writer.patch(name, (slice(z, z + 1),), part[None])
        row = facts | slab._asdict() | {"tol": self.tol}
        self.writer.rows["slabs"].append(tuple(row[name] for name in TABLES["slabs"]))
        self._record(row)

    def _record(self, row: dict[str, Any], earlier: bool = False) -> None:
        """A slab that ran into a limit is solved again by a later job, but not by this one."""
        self.rows.append(row)
        slab, cut_short = Slab(row["first"], row["last"], row["reach"]), row["status"] not in SOLVED
        little = _STRAIN * row["tol"] * self._total("objective") / max(self._solved(), 1)
        strained = [row[end] > little and not (cut_short and slab.reach) for end in ("before", "after")]
        self.seams.record(slab, math.inf if cut_short and earlier else row["tol"], (strained[0], strained[1]))
        row["current"] = not earlier or not cut_short

    def _plane(self, z: int) -> Array:
        parts = (self.writer.stored(name, z) if name in self.writer.planned else () for name in ("image", "margin"))
        return self.beam.join(*parts)  # type: ignore[arg-type]

    def _total(self, name: str) -> float:
        return sum(row[name] for row in self.rows) if self.rows else math.nan

    def _solved(self) -> int:
        return sum(row["last"] - row["first"] for row in self.rows if not row["reach"])

    def is_done(self) -> bool:
        return self.seams.is_done(self.tol)

    def status(self) -> str:
        found = {row["status"] for row in self.rows if row["current"]} | (set() if self.is_done() else {"limit"})
        worst, gap = next(status for status in WORST_FIRST if status in found), self.result("").gap
        proven = (gap is not None and gap <= self.tol) or (
            worst == "converged" and not self.settings.objective.roughness
        )
        return worst if worst not in SOLVED else "converged" if proven else "settled"

    def result(self, status: str) -> Result:
        """The slabs' bounds add up to one for the volume, since the seams cost at least nothing."""
        value, bound, count = self._total("objective"), self._total("lower_bound"), self.scan.shape[0]
        proven = self._solved() == count and not math.isnan(bound)
        gap = max(value - bound, 0.0) / (value or 1.0) if proven else None
        passes = sum(row["passes"] * (row["last"] - row["first"]) for row in self.rows) / count
        smooth = self.calibration.smooth if self.calibration and self.calibration.smooth is not None else math.nan
        return Result(
            np.zeros(0), value, bound if proven else None, gap, status, self.k, self.seconds(), passes, smooth
        )

    def remarks(self) -> tuple[str, ...]:
        if not self.calibration:
            return ()
        slabs, margin = sum(not row["reach"] for row in self.rows), self.calibration.margin
        mended = len(self.rows) - slabs
        return (
            f"axis        at bin {self.calibration.center:.2f}"
            + "; the object reaches beyond the detector's view" * bool(margin),
            f"slices      {self._solved():,} of {self.scan.shape[0]:,}; slabs {slabs:,}, seams mended {mended:,}",
        )
