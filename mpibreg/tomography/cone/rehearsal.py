"""A scan made so small that it can be solved many times, to see which geometry explains it best.

Opposite rays say little where few of them were measured, as in a short scan. A solve draws on every ray.
"""

import math
from dataclasses import replace

import numpy as np

from mpibreg.arrays import Array
from mpibreg.threads import Threads
from mpibreg.tomography import extent, misfit, search, signals
from mpibreg.tomography.cone.alignment import Alignment, Overview, align
from mpibreg.tomography.cone.beam import ConeBeam
from mpibreg.tomography.cone.fdk import fdk
from mpibreg.tomography.cone.projector import OneBand
from mpibreg.tomography.corrections.tilt import Axis, upright
from mpibreg.tomography.fit import Effort, Fit, Point, Prior
from mpibreg.tomography.sinograms import Sinograms, in_turn
from mpibreg.tomography.survey import EDGE_SOFTNESS, edge_of

_BINS, _ROWS, _VIEWS = 48, 32, 72  # about as many are used
_FEWEST = 8  # views or bins
_FEWEST_TO_TILT = 12  # rows
_FEWEST_ROWS = 4  # with fewer, the scan is taken for one fan
_BLUR = 0.8  # pixels. Without it, turning the views would smooth their noise, and so any tilt would seem to fit
_STEPS = 40
_BETTER, _CLEARLY_BETTER = 0.985, 0.97  # of F: a better fit, and one that overrules the tilt of the opposite rays
_AGREED = 0.25  # pixels, within which the axis of the opposite rays stands, since it is the more exact
_SURE_UP_TO = 5  # pixels of the scan in one of these. The axis is found to a tenth of such a pixel
_MOST_MOVES = 12  # of the search for the axis


def aligned(overview: Overview, beam: ConeBeam, slope: float | None, rehearsal: "Rehearsal") -> Alignment:
    own, other, clear = align(overview, beam, slope)
    if clear or not rehearsal.is_possible:
        return clear or own
    found = rehearsal.sense(own, other)
    # A whole turn has all the pairs that there can be, so only its sense was in doubt.
    if beam.whole_turn and (paired := other if found.reversed else own).sure:
        return paired
    if slope is not None:
        return rehearsal.with_center(found)
    found = min((found, found._replace(slope=0.0)), key=rehearsal.cost)
    return rehearsal.with_slope(rehearsal.with_center(found))


class Rehearsal:
    def __init__(self, overview: Overview, beam: ConeBeam) -> None:
        heights = overview.heights
        height = round(heights[1] - heights[0]) if heights.size > 1 else 1
        rows = max(1, round(beam.bins / _BINS / height))
        self.size, views = rows * height, in_turn(overview.angles)[:: -(-overview.angles.size // _VIEWS)]
        """Pixels of the scan across one of its own."""
        values = signals.block_means(overview.values[views], self.size)
        middle = (beam.middle - heights[0] + (height - self.size) / 2) / self.size
        if is_fan := heights.size < _FEWEST_ROWS * rows:
            values, first = values.mean(axis=1, keepdims=True), 0
        else:
            values = signals.block_means(values.swapaxes(1, 2), rows).swapaxes(1, 2)
            first = max(min(round(middle) - _ROWS // 2, values.shape[1] - _ROWS), 0)
        values = signals.blurred(signals.blurred(values, _BLUR), _BLUR, 1)[:, first : first + _ROWS]
        self.values = np.ascontiguousarray(values / (np.abs(values).max() or 1.0), np.float32)
        _, count, bins = values.shape
        margin = extent.margin(max(extent.seen_at_the_ends(self.values)), bins)
        place = (beam.source / self.size, (bins - 1) / 2, 0.0 if is_fan else middle - first)
        self.beam = ConeBeam(overview.angles[views], count, bins, *place, margin, fans=is_fan)
        self.edge, self.solved = 0.0, dict[Alignment, tuple[Point, Array]]()

    @property
    def is_possible(self) -> bool:
        return min(self.beam.bins, self.beam.angles.size) >= _FEWEST and bool(np.ptp(self.values))

    def cost(self, axis: Alignment) -> float:
        """F after a short solve."""
        return self._solve(axis)[0].value

    def sense(self, own: Alignment, other: Alignment) -> Alignment:
        """From what opposite rays show in the given sense of rotation, and in the other."""
        axes = [each for each in (own, other) if each.sure] or [own]
        return self._better(
            *(min((each._replace(reversed=way) for each in axes), key=self.cost) for way in (False, True))
        )

    def _better(self, given: Alignment, turned: Alignment) -> Alignment:
        return turned if self.cost(turned) < _BETTER * self.cost(given) else given

    def with_center(self, found: Alignment) -> Alignment:
        moved = self._downhill(found, self.size, 0.0)
        if found.sure and abs(moved.center - found.center) < _AGREED * self.size:
            return found
        # A wrong axis can make up for the wrong sense, so each sense gets its own.
        turned = self._downhill(moved._replace(reversed=not moved.reversed), self.size, 0.0)
        moved = self._better(*sorted((moved, turned), key=lambda each: each.reversed))
        beside = (moved._replace(center=moved.center + side * self.size) for side in (-1, 1))
        is_sharp = all(self.cost(moved) < _BETTER * self.cost(each) for each in beside)
        return moved._replace(sure=self.size <= _SURE_UP_TO and is_sharp)

    def with_slope(self, found: Alignment) -> Alignment:
        if self.beam.rows < _FEWEST_TO_TILT:
            return found
        moved = self._downhill(found, 0.0, 1 / self.beam.rows)
        return moved if self.cost(moved) < _CLEARLY_BETTER * self.cost(found) else found

    def _downhill(self, axis: Alignment, shift: float, lean: float) -> Alignment:
        """The best axis along such steps in its center and its slope."""

        def moved(steps: float) -> Alignment:
            return axis._replace(center=axis.center + steps * shift, slope=axis.slope + steps * lean)

        at = 0
        while abs(at) < _MOST_MOVES:
            low, here, high = (math.log(self.cost(moved(at + side)) + 1e-300) for side in (-1, 0, 1))
            if here <= min(low, high):
                return moved(at + (low - high) / (2 * (low + high - 2 * here) or 1.0))
            at += -1 if low < high else 1
        return moved(at)

    def misfit(self, axis: Alignment) -> misfit.Misfit:
        point, values = self._solve(axis)
        return misfit.measure(Sinograms(values, np.ones_like(values)), point.predicted, self.beam.angles)

    def _solve(self, axis: Alignment) -> tuple[Point, Array]:
        if (axis := axis._replace(sure=True)) not in self.solved:
            beam, values = self._upright(axis)
            projector, weights = OneBand(beam, Threads(1)), np.ones_like(values)
            slices = range(-beam.beyond[0], beam.rows + beam.beyond[1])
            start = fdk(beam, values, slices, Threads(1), EDGE_SOFTNESS)
            self.edge = self.edge or edge_of(start[:, beam.disc(beam.field_of_view)].ravel())
            beta = search.guess(self.values, weights, beam.angles, self.edge).first
            fit = Fit(projector, values, weights, Prior(self.edge, beam.unknowns), Threads(1))
            self.solved[axis] = fit.solve(start, beta, 0.0, Effort(lambda so_far: so_far.steps < _STEPS))[0], values
        return self.solved[axis]

    def _upright(self, axis: Alignment) -> tuple[ConeBeam, Array]:
        beam, values = self.beam, self.values
        center = (axis.center + 0.5) / self.size - 0.5
        if axis.slope and not beam.fans:
            center += axis.slope * ((beam.rows - 1) / 2 - beam.middle)
            data, shape = Sinograms(values, np.ones_like(values)), (beam.rows, beam.bins)
            values = upright([data], Axis(center, axis.slope), 0, beam.rows, shape).values
        beam = replace(beam, center=center, angles=-beam.angles if axis.reversed else beam.angles)
        seen = beam.slices_seen(range(beam.rows))
        return replace(beam, beyond=(max(-seen.start, 0), max(seen.stop - beam.rows, 0))), values
