"""One piece of a picture, as rows for the workers."""

import math

import numpy as np

from mpibreg import memory
from mpibreg.arrays import Array
from mpibreg.deconvolution.picture import Picture
from mpibreg.deconvolution.tiles import Piece
from mpibreg.model.losses import CountLoss
from mpibreg.operators.block import Block
from mpibreg.problems.checksum import checksum
from mpibreg.problems.partition import Partition
from mpibreg.problems.sources import VECTORS_IN_MEMORY, Rows, Source
from mpibreg.settings import Settings

# Single precision leaves noise of 1e-7 of the counts in the gradient. It is used where time matters, and where that
# hides neither the proof of --tol nor the darkest pixels.
_SINGLE_FROM = 100_000  # pixels
_SINGLE_GAP = 5e-7  # times the mean count, is the least --tol
_SINGLE_COUNTS = (1.0, 1e5)  # the range of the largest count


class BlurSource(Source):
    def __init__(self, picture: Picture, piece: Piece, settings: Settings | None = None) -> None:
        super().__init__()
        self.psf, self.grid, self.is_open = picture.kernel(piece), picture.grid(piece), picture.is_open
        self.image, self.columns, self.notes = self.grid.frame, math.prod(self.grid.shape), list(picture.notes)
        need, advice = 8 * VECTORS_IN_MEMORY * self.columns, "Give a smaller --tile."
        memory.require(need, f"Deblurring {picture.data.name}, with {self.columns:,} unknowns,", advice, once=True)
        counts, measurements = picture.measured(piece.read, self.notes)
        self.b, self.background, self.masked, self.weights = measurements.read(counts, picture.loss, self.notes)
        self.partition = Partition(self.b.size, strip=self.b.size // self.image[0])
        self.single = bool(settings) and self._single_will_do(settings)

    def matrix(self, rows: Array, threads: int) -> Block:
        from mpibreg.deconvolution.blur import Blur

        return Blur(self.psf, self.image, rows, self.is_open, threads, self.single)

    def checksum(self, rows: Rows) -> int:
        # Each row carries the PSF's hash, so that the sum does not depend on the strips.
        psf = checksum(self.psf.reshape(1, -1), np.zeros(1), np.zeros(1))
        return super().checksum(rows) + psf * rows.b.size

    def _single_will_do(self, settings: Settings | None) -> bool:
        assert settings
        if settings.options.storage:
            return settings.options.storage == "float32"
        # With no smoothing, x can grow without limit where the margin is hardly seen.
        tame = isinstance(settings.objective.loss, CountLoss) and (settings.objective.roughness or not self.is_open)
        counted = _SINGLE_COUNTS[0] <= self.b.max() <= _SINGLE_COUNTS[1] and not (self.b[::97] % 1).any()
        return bool(
            tame and counted and self.b.size >= _SINGLE_FROM and settings.options.tol >= _SINGLE_GAP * self.b.mean()
        )
