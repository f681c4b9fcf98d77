"""The rotation axis of a parallel beam and its tilt, from a few rows. An axis that is given is checked."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mpibreg.arrays import Array
from mpibreg.tomography import extent, rotation_axis, signals
from mpibreg.tomography.calibration import axis_of, in_own_pixels
from mpibreg.tomography.corrections import steps
from mpibreg.tomography.corrections.rings import stripes
from mpibreg.tomography.corrections.tilt import Axis
from mpibreg.tomography.scan import Scan
from mpibreg.tomography.sinograms import in_turn, stacked

_EMPTY = 0.1  # of the contrast of the best row: one with less does not show the axis
_LEAST_RISE = 0.25  # rows at the detector's ends, below which a tilted slice may as well be a row
_NO_WORSE = 1.1  # slices are turned unless that leaves so many times as much unexplained
_OTHER_AXIS = (0.6, 0.001)  # how far a given axis may be from the one that is found: in bins, or a part of the detector
_STRIPES_LEFT = 3.0  # their pull, over the size of those that were found
_TRIAL = 30_000_000  # the most rays that are read to try whether slices are turned
_LIKELY_TURNED = math.tan(math.radians(5))  # the slope up to which they are taken to be, without a trial
_FAR_ROWS, _TALL = (0.2, 0.8), 32  # where a tilt is looked for beyond the wanted slices, on a detector of so many rows
_LEAK = 4.0  # times the noise's variance: a swing of the rows' masses that is looked into
_LEAK_EXPLAINED = 0.7  # of that swing, for a tilt to be its cause


class Found(NamedTuple):
    axis: Axis
    sinogram: Array  # the probed slices about that axis, with their stripes, in the views that were measured
    doubts: tuple[str, ...]


class _Trial(NamedTuple):
    axis: Axis
    sinogram: Array
    sure: bool
    unexplained: float
    is_whole: bool  # the detector sees all of the object


def find_axis(scan: Scan, probes: steps.Probes) -> Found:
    found = _Search(scan, probes, given_slope(scan)).run()
    axis, doubts = checked(scan, found.axis, found.sure)
    return Found(axis, found.sinogram[:, : probes.rows.size], doubts)


def given_slope(scan: Scan) -> float | None:
    tilt = _given_tilt(scan)
    return None if tilt is None else math.tan(math.radians(tilt))


def _given_tilt(scan: Scan) -> float | None:
    return scan.setup.tilt if scan.is_correctable else 0.0


def checked(scan: Scan, seen: Axis, sure: bool) -> tuple[Axis, tuple[str, ...]]:
    """The axis to use, given the one that the views show, and any doubt of it."""
    center, tilt, (own_center, own_tilt) = scan.setup.center, _given_tilt(scan), in_own_pixels(seen, scan)
    tilt = round(own_tilt, 3) if tilt is None else tilt
    if center is None:
        doubt = f"The rotation axis is unsure, and is taken at {own_center:.2f}. If edges are doubled, give --center."
        return axis_of(round(own_center, 2), tilt, scan, seen.turned), (doubt,) * (not sure)
    if scan.setup.tilt is None:
        # Someone who gives no tilt may mean the axis in the slices that are wanted, and not in the middle row.
        here = seen.slope * (scan.own_slices.start + scan.own_slices.stop - scan.own_rows) / 2
        center = min(center, center - here, key=lambda each: abs(each - own_center))
    axis = axis_of(center, tilt, scan, seen.turned)
    is_far = abs(axis.center - seen.center) > max(_OTHER_AXIS[0], _OTHER_AXIS[1] * scan.bins)
    doubt = f"The views show the rotation axis at bin {own_center:.2f}, not {center:g}. Try --center {own_center:.2f}."
    return axis, (doubt,) * (is_far and sure)


class _Search:
    def __init__(self, scan: Scan, probes: steps.Probes, slope: float | None) -> None:
        self.scan, self.flaws, self.given_slope = scan, probes.flaws, slope
        self.views, self.angles = probes.measured, scan.angles[probes.measured]
        self.rows, self.as_read = probes.rows, probes.data.filled()[self.views]
        if slope is None and scan.rows >= max(_TALL, 3 * len(scan.slices)):  # a few slices are too short a lever
            far = np.array([int(part * scan.rows) for part in _FAR_ROWS if int(part * scan.rows) not in scan.slices])
            self.rows = np.append(self.rows, far)
            self.as_read = np.concatenate([self.as_read, self._slices(Axis(0.0), far)], axis=1)

    def run(self) -> _Trial:
        scan, found = self.scan, self._sighted(self.as_read, Axis(0.0), self.given_slope)
        if self.given_slope is None and found.axis.slope and not found.sure:
            return self._sighted(self.as_read, Axis(0.0), 0.0)
        rows_needed = len(found.axis.rows_needed(scan.rows // 2, scan.rows // 2 + 1, scan.rows, scan.bins))
        can_try, axis = rows_needed * self.as_read.size <= _TRIAL, found.axis
        if found.axis.slope:
            found = self._tried(replace(axis, turned=False), refine=self.given_slope is None)
        if not can_try:
            return found._replace(axis=replace(found.axis, turned=abs(axis.slope) < _LIKELY_TURNED))
        # A detector that is turned needs its views turned back. Rows that are only shifted do not, so both are tried.
        leak = self._leak(Axis(axis.center)) if self.given_slope is None and found.is_whole else 0.0
        if leak:
            axis = replace(axis, slope=leak)
            axis = replace(axis, slope=leak + self._leak(axis))
        if abs(axis.slope) * scan.bins / 2 < _LEAST_RISE or scan.rows == 1:
            return found
        turned = self._tried(axis, refine=self.given_slope is None and not leak)
        return turned if turned.unexplained < _NO_WORSE * found.unexplained else found

    def _slices(self, axis: Axis, rows: Array, count: int = 1) -> Array:
        bands = [steps.corrected(self.scan, self.flaws, axis, z, z + count, rings=False)[0] for z in rows.tolist()]
        return stacked(bands).filled()[self.views]

    def _tried(self, axis: Axis, refine: bool) -> _Trial:
        return self._sighted(self._slices(axis, self.rows), axis, None if refine else 0.0)

    def _sighted(self, sinogram: Array, undone: Axis, slope: float | None) -> _Trial:
        """The slope of `undone` is taken out of the sinogram already. `slope` is what is left, if that is known."""
        scan = self.scan
        offsets = stripes(sinogram, self.angles) if scan.is_correctable else np.zeros(1, sinogram.dtype)
        plain = sinogram - offsets
        unit = float(np.abs(self.as_read[:: max(1, len(plain) // 32)]).max()) or 1.0
        some = plain[:: max(1, len(plain) // 32)] / unit
        contrast = signals.block_means(some, max(1, scan.bins // 16)).std(axis=(0, 2))
        shown = contrast >= _EMPTY * contrast.max()
        plain, rows = plain[:, shown] / unit, self.rows[shown] - (scan.rows - 1) / 2
        is_whole = max(extent.seen_at_the_ends(plain[in_turn(self.angles)])) < extent.SLIGHT
        seen = rotation_axis.sight(plain, self.angles, is_whole)
        line = rotation_axis.line_through(seen, rows, scan.bins, slope, is_tilted=bool(undone.slope))
        axis = Axis(float(np.clip(line.center, 0, scan.bins - 1)), undone.slope + line.slope, undone.turned)
        # The coarse stripes that are left can pull the axis, by as much as they weigh against the object's edges.
        edges = np.sqrt((np.diff(signals.blurred(some[:, shown], 1.0)) ** 2).sum(axis=2).mean())
        sure = line.sure and _STRIPES_LEFT * (offsets / unit).std() <= rotation_axis.SURE * edges
        return _Trial(axis, sinogram, bool(sure), float(seen.misfits.sum()), is_whole)

    def _leak(self, axis: Axis) -> float:
        """The slope that is left, from the mass that a slanting slice trades with its neighbours as the object turns.

        On a detector that is far wider than tall, this says more than the axis's place in each row.
        """
        scan, order = self.scan, in_turn(self.angles)
        rows = self.rows[(self.rows > 0) & (self.rows < scan.rows - 1)]
        if rows.size < 3 or 2 * scan.rows > scan.bins:
            return 0.0

        waves = np.stack([np.ones(order.size), np.cos(self.angles), np.sin(self.angles)], axis=1)
        waves = np.linalg.qr(waves)[0][:, 1:].T

        def swing(values: Array) -> Array:
            """The sine in each row, but for what all rows share, as a fading beam or a fan would make them."""
            return waves @ (values - values.mean(axis=1, keepdims=True))

        if not axis.slope:
            masses = self.as_read.sum(axis=2, dtype=float)
            noise = np.diff((masses - masses.mean(axis=1, keepdims=True))[order], 2, axis=0).var() / 6
            if (swing(masses) ** 2).mean() <= _LEAK * noise:
                return 0.0
        three = self._slices(axis, rows - 1, 3).reshape(order.size, -1, 3, scan.bins)
        masses = swing(three[:, :, 1].sum(axis=2, dtype=float))
        turning = swing((three[:, :, 2] - three[:, :, 0]) @ (np.arange(scan.bins) - axis.center) / 2)
        slope = float(np.vdot(turning, masses) / (np.vdot(turning, turning) or 1.0))
        explains = slope * np.vdot(turning, masses) > _LEAK_EXPLAINED * np.vdot(masses, masses)
        return slope if explains or axis.slope else 0.0
