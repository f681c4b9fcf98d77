"""The pieces of a picture: frames that have nothing to do with each other, or overlapping tiles."""

import math
from typing import Any

import numpy as np

from mpibreg.deconvolution.picture import Picture
from mpibreg.deconvolution.tiles import extent
from mpibreg.engine.central.pool import WorkerPool
from mpibreg.engine.central.queue import WORST_FIRST, Errand, PieceQueue
from mpibreg.engine.outcome import SOLVED, Observer, Result
from mpibreg.engine.transport import messages as m
from mpibreg.runlog.layout import TABLES
from mpibreg.runlog.writer import Writer
from mpibreg.settings import Settings


class Frames(PieceQueue):
    def __init__(
        self, pool: WorkerPool, settings: Settings, writer: Writer, observer: Observer, picture: Picture
    ) -> None:
        super().__init__(pool, settings, writer, observer)
        self.picture, self.pieces = picture, picture.pieces
        stricter = bool(writer.previous) and settings.limits.tol < writer.previous["settings"]["tol"]
        rows = {
            row[0]: dict(zip(TABLES["pieces"], row)) | {"status": row[1].decode()}
            for row in writer.earlier.get("pieces", ())
        }
        self.solved = {number: row for number, row in rows.items() if row["status"] in SOLVED and not stricter}
        """The newest result for each piece."""
        self.todo = [number for number in range(len(self.pieces)) if number not in self.solved]
        self.firsts = {piece.frame: number for number, piece in reversed(list(enumerate(self.pieces)))}
        self.tiled = len(self.firsts) < len(self.pieces)
        writer.plan("image", picture.data.shape, "f8")
        self.say(picture.notes)

    def identity(self) -> dict[str, Any]:
        size = math.prod(self.picture.shape)
        return {"rows": size, "columns": size, "checksum": self.picture.checksum(), "matrix_sum": len(self.pieces)}

    def errand(self, worker: int) -> Errand | None:
        """A frame's first tile sets β and ε for the others, which wait for it."""
        ready = (i for i in self.todo if (first := self.firsts[self.pieces[i].frame]) == i or first in self.solved)
        return None if (number := next(ready, None)) is None else self._solve(worker, number)

    def _solve(self, worker: int, number: int) -> Errand:
        first_tile, sent_at = self.solved.get(self.firsts[self.pieces[number].frame], {}), self.k
        order, kept = self.pool.link.orders[worker], self.pieces[number].kept
        order.head[1:] = (number, self.time_left(), *(first_tile.get(name, math.nan) for name in ("smooth", "epsilon")))
        self.todo.remove(number)
        try:
            reply = yield from self.ask(worker, m.SOLVE, order.head)
        except GeneratorExit:
            self.todo.insert(0, number)
            raise
        facts = reply.read_facts()
        facts["number"] = number
        self.say(facts["notes"])
        self.solved[number] = {name: math.nan if facts.get(name) is None else facts[name] for name in TABLES["pieces"]}
        self.writer.rows["pieces"].append(tuple(self.solved[number].values()))
        self.writer.patch("image", kept, reply.after_text[0, : math.prod(extent(kept))].reshape(extent(kept)))
        self.arrived(worker, sent_at, reply.head[m.SECONDS])

    def is_done(self) -> bool:
        return len(self.solved) == len(self.pieces)

    def status(self) -> str:
        """Tiles each have a proof, but the frame that they make up has none."""
        found = {row["status"] for row in self.solved.values()} | (set() if self.is_done() else {"limit"})
        return next(status for status in WORST_FIRST if status in found | ({"settled"} if self.tiled else set()))

    def result(self, status: str) -> Result:
        def total(name: str) -> float:
            return sum(row[name] for row in self.solved.values()) if self.solved else math.nan

        value, bound = total("objective"), total("lower_bound")
        proven = self.is_done() and not (self.tiled or math.isnan(bound))
        gap = max(row["gap"] for row in self.solved.values()) if proven else None
        smooth = float(np.median([row["smooth"] for row in self.solved.values() if row["smooth"] >= 0] or math.nan))
        passes = total("passes") / len(self.pieces) if self.solved else 0.0
        return Result(
            np.zeros(0), value, bound if proven else None, gap, status, self.k, self.seconds(), passes, smooth
        )

    def remarks(self) -> tuple[str, ...]:
        kind = "overlapping tiles" if self.tiled else "frames"
        return (f"pieces      {len(self.pieces):,} {kind}, each solved on its own",)
