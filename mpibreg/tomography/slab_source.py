"""Some slices of a scan as a problem of their own."""

from typing import Any

import numpy as np

from mpibreg.arrays import Array
from mpibreg.methods.tuning import Guess
from mpibreg.problems.partition import Partition
from mpibreg.problems.sources import Source
from mpibreg.threads import Threads
from mpibreg.tomography import rings
from mpibreg.tomography.beam import ParallelBeam
from mpibreg.tomography.projector import Projector, spectrum
from mpibreg.tomography.scan import Scan

_SOFTNESS = 0.7  # bins: the blur of the start, which takes out most of the noise that smoothing will
_STRENGTH = 0.7  # the best βδ on phantoms, as a part of the noise in one entry of the gradient
# What pixels cannot show of a sharp edge, as a part of the line integrals, times the bins. Neighbouring rays share that
# error, so holding some out does not see it, and β is kept high enough for it.
_MISMATCH = 0.75
_SECOND_DIFFERENCES = 1.65  # their median size, in standard deviations of the noise


class SlabSource(Source):
    shared = False

    def __init__(self, scan: Scan, beam: ParallelBeam, first: int, last: int, dtype: Any) -> None:
        super().__init__()
        self.beam, self.slices, self.dtype = beam, last - first, dtype
        read = scan.read(first, last)
        self.sinogram, self.factors = read.filled(), np.sqrt(read.weights)
        offsets: Array | float = 0.0
        if scan.flat and not scan.options.keep_rings:
            offsets = rings.stripes(self.sinogram, beam.center)
            self.sinogram = self.sinogram - offsets
        self.b, self.background = ((self.factors * each).ravel() for each in (read.values - offsets, read.background))
        self.columns, self.partition = self.slices * beam.side**2, Partition(self.b.size, strip=1)
        self.entries, self.spectrum = self.columns * beam.angles.size, spectrum(beam, self.slices)

    def matrix(self, rows: Array, threads: int) -> Projector:
        return Projector(self.beam, self.slices, Threads(threads), self.dtype, self.factors)

    def guess_for(self, edge: float) -> None:
        """Huber's penalty does best when the most that it pulls on a pixel is about as much as the noise does."""
        in_turn = np.argsort(self.beam.angles)
        rough = np.abs(np.diff(self.sinogram[in_turn], 2, axis=0)) * self.factors[in_turn][1:-1]
        noise = np.median(rough) / _SECOND_DIFFERENCES if rough.size else 0
        mismatch = _MISMATCH / self.beam.bins * np.sqrt(np.mean(self.b**2))
        per_noise = _STRENGTH * np.sqrt(np.mean(self.factors**2) * in_turn.size) / edge
        self.guess = Guess(float(per_noise * max(noise, mismatch)), float(per_noise * mismatch))

    def start(self, threads: Threads) -> Array:
        projector = Projector(self.beam, self.slices, threads, self.dtype)
        return projector.filtered_back_projection(self.sinogram, _SOFTNESS)
