"""The corrections in their order. Some flaws are found once for the whole scan, and the rest in each band of rows."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from mpibreg.arrays import Array
from mpibreg.errors import InputError
from mpibreg.tomography.corrections import fading, fields, outliers, polarity
from mpibreg.tomography.corrections.rings import stripes
from mpibreg.tomography.corrections.tilt import Axis, upright
from mpibreg.tomography.scan import Scan, word_for
from mpibreg.tomography.sinograms import Sinograms, mended, stacked

_PROBES = 6  # rows, spread over those that are wanted
_FEWEST_ROWS = 4  # that are read at a time, under a tilt
_DENSE_ZINGERS = 0.002  # of a row's rays
_MOST_NAMED = 5  # frames in a line of the summary


@dataclass(frozen=True)
class Tally:
    """What was corrected in some rows."""

    zingers: float = 0.0
    stripes: float = 0.0  # the sum of each row's mean squared offset
    rows: float = 0.0

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(self.zingers + other.zingers, self.stripes + other.stripes, self.rows + other.rows)


@dataclass(frozen=True)
class Flaws:
    """Those that all rows share. Frames are counted from 0."""

    bad_flats: tuple[int, ...] = ()
    bad_darks: tuple[int, ...] = ()
    bad_views: tuple[int, ...] = ()
    air: tuple[float, ...] = ()  # the line integral that each view shows beside the object, which ought to be 0
    level: float = 1.0  # of the flat field, for --flat auto
    doubts: tuple[str, ...] = ()  # warnings
    dead: float = 0.0  # the part of the probed rows' pixels that is left out of all views

    def attributes(self) -> dict[str, str]:
        return {"flaws": json.dumps(asdict(self))}

    @classmethod
    def logged(cls, attributes: Mapping[str, Any]) -> "Flaws":
        named: dict[str, Any] = json.loads(attributes["flaws"])
        named |= {name: tuple(each) for name, each in named.items() if isinstance(each, list)}
        return cls(**named)

    def lines(self, tally: Tally) -> list[str]:
        """For the summary."""
        kinds = {"flat field": self.bad_flats, "dark field": self.bad_darks, "view": self.bad_views}
        count = round(tally.zingers)
        left_out = [f"{count:,} zinger{'s' * (count > 1)}"] * (count > 0)
        left_out += [_named(kind, frames) for kind, frames in kinds.items() if frames]
        left_out += [f"{100 * self.dead:.2g}% of the pixels, as dead or masked"] * (self.dead > 0)
        mended = [f"stripes of {np.sqrt(tally.stripes / tally.rows):.2g} rms"] if tally.stripes else []
        mended += [f"a flat field of {self.level:.4g}, from the air"] * (self.level != 1)
        if self.air:
            low, high = (f"{each:.2g}" for each in (min(self.air), max(self.air)))
            mended.append(f"a beam that changed, by {low}" + f" to {high}" * (low != high))
        labelled = (("left out", left_out), ("corrected", mended))
        return [f"{label:12}{'; '.join(parts)}" for label, parts in labelled if parts]


def _named(kind: str, frames: tuple[int, ...]) -> str:
    more = f" and {len(frames) - _MOST_NAMED:,} more" if len(frames) > _MOST_NAMED else ""
    return f"{kind}{'s' * (len(frames) > 1)} {', '.join(map(str, frames[:_MOST_NAMED]))}{more}"


class Probes(NamedTuple):
    """A few rows, with all but their stripes and their tilt corrected."""

    flaws: Flaws
    rows: Array
    data: Sinograms

    @property
    def measured(self) -> Array:
        """The numbers of the views that are not left out. What stands in for the others would mislead the geometry."""
        return np.flatnonzero(self.data.weights.any(axis=(1, 2)))


def probe(scan: Scan) -> Probes:
    rows = scan.slices.start + np.unique((np.arange(_PROBES) + 0.5) * len(scan.slices) // _PROBES).astype(int)
    flaws, angles = _of_the_fields(scan, rows), scan.angles
    data = stacked([_read(scan, flaws, row, row + 1) for row in rows])
    seeks_outliers, bad = scan.is_correctable and not scan.options.keep_outliers, np.zeros(angles.size, bool)
    if seeks_outliers and scan.is_transmission:
        bad = outliers.unlit_views(data)
        data.weights[bad] = 0
    if not mended(data, angles).filled().any():
        raise InputError(f"{scan.name} shows nothing in the slices that were probed: all is zero, dark or masked.")
    if not scan.is_transmission and not word_for("flat", scan.options.flat):
        polarity.refuse_light(scan.name, data.filled(), is_emission=not scan.is_correctable)
    if seeks_outliers:
        without_zingers(data, scan)
        bad |= outliers.odd_views(data, angles) & data.weights.any(axis=(1, 2))
        data.weights[bad] = 0
        mended(data, angles)
    flaws = replace(
        flaws, bad_views=tuple(np.flatnonzero(bad).tolist()), dead=float(np.mean(data.weights.max(axis=0) == 0))
    )
    if scan.is_correctable and not scan.options.keep_fading:
        plain = data._replace(values=data.values - stripes(data.filled(), angles))
        if (air := fading.air_levels(plain, angles, scan.finds_flat)) is not None and air.any():
            flaws = replace(flaws, air=tuple(float(f"{each:.5g}") for each in air))
            _without_air(data, flaws)
        elif air is None and scan.finds_flat:
            doubt = "--flat auto finds no clear air beside the object, so the result's level is unsure. Give --flat."
            flaws = replace(flaws, doubts=(doubt,))
        elif air is None and (bath := fading.bath_level(plain.filled())):
            doubt = (
                f"Both ends of the detector see an even {bath:.3g}, as of a bath with flat walls or flat fields that "
                "are too bright. It is subtracted, so the values are relative to it. --keep-fading leaves it in."
            )
            flaws = replace(flaws, air=(float(f"{bath:.5g}"),) * angles.size, doubts=(doubt,))
            _without_air(data, flaws)
    return Probes(flaws, rows, data)


def corrected(
    scan: Scan, flaws: Flaws, axis: Axis, first: int, last: int, rings: bool = True
) -> tuple[Sinograms, Tally]:
    """These rows of the detector, mended. They do not depend on which other rows are read with them."""
    count = 0

    def band(start: int, stop: int) -> Sinograms:
        nonlocal count
        data, rows = _band(scan, flaws, start, stop)
        count += int(((rows >= first) & (rows < last)).sum())
        return data

    if axis.slope:
        held, most = axis.rows_needed(first, last, scan.rows, scan.bins), max(last - first, _FEWEST_ROWS)
        bands = (band(start, min(start + most, held.stop)) for start in held[::most])
        data = upright(bands, axis, first, last, (scan.rows, scan.bins))
    else:
        data = band(first, last)
    return data, Tally(count, without_stripes(data, scan, axis.center) if rings else 0.0, last - first)


def _band(scan: Scan, flaws: Flaws, first: int, last: int) -> tuple[Sinograms, Array]:
    """With the row of each zinger."""
    data = _read(scan, flaws, first, last)
    data.weights[list(flaws.bad_views)] = 0
    _without_air(data, flaws)
    mended(data, scan.angles)
    seeks_outliers = scan.is_correctable and not scan.options.keep_outliers
    return data, first + without_zingers(data, scan) if seeks_outliers else np.zeros(0)


def without_zingers(data: Sinograms, scan: Scan) -> Array:
    """In place. It returns the row of each."""
    places = outliers.zingers(data, scan.angles)
    data.weights[places] = 0
    if not places[0].size:
        return places[1]
    mended(data, scan.angles)
    # Where they are dense, some hid behind others.
    rows = np.flatnonzero(np.bincount(places[1]) > _DENSE_ZINGERS * data.values[:, 0].size)
    if not rows.size:
        return places[1]
    views, which, bins = outliers.zingers(data.rows(rows), scan.angles)
    data.weights[views, rows[which], bins] = 0
    mended(data, scan.angles)
    return np.append(places[1], rows[which])


def without_stripes(data: Sinograms, scan: Scan, center: float | None) -> float:
    """In place. It returns the sum of each row's mean squared offset."""
    if not scan.is_correctable or scan.options.keep_rings:
        return 0.0
    offsets = stripes(data.filled(), scan.angles, center)
    np.subtract(data.values, offsets, out=data.values)
    return float(np.square(offsets, dtype=float).mean(axis=1).sum())


def _without_air(data: Sinograms, flaws: Flaws) -> None:
    if flaws.air:
        np.subtract(data.values, np.array(flaws.air, data.values.dtype)[:, None, None], out=data.values)


def _read(scan: Scan, flaws: Flaws, first: int, last: int) -> Sinograms:
    return scan.read(first, last, flaws.bad_flats, flaws.bad_darks, flaws.level, scan.options.keep_outliers)


def _of_the_fields(scan: Scan, rows: Array) -> Flaws:
    flats, darks = (
        np.concatenate([scan.frames(each, row, row + 1) for row in rows], axis=1) if each else None
        for each in (scan.views if scan.finds_flat else scan.flat, scan.dark)
    )
    if flats is None:
        return Flaws()
    level = fields.level_of_air(flats) if scan.finds_flat else 1.0
    if scan.options.keep_outliers:
        return Flaws(level=level)
    bad_flats, bad_darks = fields.bad_fields(np.full((1, 1), level) if scan.finds_flat else flats, darks)
    return Flaws(tuple(bad_flats), tuple(bad_darks), level=level)
