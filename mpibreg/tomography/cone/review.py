"""A last look at a coupled result: a few bands of rows are predicted from it, and compared with what was measured."""

import numpy as np

from mpibreg.arrays import Array
from mpibreg.threads import Threads
from mpibreg.tomography import misfit
from mpibreg.tomography.beam import gaps
from mpibreg.tomography.cone.fdk import fdk
from mpibreg.tomography.cone.projector import ConeProjector
from mpibreg.tomography.cone.region import Region
from mpibreg.tomography.misfit import Misfit
from mpibreg.tomography.sinograms import in_turn

_BANDS = 3  # beside the one that is shown. A wrong tilt or distance shows most in those at the ends
_FLAT = 0.5  # slices that a row's rays may rise by, for it to count as a fan


def reviewed(region: Region, x: Array, threads: Threads) -> tuple[Misfit, dict[str, Array]]:
    """The misfit, and the log's pictures for `plot`. x is the whole grid, of which only slabs are asked for."""
    beam, bands, of_counts = region.beam, region.bands, region.volume.whole.objective.of_counts
    shown, total, pictures = region.wanted[region.found.richest], Misfit(), {}
    row = min(max(shown, 0), beam.rows - 1)
    spread = ((np.arange(_BANDS) + 0.5) * bands.count // _BANDS).astype(int).tolist()
    for number in sorted({row // bands.height, *spread}):
        data, groups = region.band(number), number * bands.views + np.arange(bands.views)
        start, stop = (projector := region.projector(threads, groups)).column_range()
        predicted = projector.columns(start, stop).matvec(np.asarray(x[start:stop], np.float32))
        predicted = predicted.reshape(bands.views, bands.height, bands.bins)[:, : data.values.shape[1]]
        total += misfit.measure(data, predicted, beam.angles, of_counts)
        if number == row // bands.height and region.volume.options.log:
            one = slice(row % bands.height, row % bands.height + 1)
            pictures["preview/residual"] = misfit.in_deviations(
                data.rows(one), predicted[:, one], beam.angles, of_counts
            ).swapaxes(0, 1)
            at = (shown - region.slices.start) * beam.side**2
            pictures["preview/result"] = region.framed(np.reshape(x[at : at + beam.side**2], (1, beam.side, beam.side)))
            pictures["preview/before"] = region.framed(region.quickly(range(shown, shown + 1), threads))
    return region.volume.allowed_for(total, region.found), pictures


def reviewed_quickly(region: Region, threads: Threads) -> tuple[Misfit, dict[str, Array]]:
    """Projecting FDK's result would double its time. So the row nearest the source's plane stands for all, as a fan."""
    beam, angles, of_counts = region.beam.as_fans(1), region.beam.angles, region.volume.whole.objective.of_counts
    row = int(np.clip(round(region.beam.middle), 0, region.beam.rows - 1))
    data = region.read(range(row, row + 1))
    x = fdk(beam, data.filled(), range(1), threads, margin=region.margin)
    predicted = ConeProjector(beam, threads).matvec(x.ravel()).reshape(data.values.shape)
    pictures = {
        "preview/before": data.filled()[in_turn(angles)].swapaxes(0, 1),
        "preview/result": region.framed(x),
        "preview/residual": misfit.in_deviations(data, predicted, angles, of_counts).swapaxes(0, 1),
    }
    # FDK cannot fit rays that cross several slices, an object that is cut off, or a turn that leaves some lines out.
    is_short = gaps(angles, 2 * np.pi).max() > np.pi - 2 * np.arctan(beam.half_width / beam.source)
    if abs(row - region.beam.middle) * beam.radius / beam.source > _FLAT or region.found.margin or is_short:
        return Misfit(), pictures
    return region.volume.allowed_for(misfit.measure(data, predicted, angles, of_counts), region.found), pictures
