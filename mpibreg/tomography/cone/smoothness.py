"""δ and β for a coupled scan. They are found on a few rows, taken as a stack of fans, before the workers begin."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from mpibreg.arrays import Array
from mpibreg.engine.outcome import Observer
from mpibreg.methods.rounds import STEPS
from mpibreg.model.roughness import Huber
from mpibreg.threads import Threads
from mpibreg.tomography import search
from mpibreg.tomography.calibration import Calibration
from mpibreg.tomography.cone.fdk import fdk
from mpibreg.tomography.cone.lanes import LANES
from mpibreg.tomography.cone.projector import OneBand
from mpibreg.tomography.cone.region import START_SOFTNESS, shear_for, whole_beam
from mpibreg.tomography.fit import Effort, Prior
from mpibreg.tomography.survey import EDGE_SOFTNESS, edge_of
from mpibreg.tomography.volume import NO_BEST_SMOOTH, Volume


class _Fans(OneBand):
    def filtered_back_projection(self, sinogram: Array, softness: float) -> Array:
        return fdk(self.beam, sinogram, range(self.beam.rows), self.threads, softness)


def with_smoothness(
    volume: Volume, found: Calibration, row: int, threads: Threads, observer: Observer
) -> tuple[Calibration, dict[float, float]]:
    """From the rows about that one, with the loss at each β that was tried. Other penalties are left to the engine."""
    scan, wants_edge = volume.scan, volume.wants_edge and found.edge is None
    is_huber = volume.whole.objective.of_squares and isinstance(volume.whole.objective.roughness, Huber)
    if not (wants_edge or (volume.whole.tuned and is_huber)):
        return found, {}
    shear = shear_for(volume, found, threads)
    # A vector's worth of fans costs no more than one.
    count = min(search.slices_for(shear.beam.side) if shear else LANES, scan.rows)
    first, beam = min(max(row - count // 2, 0), scan.rows - count), whole_beam(volume, found).as_fans(count)
    data, fans = volume.corrected(found, first, first + count)[0], shear or _Fans(beam, threads)
    values, weights = np.asarray(data.filled(), np.float32), np.asarray(data.weights, np.float32)
    if wants_edge:
        blurred = fans.filtered_back_projection(values, EDGE_SOFTNESS).mean(axis=0)
        found = replace(found, edge=edge_of(blurred[beam.disc(beam.field_of_view)]))
    edge = found.edge or volume.options.edge
    if not (volume.whole.tuned and is_huber and math.isfinite(edge)):
        return found, {}

    def goes_on(effort: Effort) -> bool:
        usual = search.USUAL_ROUNDS * STEPS
        observer.stage("choosing the smoothness", effort.steps / max(usual, effort.steps + STEPS // 4))
        return True

    prior = Prior(edge, beam.unknowns, volume.options.nonnegative)
    start = partial(fans.filtered_back_projection, softness=START_SOFTNESS)
    choice = search.search(fans, values, weights, start, prior, threads, Effort(goes_on), found.margin > 0)
    doubts = found.doubts + (NO_BEST_SMOOTH,) * choice.ran_out
    return replace(found, smooth=float(f"{choice.smooth:.4g}") or None, doubts=doubts), choice.path
