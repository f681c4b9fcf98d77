"""The central machine for a stack: it hands each piece to the next worker that is free, and logs what comes back."""

import math
from typing import Any

import numpy as np

from mpibreg.arrays import Array
from mpibreg.engine.central import resume
from mpibreg.engine.central.team import Interrupted, Stalled, Team, spell_ranks
from mpibreg.engine.outcome import SOLVED, Ending, Observer, Result
from mpibreg.engine.transport import messages as m
from mpibreg.errors import InputError, RunError
from mpibreg.imaging.tiles import extent
from mpibreg.inputs.picture import Picture
from mpibreg.runlog.layout import TABLES
from mpibreg.runlog.provenance import provenance
from mpibreg.runlog.writer import Snapshot, Writer
from mpibreg.settings import Settings

_WORST_FIRST = ("diverged", "limit", "settled", "converged")
_LAST_MOMENT = 1e-3  # seconds


class Farm:
    def __init__(
        self, team: Team, settings: Settings, picture: Picture, writer: Writer, observer: Observer, sink: Array | None
    ):
        self.team, self.settings, self.picture, self.pieces = team, settings, picture, picture.pieces
        self.writer, self.observer, self.sink = writer, observer, sink
        self.k: int = writer.previous.get("iterations", 0)
        self.origin = team.link.now() - writer.seconds
        self.solved = {
            row[0]: dict(zip(TABLES["pieces"], row)) | {"status": row[1].decode()}
            for row in writer.earlier.get("pieces", ())
        }
        """The newest result for each piece."""
        self.firsts = {piece.frame: number for number, piece in reversed(list(enumerate(self.pieces)))}
        self.given: dict[int, tuple[int, int]] = {}  # each busy worker's piece, and k when it got it
        self.todo: list[int] = []
        self.said: set[str] = set()

    def run(self) -> Ending:
        writer, settings, size = self.writer, self.settings, math.prod(self.picture.shape)
        for note in self.picture.notes:
            self._say(note)
        if writer.file:
            facts = {"rows": size, "columns": size, "checksum": self.picture.checksum(), "matrix_sum": len(self.pieces)}
            if writer.previous:
                resume.check_problem(writer, facts)
            unused = {"gamma": 0.0, "smoothness": 0.0, "legs": 0, "epochs": 0, "strip": 0, "dropped": 0}
            writer.constants = facts | unused | provenance(settings, len(self.team.ranks)) | writer.constants
            writer.image_shape = self.picture.data.shape
            writer.schedule(0.0)
        stricter = bool(writer.previous) and settings.limits.tol < writer.previous["settings"]["tol"]
        self.todo = [
            i for i in range(len(self.pieces)) if stricter or self.solved.get(i, {}).get("status") not in SOLVED
        ]
        self.solved = {number: row for number, row in self.solved.items() if number not in self.todo}
        if not self.todo:
            return Ending(
                self._result(self._status()), remarks=(f"{settings.logging.log} has finished already: nothing to do.",)
            )
        try:
            self._serve()
            status = self._status()
        except (Interrupted, KeyboardInterrupt):
            status = "interrupted"
        except (InputError, RunError) as error:
            if self.solved:
                self._commit("failed", str(error))
            raise
        self._commit(status)
        frames = len(self.firsts)
        remark = (
            f"{frames:,} frames, each solved on its own"
            if frames == len(self.pieces)
            else f"{len(self.pieces):,} overlapping tiles, each solved on its own"
        )
        return Ending(self._result(status), writer.delays.table(), (f"pieces      {remark}",))

    def _serve(self) -> None:
        team, end = self.team, self.origin + self.settings.limits.max_time
        while self.given or (self.todo and team.link.now() < end):
            self._hand_out(end - team.link.now())
            for worker in team.wait(math.inf):
                self._arrive(worker)
            team.away &= team.busy.keys()
            try:
                team.check_stalls()
            except Stalled as stall:
                self._take_over(stall.workers)
            if self.writer.due():
                self._commit("running")
            if self.observer.tick:
                self.observer.tick(self._result("running"), {})

    def _hand_out(self, seconds: float) -> None:
        """A frame's first tile sets β and ε for the others, which wait for it."""
        for worker in (rank for rank in self.team.ranks if rank not in self.team.busy and seconds > 0):
            ready = (i for i in self.todo if (first := self.firsts[self.pieces[i].frame]) == i or first in self.solved)
            if (number := next(ready, None)) is None:
                return
            self.todo.remove(number)
            first_tile = self.solved.get(self.firsts[self.pieces[number].frame], {})
            order, self.given[worker] = self.team.link.orders[worker], (number, self.k)
            order.head[1:] = (
                number,
                max(seconds, _LAST_MOMENT),
                *(first_tile.get(name, math.nan) for name in ("smooth", "epsilon")),
            )
            self.team.send(worker, m.SOLVE, order.head)

    def _arrive(self, worker: int) -> None:
        reply, (number, sent_at) = self.team.link.replies[worker], self.given.pop(worker)
        del self.team.busy[worker]
        facts, kept = reply.read_facts(), self.pieces[number].kept
        x = reply.after_text[0, : math.prod(extent(kept))].reshape(extent(kept))
        self.k += 1
        for note in facts["notes"]:
            self._say(note)
        row = {name: math.nan if facts.get(name) is None else facts[name] for name in TABLES["pieces"]} | {
            "number": number
        }
        self.solved[number] = row
        self.writer.rows["pieces"].append(tuple(row.values()))
        self.writer.rows["trace"].append((worker, self._seconds(), self.k - sent_at, 0, reply.head[m.SECONDS]))
        self.writer.patch(kept, x)
        if self.sink is not None:
            self.sink[kept] = x

    def _take_over(self, workers: list[int]) -> None:
        self.team.away.update(workers)
        if self.team.away.issuperset(self.team.ranks):
            raise RunError(f"{spell_ranks(workers).capitalize()} gave no answer in time, and no other worker is left.")
        for worker in workers:
            self.todo.insert(0, self.given.pop(worker)[0])
            self.writer.rows["events"].append((self.k, self._seconds(), "takeover", worker))
        self.observer.note(f"{spell_ranks(workers).capitalize()} gave no answer in time: another takes its piece.")

    def _say(self, note: str) -> None:
        if note not in self.said:
            self.said.add(note)
            self.observer.warn(note)

    def _seconds(self) -> float:
        return self.team.link.now() - self.origin

    def _status(self) -> str:
        """Tiles each have a proof, but the frame that they make up has none."""
        found = {row["status"] for row in self.solved.values()} | ({"limit"} if self.todo else set())
        return next(status for status in _WORST_FIRST if status in found | ({"settled"} if self._tiled else set()))

    @property
    def _tiled(self) -> bool:
        return len(self.firsts) < len(self.pieces)

    def _result(self, status: str) -> Result:
        def total(name: str) -> float:
            return sum(row[name] for row in self.solved.values()) if self.solved else math.nan

        value, bound = total("objective"), total("lower_bound")
        proven = not (self._tiled or math.isnan(bound) or len(self.solved) < len(self.pieces))
        gap = max(row["gap"] for row in self.solved.values()) if proven else None
        smooth = float(np.median([row["smooth"] for row in self.solved.values() if row["smooth"] >= 0] or math.nan))
        passes = total("passes") / len(self.pieces) if self.solved else 0.0
        return Result(
            np.zeros(0), value, bound if proven else None, gap, status, self.k, self._seconds(), passes, smooth
        )

    def _commit(self, status: str, error: str = "") -> None:
        attributes: dict[str, Any] = {
            name: math.nan if value is None else value
            for name, value in vars(self._result(status)).items()
            if name != "x"
        }
        attributes |= {"error": error, "log_seconds": self.writer.spent, "busy_seconds": self.team.link.busy}
        self.writer.commit(Snapshot(attributes, {}))
