"""Jobs that deblur a picture: one solve if it is a single piece, and otherwise a solve for each piece."""

import json
import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from mpibreg.arrays import Array, Vector
from mpibreg.engine.central.farm import Farm
from mpibreg.engine.central.machine import Layout
from mpibreg.engine.central.team import Team
from mpibreg.engine.job import Job, run_here
from mpibreg.engine.outcome import Ending, Observer, Result
from mpibreg.engine.signals import Alarm
from mpibreg.engine.worker.piece_worker import PieceWorker
from mpibreg.engine.worker.worker import Position
from mpibreg.imaging.tiles import Piece, extent
from mpibreg.inputs.blur_source import BlurSource
from mpibreg.inputs.partition import Partition
from mpibreg.inputs.picture import Picture
from mpibreg.inputs.problem import read_support
from mpibreg.inputs.sources import NoRows, Source
from mpibreg.inputs.stored import Opener
from mpibreg.methods.tuning import FEWEST_ROWS
from mpibreg.runlog.writer import Writer
from mpibreg.settings import Settings

_NOT_FOR_A_PIECE = ("log", "output", "resume", "overwrite", "slow", "pace", "stall_timeout", "drop_stalled", "balance")


@dataclass(frozen=True)
class Task:
    """A picture, and how to solve any piece of it."""

    picture: Picture
    options: Mapping[str, Any]
    support: Opener | None = None
    start: Opener | None = None

    def job(self, **fields: Any) -> Job:
        """`fields` are those of `Job` that do not depend on the picture."""
        picture = self.picture
        coordinates = asdict(replace(picture.data.coordinates, axes=picture.axes))
        described = {"image": json.dumps(coordinates | {"shape": picture.data.shape})}
        fields |= {"attributes": fields.get("attributes", {}) | described, "datasets": picture.preview}
        first = self.piece_job(picture.pieces[0], self.options)
        if len(picture.pieces) == 1:
            return replace(first, **fields)
        return StackJob(first.settings, lambda: _Pieces(picture), **fields, task=self)

    def piece_job(self, piece: Piece, options: Mapping[str, Any]) -> Job:
        picture, canvas = self.picture, self.picture.canvas(piece)
        support = read_support(picture.matching(self.support, piece.read)) if self.support else None
        own_shape = options.get("shape") if not picture.is_open and len(picture.pieces) == 1 else None
        settings = Settings.of({**options, "shape": own_shape or canvas.frame}, support, canvas)
        start = picture.matching(self.start, piece.read) if self.start else None
        return Job(settings, lambda: BlurSource(picture, piece, settings), start)

    def solve(self, number: int, changes: Mapping[str, Any], alarm: Alarm) -> tuple[dict[str, Any], Vector]:
        """What there is to say of one piece, and the part of its solution that is kept."""
        piece, endings, notes = self.picture.pieces[number], list[Ending](), list[str]()
        options = {name: value for name, value in self.options.items() if name not in _NOT_FOR_A_PIECE}
        observer = Observer(note=notes.append, warn=notes.append, ended=endings.append)
        job = self.piece_job(piece, options | dict(changes))
        source = job.open_source()
        if source.masked is not None and np.count_nonzero(~source.masked) < (FEWEST_ROWS if job.settings.tuned else 1):
            note = f"{self.picture.data.name} has a frame or a tile that is nearly all masked. Its result is 0."
            nothing = dict.fromkeys(("objective", "lower_bound", "gap", "passes"), 0.0)
            return nothing | {"status": "converged", "notes": [note]}, np.zeros(math.prod(extent(piece.kept)))
        result = run_here(replace(job, open_source=lambda: source, observer=observer, alarm=alarm))
        if result.status == "interrupted":
            raise KeyboardInterrupt
        inside = tuple(slice(kept.start - read.start, kept.stop - read.start) for read, kept in zip(*piece[1:]))
        facts = vars(result) | {"x": None, "epsilon": endings[0].epsilon, "notes": notes}
        return facts, result.x.reshape(extent(piece.read))[inside].ravel()


class _Pieces(NoRows):
    """To the transport, a row is a piece, and a vector is the largest piece's solution."""

    shared = True

    def __init__(self, picture: Picture) -> None:
        super().__init__()
        self.partition = Partition(len(picture.pieces))
        self.columns = max(math.prod(extent(piece.kept)) for piece in picture.pieces)


@dataclass(frozen=True, kw_only=True)
class StackJob(Job):
    task: Task
    sink: Array | None = None
    """Gets the solution, where there is to be one in memory."""

    def worker(self, position: Position, source: Source) -> Any:
        return PieceWorker(position, self.settings, partial(self.task.solve, alarm=self.alarm))

    def conduct(self, team: Team, layout: Layout, writer: Writer) -> Result:
        picture = self.task.picture
        writer.check_space(math.prod(picture.shape), vectors=1)
        writer.constants = self.constants(layout, writer)
        ending = Farm(team, self.settings, picture, writer, self.observer, self.sink).run()
        self.observer.ended(ending)
        return replace(ending.result, x=np.zeros(0))
