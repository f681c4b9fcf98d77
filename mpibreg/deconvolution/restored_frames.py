"""A picture's pieces under the Hessian penalty: each frame's choices are made once, then its tiles are solved."""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mpibreg import memory
from mpibreg.arrays import Array
from mpibreg.deconvolution import tiles
from mpibreg.deconvolution.calibration import Calibration, Choices
from mpibreg.deconvolution.descent import Point
from mpibreg.deconvolution.exposure import Exposure
from mpibreg.deconvolution.findings import RestoredRow, findings_of, misfit_of, spikes, structure
from mpibreg.deconvolution.options import ImageOptions
from mpibreg.deconvolution.periodic import padded_shape
from mpibreg.deconvolution.picture import Picture
from mpibreg.deconvolution.reading import Defects, Thumbnail, read
from mpibreg.deconvolution.restoration import Restoration
from mpibreg.deconvolution.tiles import Piece, Region, extent
from mpibreg.engine.numbered import NumberedPieces, Solved
from mpibreg.engine.outcome import Findings, Result
from mpibreg.engine.pieces import Context
from mpibreg.formats.stored import Opener
from mpibreg.problems.problem import read_start
from mpibreg.runlog.identity import Identity
from mpibreg.runlog.writer import Writer

_BYTES = 230  # for each pixel of the frame and its margin
_USUAL_PASSES = 40  # nobody knows how many a stage will take, so after this many it is called half done
_TRIAL_PASSES = 60  # at most. Only a wrong model or a very sparse scene takes more, and that shows by then
_FEWEST_PIXELS = 4  # that are usable, for a piece to be solved at all


class Task(NamedTuple):
    number: int
    piece: Piece
    choices: Choices | None  # None if this task is to make them
    first: Choices | None  # those of the channel's first frame
    only_choose: bool  # for a frame in tiles, which all wait for that


class Answer(NamedTuple):
    choices: Choices
    solved: Solved | None = None
    residual: tuple[Region, Array] | None = None  # its part of the preview


class RestoredFrames(NumberedPieces):
    row_type = RestoredRow

    def __init__(
        self,
        picture: Picture,
        options: ImageOptions,
        support: Opener | None,
        start: Opener | None,
        identity: Callable[[], Identity],
    ) -> None:
        super().__init__(picture.data.shape, len(picture.pieces))
        self.picture, self.options, self.support, self.start, self._identity = (
            picture,
            options,
            support,
            start,
            identity,
        )
        self.frames = picture.pieces[-1].frame + 1

    def identity(self) -> Identity:
        return self._identity()

    def open(self, log: Writer, workers: int) -> None:
        """Frames are also cut where there are too few for the workers. A resumed run keeps its first cut."""
        picture = self.picture
        side = picture.tile_side
        if len(picture.pieces) < workers and not self.options.tile:
            shared = tiles.side_for(math.ceil(workers / self.frames), picture.frame, picture.kernels[0].shape)
            side = min(filter(None, (side, shared)), default=None)
        self.side = int(log.previous.get("tile_side", side or 0))
        self.pieces = picture.cut(self.side or None)
        self.count, self.overlapping = len(self.pieces), len(self.pieces) > self.frames
        super().open(log, workers)
        log.plan("preview/residual", extent(picture.preview_region()), "f4")
        self.chosen = log.table("choices", Choices)
        self.choices, self.choosing = {row.frame: row for row in self.chosen.rows}, set[int]()
        channel = picture.axes.find("C")
        channels = {piece.frame: piece.kept[channel].start if channel >= 0 else 0 for piece in self.pieces}
        firsts = {channel: frame for frame, channel in reversed(channels.items())}
        self.firsts = {frame: firsts[channel] for frame, channel in channels.items()}

    def region(self, number: int) -> Region:
        return self.pieces[number].kept

    def next(self) -> Task | None:  # type: ignore[override]
        for at, number in enumerate(self.todo):
            piece = self.pieces[number]
            if piece.frame in self.choices:
                return Task(self.todo.pop(at), piece, self.choices[piece.frame], None, False)
            first = self.firsts[piece.frame]
            if piece.frame not in self.choosing and (first == piece.frame or first in self.choices):
                self.choosing.add(piece.frame)
                if not self.overlapping:
                    del self.todo[at]
                return Task(number, piece, None, self.choices.get(first), self.overlapping)
        return None

    def put_back(self, task: Task) -> None:  # type: ignore[override]
        self.choosing.discard(task.piece.frame)
        if not task.only_choose:
            self.todo.insert(0, task.number)

    def keep(self, task: Task, answer: Answer) -> None:  # type: ignore[override]
        # Choices that were cut short by --max-time are made again when the run is resumed.
        if not task.choices and not math.isnan(answer.choices.first_smooth):
            self.choices[task.piece.frame] = answer.choices
            self.chosen.append(answer.choices)
        if answer.solved:
            super().keep(task, answer.solved)  # type: ignore[arg-type]
        if answer.residual:
            self.log.patch("preview/residual", *answer.residual)

    def share(self, task: Task | None) -> float:  # type: ignore[override]
        return 0.0 if task and task.only_choose else super().share(task)  # type: ignore[arg-type]

    def result(self) -> Result:
        return replace(super().result(), lower_bound=None, gap=None)

    def findings(self) -> Findings:
        rows = [row for row in self.solved.values() if isinstance(row, RestoredRow)]
        found = findings_of(self.picture, self.options, list(self.choices.values()), rows, self.count)
        return replace(found, attributes={**found.attributes, "tile_side": self.side})

    def solve(self, task: Task, context: Context) -> Answer:  # type: ignore[override]
        work = _Work(self, task.piece, context)
        if task.only_choose:
            return Answer(work.choose_for_tiles(task.first))
        exposure, defects = work.read(task.piece)
        choices = task.choices or work.choose(exposure, task.first)
        return work.solve(task.number, exposure, defects, choices)


class _Work:
    """One task, on a worker."""

    def __init__(self, frames: RestoredFrames, piece: Piece, context: Context) -> None:
        self.picture, self.support, self.start = frames.picture, frames.support, frames.start
        self.options, self.piece, self.context = frames.options.replace(threads=context.threads), piece, context
        self.deadline, self.passes, self.out_of_time = time.monotonic() + context.seconds, 0.0, False
        self.size = math.prod(extent(piece.read))
        context.report.notes += self.picture.notes

    def _in_space(self, region: Region) -> Region:
        return tuple(region[at] for at in self.picture.space)

    def read(self, piece: Piece) -> tuple[Exposure, Defects]:
        size = math.prod(padded_shape(extent(self._in_space(piece.read)), self.picture.kernel(piece).shape))
        what = f"Deblurring {self.picture.data.name}, with {size:,} unknowns,"
        memory.require(_BYTES * size * (1 + self.options.points), what, "Give a smaller --tile.", once=True)
        self._report("looking for bad pixels")
        return read(self.picture, piece, self.options, self.support, self.context.report.notes)

    def choose(self, exposure: Exposure, first: Choices | None) -> Choices:
        thumbnail = Thumbnail(self.picture.frame)
        thumbnail.add(exposure, self._in_space(self.piece.read))
        return self._calibrate(exposure.window(thumbnail.busiest(exposure.psf.shape)), thumbnail, first)

    def choose_for_tiles(self, first: Choices | None) -> Choices:
        picture, thumbnail = self.picture, Thumbnail(self.picture.frame)
        for piece in picture.cut(tiles.tile_side(picture.frame, picture.kernels[0].shape)):
            if piece.frame == self.piece.frame:
                thumbnail.add(self.read(piece)[0], self._in_space(piece.read))
        window = dict(zip(picture.space, thumbnail.busiest(picture.kernels[0].shape)))
        region = tuple(window.get(at, part) for at, part in enumerate(self.piece.read))
        return self._calibrate(self.read(Piece(self.piece.frame, region, region))[0], thumbnail, first)

    def _calibrate(self, window: Exposure, thumbnail: Thumbnail, first: Choices | None) -> Choices:
        if np.count_nonzero(window.usable) < _FEWEST_PIXELS:
            return replace(first or Choices(), frame=self.piece.frame)

        def settle(restoration: Restoration, tol: float) -> Point:
            return self._run(restoration, tol, "measuring the noise and the PSF")[0]

        choices = Calibration(window, thumbnail.levels(), self.options, settle).choices(self.piece.frame, first)
        return replace(choices, first_smooth=math.nan) if self.out_of_time else choices

    def solve(self, number: int, exposure: Exposure, defects: Defects, choices: Choices) -> Answer:
        piece, options, context = self.piece, self.options, self.context
        inside = self._in_space(_within(piece.kept, piece.read))
        if np.count_nonzero(exposure.usable) < min(_FEWEST_PIXELS, exposure.usable.size):
            name = self.picture.data.name
            context.report.notes.append(f"{name} has a frame or a tile that is nearly all masked. Its result is 0.")
            return Answer(choices, Solved(RestoredRow(number, "settled"), np.zeros(extent(piece.kept))))
        exposure = exposure.with_psf_scaled(choices.psf_scale)
        restoration = Restoration(exposure, choices.camera, choices.smooth, options.points, context.threads)
        start = read_start(self.picture.matching(self.start, piece.read), self.size) if self.start else None
        point, settled = self._run(restoration, options.tol, "solving", start, is_final=True)
        residual = restoration.residual(point)
        row = RestoredRow(
            number,
            "settled" if settled else "limit",
            point.value,
            math.nan,
            math.nan,
            self.passes,
            choices.smooth,
            0.0,
            misfit_of(residual, restoration.predict(point.unknowns), exposure.usable) / math.sqrt(choices.whiteness),
            structure(restoration, residual),
            spikes(restoration, residual),
            **{name: int(np.count_nonzero(each[inside])) for name, each in defects._asdict().items()},
            pixels=math.prod(extent(piece.kept)),
        )
        context.report.gradients += self.passes
        scene = np.where(defects.blank, 0.0, restoration.scene(point))
        return Answer(choices, Solved(row, scene[inside]), self._in_the_preview(residual))

    def _run(
        self, restoration: Restoration, tol: float, stage: str, start: Array | None = None, is_final: bool = False
    ) -> tuple[Point, bool]:
        """The last point, and whether it had settled."""
        before, values = self.passes, restoration.exposure.values
        for point in restoration.steps(tol, None if start is None else start.reshape(values.shape)):
            self.passes = before + restoration.passes * values.size / self.size
            self._report(stage, before if is_final else None)
            self.out_of_time = time.monotonic() > self.deadline
            if is_final:
                self.context.report.history.append((self.passes, point.value))
            if self.out_of_time or restoration.passes >= (self.options.max_iterations if is_final else _TRIAL_PASSES):
                return point, False
        return point, True

    def _report(self, stage: str, solving_from: float | None = None) -> None:
        """The choices count for at most half, and the solve for the rest."""
        if self.context.stop.requested:
            raise KeyboardInterrupt
        choosing = self.passes if solving_from is None else solving_from
        chosen, solved = (passes / (passes + _USUAL_PASSES) for passes in (choosing, self.passes - choosing))
        self.context.progress(stage, chosen / 2 + (1 - chosen / 2) * solved)

    def _in_the_preview(self, residual: Array) -> tuple[Region, Array] | None:
        preview, piece = self.picture.preview_region(), self.piece
        shared = tuple(slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(preview, piece.kept))
        if min(extent(shared)) <= 0:
            return None
        return _within(shared, preview), residual.reshape(extent(piece.read))[_within(shared, piece.read)]


def _within(inner: Region, outer: Region) -> Region:
    return tuple(slice(part.start - around.start, part.stop - around.start) for part, around in zip(inner, outer))
