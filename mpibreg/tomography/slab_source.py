"""Some slices of a scan as a problem for the engine."""

from typing import Any

import numpy as np

from mpibreg.arrays import Array, Vector
from mpibreg.operators.operator_block import OperatorBlock
from mpibreg.problems.partition import Partition
from mpibreg.problems.sources import Source
from mpibreg.threads import Threads
from mpibreg.tomography.beam import ParallelBeam
from mpibreg.tomography.projector import Projector, ShearedProjector, spectrum
from mpibreg.tomography.sinograms import Sinograms


class SlabSource(Source):
    shared = False

    def __init__(self, data: Sinograms, beam: ParallelBeam, dtype: Any, sheared: bool) -> None:
        super().__init__()
        self.beam, self.slices, self.dtype = beam, data.values.shape[1], dtype
        self.kind = ShearedProjector if sheared else Projector
        self.factors = np.sqrt(data.weights, dtype=float)
        self.b, self.background = ((self.factors * each).ravel() for each in (data.values, data.background))
        self.columns, self.partition = self.slices * beam.side**2, Partition(self.b.size, strip=1)
        self.entries, self.spectrum = self.columns * beam.angles.size, spectrum(beam, self.slices)

    def matrix(self, rows: Array, threads: int) -> OperatorBlock:
        return OperatorBlock(self.kind(self.beam, self.slices, Threads(threads), self.dtype), factors=self.factors)

    def predicted(self, x: Vector, threads: Threads) -> Array:
        return self.kind(self.beam, self.slices, threads, self.dtype).matvec(x).reshape(self.factors.shape)
