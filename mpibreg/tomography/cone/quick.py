"""`--quick` for a fan or a cone: FDK, a slab at a time. Each slab needs only the rows that see it."""

import math
from dataclasses import replace
from functools import cached_property

from mpibreg.arrays import Array
from mpibreg.engine.numbered import Numbered, NumberedPieces, PieceRow, Solved
from mpibreg.engine.outcome import Findings
from mpibreg.engine.pieces import Context
from mpibreg.runlog.identity import Identity
from mpibreg.threads import Threads
from mpibreg.tomography.cone.region import Region
from mpibreg.tomography.findings import findings
from mpibreg.tomography.misfit import Misfit


class QuickSlabs(NumberedPieces):
    def __init__(self, region: Region, threads: Threads) -> None:
        super().__init__(region.grid.frame, -(-len(region.wanted) // region.thickness))
        self.scanned, self.threads = region, threads

    def identity(self) -> Identity:
        return Identity(self.scanned.bands.size, math.prod(self.shape), self.scanned.scan.digest())

    def region(self, number: int) -> tuple[slice, ...]:
        first, (slices, side, _) = number * self.scanned.thickness, self.shape
        return slice(first, min(first + self.scanned.thickness, slices)), slice(0, side), slice(0, side)

    def solve(self, task: Numbered, context: Context) -> Solved:
        context.progress("back-projecting", math.nan)
        with context.stop.interrupting():
            x = self.scanned.quickly(self.scanned.wanted[self.region(task.number)[0]], Threads(context.threads))
        return Solved(PieceRow(task.number, "settled", math.nan, math.nan, math.nan), self.scanned.framed(x))

    def findings(self) -> Findings:
        slices = sum(len(self.scanned.wanted[self.region(number)[0]]) for number in self.solved)
        misfit, pictures = self._review if self.is_done() else (Misfit(), {})
        said = findings(self.scanned.volume, self.scanned.found, (self.scanned.tally(), misfit), slices, self.is_done())
        return replace(said, datasets=pictures)

    @cached_property
    def _review(self) -> tuple[Misfit, dict[str, Array]]:
        from mpibreg.tomography.cone.review import reviewed_quickly

        return reviewed_quickly(self.scanned, self.threads)
