"""A scan as one problem, of which any worker can read any rows."""

import numpy as np

from mpibreg import memory
from mpibreg.arrays import Array
from mpibreg.problems.measurements import Measured
from mpibreg.problems.row_source import RowSource
from mpibreg.threads import Threads
from mpibreg.tomography.cone.projector import ConeProjector
from mpibreg.tomography.cone.region import Region

_RAY_BYTES = 48  # the least that a worker needs


class CoupledSource(RowSource):
    def __init__(self, region: Region) -> None:
        slices, side, _ = region.beam.shape
        super().__init__((region.bands.size, slices * side**2), region.bands.group, banded=True)
        self.region, self.single = region, True
        self.entries = self.operator(1).entries()

    def operator(self, threads: int) -> ConeProjector:
        return self.region.projector(Threads(threads))

    def measured(self, rows: Array) -> Measured:
        region, bands, said = self.region, self.region.bands, len(self.region.scan.notes)
        memory.require(_RAY_BYTES * rows.size, f"A worker's part of {region.scan.name}", "Use more nodes, or --bin.")
        numbers, views = np.divmod(rows[:: bands.group] // bands.group, bands.views)
        # The rows that pad the last band keep a weight of zero.
        values: Array = np.zeros((views.size, bands.height, bands.bins), np.float32)
        weights = np.zeros_like(values)
        background: Array = np.zeros(values.shape if "background" in region.scan.others else 1, np.float32)
        for number in np.unique(numbers).tolist():
            data, at = region.band(number), numbers == number
            for own, read in zip((values, weights, background), data):
                if own.ndim == 3:
                    own[at, : data.values.shape[1]] = np.broadcast_to(read, data.values.shape)[views[at]]
        region.band.cache_clear()
        self.notes += region.scan.notes[said:]
        if region.volume.whole.objective.of_counts:
            return Measured(values.ravel(), background.ravel(), weights.ravel() == 0, None)
        return Measured(values.ravel(), background.ravel(), None, weights.ravel())
