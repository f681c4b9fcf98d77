"""A first look at a fan or a cone: its flaws, its axis, which way it turned, and how far the object reaches."""

import math
from dataclasses import replace

import numpy as np

from mpibreg.arrays import Array
from mpibreg.engine.outcome import Observer
from mpibreg.tomography import extent, jumps, signals
from mpibreg.tomography.axis_search import checked, given_slope
from mpibreg.tomography.cone.alignment import Overview
from mpibreg.tomography.cone.beam import ConeBeam
from mpibreg.tomography.cone.calibration import ConeCalibration, nominal_beam
from mpibreg.tomography.cone.rehearsal import Rehearsal, aligned
from mpibreg.tomography.corrections import steps
from mpibreg.tomography.corrections.rings import stripes
from mpibreg.tomography.corrections.tilt import Axis
from mpibreg.tomography.scan import Scan
from mpibreg.tomography.sinograms import in_turn

_MOST_ROWS, _MOST_VIEWS = 64, 720  # of the overview
_PIXELS_AT_A_TIME = 1 << 23
_TALL = 0.03  # of the highest line integrals: what the outermost row sees of an object that goes on beyond it
_ENOUGH_DETAIL = 0.5  # of the most that any row has
_FAR_OFF = 0.1  # of the detector, from its middle to the axis
_MISSING_RAYS = (
    "The axis is off to one side and the object is cut off, which takes a whole turn. In this scan some rays are "
    "missing, so the outer part of each slice is unsure."
)
_LIKELY_CAUSES = (
    "Likely causes are a wrong axis (--center, --tilt), wrong angles (--angles), wrong distances (--source-detector, "
    "--pixel-size, --middle-row), a beam that hardens in the sample, or a sample that moved."
)


def survey(scan: Scan, observer: Observer) -> tuple[ConeCalibration, int]:
    """Also the row nearest the source's plane that shows enough of the object to choose β on."""
    beam = nominal_beam(scan)
    observer.stage("looking for flaws", math.nan)
    probes = steps.probe(scan)
    views = probes.measured
    moved = jumps.warnings(probes.data.filled()[views], scan.angles[views], views) if scan.is_correctable else ()
    flaws = probes.flaws
    overview = _overview(scan, flaws, beam, observer)
    if scan.is_correctable:
        overview = replace(overview, values=overview.values - stripes(overview.values, overview.angles))
    found = _aligned(scan, overview, beam, flaws)
    beam, values = found.cone(scan), overview.values[in_turn(overview.angles)]
    cut_off, wide = extent.reach(extent.seen_at_the_ends(values), beam.half_width, beam.center, scan.bins)
    body = extent.body_radius(values, beam.center, beam.half_width) if cut_off and scan.is_correctable else 0.0
    coarse = signals.block_means(values, max(1, scan.bins // 32))
    detail = np.abs(np.diff(coarse, axis=2)).mean(axis=(0, 2))
    shown = overview.heights[detail >= _ENOUGH_DETAIL * detail.max()]
    row = round(float(shown[np.abs(shown - beam.middle).argmin()]))
    return replace(
        found,
        margin=extent.margin(cut_off, scan.bins),
        richest=int(np.clip(row - scan.slices.start, 0, len(scan.slices) - 1)),
        wide=wide,
        doubts=(*moved, *found.doubts),
        body_radius=body,
        cut_off=cut_off,
        tall=(_is_tall(coarse, 0), _is_tall(coarse, -1)),
    ), row


def _is_tall(coarse: Array, end: int) -> bool:
    return bool(signals.running_mean(coarse[:, end], len(coarse) // 24, 0).max() > _TALL * np.quantile(coarse, 0.99))


def _overview(scan: Scan, flaws: steps.Flaws, beam: ConeBeam, observer: Observer) -> Overview:
    """Of the whole detector, unless the axis is given and only some slices are wanted."""
    known = scan.setup.center is not None and scan.setup.tilt is not None
    rows = replace(beam, margin=scan.bins).rows_on_the_detector(scan.slices) if known else range(scan.rows)
    height = -(-len(rows) // _MOST_ROWS)
    step = height * max(1, _PIXELS_AT_A_TIME // (height * scan.bins * scan.angles.size))
    views = np.delete(np.arange(scan.angles.size), list(flaws.bad_views))
    views = views[np.argsort(scan.angles[views], kind="stable")][:: -(-views.size // _MOST_VIEWS)]
    parts, heights = [], []
    for first in rows[::step]:
        observer.stage("finding the axis", (first - rows.start) / len(rows))
        last = min(first + step, rows.stop)
        values = steps.corrected(scan, flaws, Axis(beam.center), first, last, rings=False)[0].filled()
        for at in range(0, last - first, height):
            parts.append(values[views, at : at + height].mean(axis=1))
            heights.append(first + (at + min(at + height, last - first) - 1) / 2)
    return Overview(np.stack(parts, axis=1), np.array(heights), scan.angles[views])


def _aligned(scan: Scan, overview: Overview, beam: ConeBeam, flaws: steps.Flaws) -> ConeCalibration:
    rehearsal = Rehearsal(overview, beam)
    seen = aligned(overview, beam, given_slope(scan), rehearsal)
    in_the_middle = Axis(seen.center + seen.slope * ((scan.rows - 1) / 2 - beam.middle), seen.slope)
    axis, of_the_axis = checked(scan, in_the_middle, seen.sure)
    doubts = [*flaws.doubts, *of_the_axis]
    # A vendor's header does not say which way is positive, and scanners of one make differ in it.
    may_turn = bool(scan.raw.angles and scan.raw.angles.either_sense)
    if seen.reversed:
        doubts.append(_other_sense(scan, may_turn))
    if not beam.whole_turn and abs(axis.center - beam.center) > _FAR_OFF * scan.bins and rehearsal.beam.margin:
        doubts.append(_MISSING_RAYS)
    # FDK's own residual says nothing of a short scan, or of an object that is cut off.
    is_unchecked = scan.options.quick and (rehearsal.beam.margin or not beam.whole_turn) and scan.is_correctable
    if is_unchecked and not doubts and rehearsal.is_possible:
        used = seen._replace(reversed=seen.reversed and may_turn)
        doubts += [f"No volume explains the views. {_LIKELY_CAUSES}"] * rehearsal.misfit(used).is_structured
    found = ConeCalibration(axis, flaws, 0.0, None, 0, cause=_LIKELY_CAUSES, doubts=tuple(doubts))
    return replace(found, reversed=seen.reversed and may_turn)


def _other_sense(scan: Scan, is_taken: bool) -> str:
    said = "The views fit the opposite sense of rotation better"
    if is_taken:
        return f"{said} than the one that is usual for {scan.name}, so that is used. To overrule it, give --angles."
    degrees = np.degrees(scan.angles)
    if not np.allclose(np.diff(degrees), degrees[1] - degrees[0], rtol=1e-3):
        return f"{said}. Give --angles with the opposite signs."
    return f"{said}. Try --angles={0 - degrees[0]:g}:{degrees[-2] - 2 * degrees[-1]:g}."
