"""A parallel beam's rows in the same bands as a cone's, through the projector that is quickest for it."""

from collections.abc import Iterator

import numpy as np

from mpibreg.arrays import Array, Vector
from mpibreg.tomography.cone.beam import ConeBeam
from mpibreg.tomography.cone.projector import ConeProjector, Stretch
from mpibreg.tomography.shear import ShearProjector


class ParallelBands(ConeProjector):
    def __init__(self, beam: ConeBeam, shear: ShearProjector, groups: Array | None = None) -> None:
        super().__init__(beam, shear.threads, groups)
        self.shear = shear

    def _of(self, groups: Array) -> "ParallelBands":
        return ParallelBands(self.beam, self.shear, groups)

    def _forward(self, volume: Array, stretch: Stretch, y: Vector) -> None:
        for slices, rows in self._pairs(volume, stretch, y):
            rows[:] = self.shear.forward(slices * self.beam.unknowns, stretch.views)

    def _back(self, volume: Array, stretch: Stretch, y: Vector) -> None:
        for slices, rows in self._pairs(volume, stretch, y):
            np.add(slices, self.shear.back(rows, stretch.views), out=slices, where=self.beam.unknowns)

    def _pairs(self, volume: Array, stretch: Stretch, y: Vector) -> Iterator[tuple[Array, Array]]:
        """For each band: those of its slices that this operator has, and their part of y."""
        for band, plain in zip(stretch.bands, self._by_band(stretch, y)):
            rows = self.bands.rows_of(range(band, band + 1))
            first, last = max(rows.start, self.slices.start), min(rows.stop, self.slices.stop)
            if first < last:
                at = self.slices.start
                yield volume[first - at : last - at], plain[:, first - rows.start : last - rows.start]
