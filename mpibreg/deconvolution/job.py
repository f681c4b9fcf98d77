"""Jobs that deblur a picture: one solve if it is a single piece, and otherwise a solve for each piece."""

import json
import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from mpibreg.arrays import Vector
from mpibreg.deconvolution.frames import Frames
from mpibreg.deconvolution.picture import Picture
from mpibreg.deconvolution.source import BlurSource
from mpibreg.deconvolution.tiles import Piece, extent
from mpibreg.engine.central.machine import Layout
from mpibreg.engine.central.pool import WorkerPool
from mpibreg.engine.job import Job, solve_piece, without_the_cluster
from mpibreg.engine.outcome import Result
from mpibreg.engine.signals import StopRequest
from mpibreg.engine.worker.piece_worker import PieceWorker
from mpibreg.engine.worker.worker import Position
from mpibreg.formats.stored import Opener
from mpibreg.methods.tuning import FEWEST_ROWS
from mpibreg.problems.problem import read_support
from mpibreg.problems.sources import Pieces, Source
from mpibreg.runlog.writer import Writer
from mpibreg.settings import Settings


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
        largest = max(math.prod(extent(piece.kept)) for piece in picture.pieces)
        return StackJob(first.settings, lambda: Pieces(len(picture.pieces), largest), **fields, task=self)

    def piece_job(self, piece: Piece, options: Mapping[str, Any]) -> Job:
        picture, grid = self.picture, self.picture.grid(piece)
        support = read_support(picture.matching(self.support, piece.read)) if self.support else None
        own_shape = options.get("shape") if not picture.is_open and len(picture.pieces) == 1 else None
        settings = Settings.of({**options, "shape": own_shape or grid.frame}, support, grid)
        start = picture.matching(self.start, piece.read) if self.start else None
        return Job(settings, lambda: BlurSource(picture, piece, settings), start)

    def solve(self, number: int, changes: Mapping[str, Any], stop: StopRequest) -> tuple[dict[str, Any], Vector]:
        """What there is to say of one piece, and the part of its solution that is kept."""
        piece = self.picture.pieces[number]
        job = self.piece_job(piece, without_the_cluster(self.options) | dict(changes))
        source = job.open_source()
        if source.masked is not None and np.count_nonzero(~source.masked) < (FEWEST_ROWS if job.settings.tuned else 1):
            note = f"{self.picture.data.name} has a frame or a tile that is nearly all masked. Its result is 0."
            nothing = dict.fromkeys(("objective", "lower_bound", "gap", "passes"), 0.0)
            return nothing | {"status": "converged", "notes": [note]}, np.zeros(math.prod(extent(piece.kept)))
        outcome, facts = solve_piece(replace(job, open_source=lambda: source, stop=stop))
        inside = tuple(slice(kept.start - read.start, kept.stop - read.start) for read, kept in zip(*piece[1:]))
        return facts, outcome.result.x.reshape(extent(piece.read))[inside].ravel()


@dataclass(frozen=True, kw_only=True)
class StackJob(Job):
    task: Task

    def worker(self, position: Position, source: Source) -> Any:
        return PieceWorker(position, self.settings, partial(self.task.solve, stop=self.stop))

    def run_central(self, pool: WorkerPool, layout: Layout, writer: Writer) -> Result:
        picture = self.task.picture
        writer.check_space(math.prod(picture.shape), vectors=1)
        writer.constants = self.constants(layout, writer)
        return self.run_queue(Frames(pool, self.settings, writer, self.observer, picture))
