"""A first look at a few rows of a scan, for what all of its slabs have in common."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mpibreg.arrays import Array
from mpibreg.threads import Threads
from mpibreg.tomography import extent, interior, jumps, physics
from mpibreg.tomography.axis_search import find_axis
from mpibreg.tomography.beam import ParallelBeam, gaps
from mpibreg.tomography.calibration import Calibration
from mpibreg.tomography.corrections import steps
from mpibreg.tomography.corrections.rings import stripes
from mpibreg.tomography.scan import Scan
from mpibreg.tomography.sinograms import in_turn
from mpibreg.tomography.suspects import Suspicion, suspicion

EDGE_SOFTNESS = 1.5  # bins: a blur under which the noise no longer counts as level
_EDGE = 0.02  # of the object's level
_BY_GAPS = (
    6.0  # the contradictions that come of guessing across gaps in the detector, for each part of it that they take
)
_WEDGE = np.radians(20)  # of missing views
_TOO_LITTLE = (
    "The views leave out a wedge, and the object is wider than the detector, so the values may be far off. "
    "Give --support if you know where the object is."
)
_TESTED = 4  # of the probed rows, for contradictions


def survey(scan: Scan, threads: Threads, stage: Callable[[str], None] = lambda name: None) -> Calibration:
    stage("looking for flaws")
    probes = steps.probe(scan)
    stage("finding the axis")
    axis, sinogram, doubts = find_axis(scan, probes)
    angles = scan.angles[probes.measured]
    offsets = stripes(sinogram, angles, axis.center) if scan.is_correctable else np.zeros(1, sinogram.dtype)
    sinogram = sinogram - offsets
    beam = ParallelBeam(scan.angles, scan.bins, axis.center)
    ends = extent.seen_at_the_ends(sinogram[in_turn(angles)])
    cut_off, wide = extent.reach(ends, beam.field_of_view, axis.center, scan.bins)
    is_partial = cut_off >= extent.SLIGHT
    seen = max(cut_off, extent.seen_in_any_view(sinogram[in_turn(angles)])) if is_partial and not wide else cut_off
    beam = replace(beam, margin=extent.margin(seen, scan.bins), wide=wide).views(probes.measured)
    body = interior.body_radius(sinogram, beam) if cut_off and scan.is_correctable else 0.0
    detail = np.abs(np.diff(sinogram[:: max(1, len(sinogram) // 16)], axis=0)).sum(axis=(0, 2))
    at = int(detail.argmax())
    found = Calibration(
        axis, probes.flaws, beam.margin, None, int(probes.rows[at]) - scan.slices.start, None, None, wide, body, cut_off
    )
    suspected = Suspicion()
    if max(ends) < extent.SLIGHT and scan.is_correctable:
        # A tilted slice near the top or the bottom leaves the detector, and so contradicts itself.
        inside = np.minimum(probes.rows, scan.rows - 1 - probes.rows) >= np.abs(axis.rises(scan.bins)).max()
        rows = np.argsort(-detail * inside)[: np.clip(inside.sum(), 1, _TESTED)]
        suspected = suspicion(sinogram[:, rows], angles, axis.center, float(offsets.std(dtype=float)))
        suspected = suspected._replace(size=suspected.size - _BY_GAPS * _in_gaps(probes.data.weights[:, rows]))
    if scan.is_transmission and physics.is_starved(probes.data, scan.angles):
        suspected = suspected._replace(cause=physics.STARVED)
    found, doubts = replace(found, cause=suspected.cause), suspected.warnings() + doubts
    if scan.is_correctable and not (found.cause and suspected.warnings()):
        doubts = jumps.warnings(sinogram, angles, probes.measured) + doubts
    if is_partial and gaps(angles, np.pi).max() > max(_WEDGE, 2 * np.pi / angles.size):
        doubts += (_TOO_LITTLE,)
    if scan.is_transmission:
        doubts = physics.fringes(sinogram) + doubts
    if not scan.options.quick:
        found = replace(found, edge=_edge(extent.within(sinogram[:, at : at + 1], beam, body), beam, threads))
    return replace(found, doubts=(*probes.flaws.doubts, *doubts))


def _in_gaps(weights: Array) -> float:
    """The part of the pixels that are dead, and have a dead neighbour on each side."""
    dead = weights.max(axis=0) == 0
    return float(np.mean(dead[:, :-2] & dead[:, 1:-1] & dead[:, 2:]))


def _edge(sinogram: Array, beam: ParallelBeam, threads: Threads) -> float:
    from mpibreg.tomography.shear import ShearProjector

    unit = float(np.abs(sinogram).max()) or 1.0
    image = ShearProjector(beam, threads).filtered_back_projection(sinogram / unit, EDGE_SOFTNESS)
    return edge_of(unit * image[0][beam.disc(beam.field_of_view)].astype(float))


def edge_of(values: Array) -> float:
    """δ, from the values of a blurred slice."""
    sizes = np.abs(values, dtype=float)
    return float(f"{_EDGE * (sizes @ sizes / sizes.sum() if sizes.any() else 1.0):.3g}")
