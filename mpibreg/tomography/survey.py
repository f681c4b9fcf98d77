"""A first look at a few rows of a scan, for what all of its slabs have in common."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mpibreg.arrays import Array
from mpibreg.threads import Threads
from mpibreg.tomography import extent, rotation_axis, signals
from mpibreg.tomography.beam import ParallelBeam
from mpibreg.tomography.calibration import Calibration, axis_of, in_own_pixels
from mpibreg.tomography.corrections import steps
from mpibreg.tomography.corrections.rings import stripes
from mpibreg.tomography.corrections.tilt import Axis
from mpibreg.tomography.scan import Scan
from mpibreg.tomography.sinograms import in_turn, stacked
from mpibreg.tomography.suspects import suspicion

_SOFTNESS = 1.5  # bins: a blur under which the noise no longer counts as level
_EDGE = 0.02  # of the object's level
_EMPTY = 0.1  # of the contrast of the best row: one with less does not show the axis
_LEAST_RISE = 0.5  # rows at the detector's ends, below which a tilted slice may as well be a row
_NO_WORSE = 1.1  # slices are turned unless that leaves so many times as much unexplained
_OTHER_AXIS = (0.6, 0.001)  # how far a given axis may be from the one that is found: in bins, or a part of the detector
_OFFSET = 0.1  # of the detector: an axis that is so far from its middle was put there to widen the field of view
_CONTRADICTION = 0.15  # of the object's detail: so much is worth a warning, if a cause explains it


class _Found(NamedTuple):
    axis: Axis
    sure: bool
    sinogram: Array  # the probed slices about that axis, with their stripes
    unexplained: float = 0.0


def survey(scan: Scan, threads: Threads, stage: Callable[[str], None] = lambda name: None) -> Calibration:
    stage("looking for flaws")
    probes = steps.probe(scan)
    stage("finding the axis")
    axis, sinogram, doubts = _axis(scan, probes)
    if scan.is_correctable:
        sinogram = sinogram - stripes(sinogram, scan.angles, axis.center)
    beam = ParallelBeam(scan.angles, scan.bins, axis.center)
    ends, offset = extent.seen_at_the_ends(sinogram[in_turn(scan.angles)]), beam.field_of_view - scan.bins / 2
    # Over a whole turn, what one end misses the other sees, so only the far one counts.
    cut_off = max(ends) if offset < 1 else ends[axis.center < scan.bins / 2]
    wide = offset > _OFFSET * scan.bins or (offset >= 1 and any(ends))
    beam = replace(beam, margin=extent.margin(cut_off, scan.bins), wide=wide)
    body = extent.body_radius(sinogram, axis.center, beam.field_of_view) if cut_off and scan.is_correctable else 0.0
    at = int(np.abs(np.diff(sinogram[:: max(1, len(sinogram) // 16)], axis=0)).sum(axis=(0, 2)).argmax())
    found = Calibration(
        axis, probes.flaws, beam.margin, None, int(probes.rows[at]) - scan.slices.start, None, None, wide, body, cut_off
    )
    if max(ends) < extent.SLIGHT and scan.is_correctable:
        cause, size = suspicion(sinogram[:, at], scan.angles, axis.center)
        found = replace(found, cause=cause)
        doubts += [f"The views contradict each other. {cause}"] * bool(cause and size > _CONTRADICTION and not doubts)
    if not scan.options.quick:
        found = replace(found, edge=_edge(extent.within(sinogram[:, at : at + 1], beam, body), beam, threads))
    return replace(found, doubts=(*probes.flaws.doubts, *doubts))


def _edge(sinogram: Array, beam: ParallelBeam, threads: Threads) -> float:
    from mpibreg.tomography.shear import ShearProjector

    unit = float(np.abs(sinogram).max()) or 1.0
    image = ShearProjector(beam, threads).filtered_back_projection(sinogram / unit, _SOFTNESS)
    sizes = np.abs(image[0][beam.disc(beam.field_of_view)]).astype(float)
    return float(f"{_EDGE * unit * (sizes @ sizes / sizes.sum() if sizes.any() else 1.0):.3g}")


def _axis(scan: Scan, probes: steps.Probes) -> tuple[Axis, Array, list[str]]:
    """The axis to use, the probed slices about it, and any doubt of it. One that is given is checked."""
    center, tilt = scan.setup.center, scan.setup.tilt if scan.is_correctable else 0.0
    given_slope = None if tilt is None else math.tan(math.radians(tilt))
    found = _sighted(scan, probes, probes.data.filled(), Axis(0.0), given_slope)
    if found.axis.slope and (found.sure or tilt):
        found = _stood_upright(scan, probes, found.axis, refine_slope=tilt is None)
    elif found.axis.slope:
        found = _sighted(scan, probes, found.sinogram, Axis(0.0), 0.0)
    own_center, own_tilt = in_own_pixels(found.axis, scan)
    tilt = round(own_tilt, 3) if tilt is None else tilt
    if center is None:
        axis = axis_of(round(own_center, 2), tilt, scan, found.axis.turned)
        doubt = (
            f"The rotation axis is unsure, and is taken at bin {own_center:.2f}. If edges are doubled, give --center."
        )
        return axis, found.sinogram, [doubt] * (not found.sure)
    if scan.setup.tilt is None:
        # Someone who gives no tilt may mean the axis in the slices that are wanted, and not in the middle row.
        here = found.axis.slope * (scan.own_slices.start + scan.own_slices.stop - scan.own_rows) / 2
        center = min(center, center - here, key=lambda each: abs(each - own_center))
    axis = axis_of(center, tilt, scan, found.axis.turned)
    is_far = abs(axis.center - found.axis.center) > max(_OTHER_AXIS[0], _OTHER_AXIS[1] * scan.bins)
    doubt = f"The views show the rotation axis at bin {own_center:.2f}, not {center:g}. Try --center {own_center:.2f}."
    return axis, found.sinogram, [doubt] * (is_far and found.sure)


def _sighted(scan: Scan, probes: steps.Probes, sinogram: Array, undone: Axis, slope: float | None) -> _Found:
    """The slope of `undone` is taken out of the sinogram already. `slope` is what is left, if that is known."""
    plain = sinogram - stripes(sinogram, scan.angles) if scan.is_correctable else sinogram
    some = plain[:: max(1, len(plain) // 32)]
    contrast = signals.block_means(some, max(1, scan.bins // 16)).std(axis=(0, 2), dtype=float)
    shown = contrast >= _EMPTY * contrast.max()
    plain = plain[:, shown] / (np.abs(some).max() or 1.0)
    is_whole = max(extent.seen_at_the_ends(plain[in_turn(scan.angles)])) < extent.SLIGHT
    seen = rotation_axis.sight(plain, scan.angles, is_whole)
    line = rotation_axis.line_through(seen, probes.rows[shown] - (scan.rows - 1) / 2, scan.bins, slope)
    axis = Axis(float(np.clip(line.center, 0, scan.bins - 1)), undone.slope + line.slope, undone.turned)
    return _Found(axis, line.sure, sinogram, float(seen.misfits.sum() * np.abs(some).max().astype(float) ** 2))


def _stood_upright(scan: Scan, probes: steps.Probes, axis: Axis, refine_slope: bool) -> _Found:
    """A detector that is turned needs its views turned back. Rows that are only shifted do not, so both are tried."""

    def tried(turned: bool) -> _Found:
        trial = replace(axis, turned=turned)
        rows = [steps.corrected(scan, probes.flaws, trial, z, z + 1, rings=False)[0] for z in probes.rows.tolist()]
        return _sighted(scan, probes, stacked(rows).filled(), trial, None if refine_slope else 0.0)

    shifted = tried(False)
    if abs(axis.slope) * scan.bins / 2 < _LEAST_RISE or scan.rows == 1:
        return shifted
    return turned if (turned := tried(True)).unexplained < _NO_WORSE * shifted.unexplained else shifted
