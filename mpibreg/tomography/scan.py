"""A scan to reconstruct: its angles, and the line integrals of any slices with their weights."""

import math
import zlib
from typing import Any, NamedTuple

import numpy as np

from mpibreg import values
from mpibreg.arrays import Array, Vector
from mpibreg.errors import InputError
from mpibreg.formats.files import locate, open_array, reading
from mpibreg.formats.stored import InMemory, Sliced, Stored
from mpibreg.model.losses import CountLoss, Loss
from mpibreg.problems.checks import checked_vector
from mpibreg.problems.sources import held
from mpibreg.settings import loss_of
from mpibreg.tomography import flat_fields
from mpibreg.tomography.layouts import Angles, Raw, open_frames, open_scan
from mpibreg.tomography.options import ReconstructOptions, Scanning

FILES = ("flat", "dark", "mask", "weights", "background", "support", "x0")
_LEAST_BINS = 4
_TURNS = 2.05 * np.pi  # angles that span no more, with no unit given, are radians
_BRIGHT_RIM = 1.2  # times the middle of the detector: the beam is brighter beside an object than behind it


class Sinograms(NamedTuple):
    """(view, slice, bin). What is not to be used has no weight."""

    values: Array
    weights: Array
    background: Array

    def filled(self) -> Array:
        return flat_fields.filled(self.values - self.background, self.weights > 0)


class Scan:
    """`others` may have a mask, weights and a background for the views, and a support and an x0 for the volume."""

    def __init__(self, raw: Raw, others: dict[str, Stored], options: Scanning, loss: Loss) -> None:
        self.name, self.options, self.loss, self.notes = raw.views.name, options, loss, list(raw.views.notes)
        if len(raw.views.shape) not in (2, 3) or raw.views.shape[-1] < _LEAST_BINS:
            raise InputError(
                f"{self.name} has shape {raw.views.shape}, but a scan is (view, slice, bin) or (view, bin)."
            )
        self.is_flat, self.coordinates = len(raw.views.shape) == 2, raw.views.coordinates
        shape = (raw.views.shape[0], 1 if self.is_flat else raw.views.shape[1], raw.views.shape[-1])
        self.views, self.bins = _fitted(raw.views, shape, "the scan"), shape[2]
        self.angles = self._radians(raw.angles, shape)
        self.flat, self.dark = (each and _fields(each, shape) for each in (raw.flat, raw.dark))
        self.slices = range(shape[1])[slice(*options.slices)]
        self.shape = (len(self.slices), self.bins, self.bins)
        self.others = {
            role: _fitted(stored, (shape[1], *self.shape[1:]), "the volume")
            if role in ("support", "x0")
            else _fitted(stored, shape, "the scan")
            for role, stored in others.items()
        }
        self._check(shape[1])

    def _check(self, slices: int) -> None:
        options, counts = self.options, isinstance(self.loss, CountLoss)
        if not self.slices or (options.slices[1] or 0) > slices:
            raise InputError(f"--slices must lie within the {slices:,} of {self.name}: from 0:1 to 0:{slices}.")
        if options.center is not None and options.center > self.bins - 1:
            raise InputError(
                f"--center {options.center:g} is not on the detector, whose bins are 0 to {self.bins - 1}."
            )
        if counts and (self.flat or self.dark):
            raise InputError(
                f"{self.name} has flat or dark fields, as for transmission. --loss {self.loss.name} is for emission."
            )
        if counts and "weights" in self.others:
            raise InputError(f"--weights goes with --loss least-squares, not {self.loss.name}.")
        if self.dark and not self.flat:
            raise InputError(f"{self.name} has dark fields but no flat field. Give --flat a file or a number.")

    def _radians(self, angles: Angles | None, shape: tuple[int, ...]) -> Vector:
        if angles is None:
            raise InputError(f"{self.name} does not say at which angles it was taken. Give --angles, such as 0:180.")
        name, given, unit = angles
        if given.size != shape[0]:
            turned = " Its views must be the first axis: transpose it." * (given.size in shape[1:])
            turned = turned or f" Pick one column, as in {name}:1." * (given.size % shape[0] == 0)
            raise InputError(f"{name} has {given.size:,} angles, but {self.name} has {shape[0]:,} views.{turned}")
        if not np.isfinite(given).all() or not np.ptp(given):
            raise InputError(f"{name} must hold finite angles that are not all the same.")
        small = np.ptp(given) <= _TURNS
        if unit.startswith("rad") and np.ptp(given) > 90 or (unit.startswith("deg") and small):
            span = f"{np.ptp(given):.3g} {'degrees' if small else 'radians'}"
            self.notes.append(
                f"{name} spans {span}. If that is the wrong unit, the result is wrong: give other angles."
            )
        elif small and not unit.startswith("rad"):
            self.notes.append(f"{name} gives no unit and spans {np.ptp(given):.3g}, so it is taken for radians.")
        return given if unit.startswith("rad") or (small and not unit.startswith("deg")) else np.radians(given)

    def read(self, first: int, last: int) -> Sinograms:
        """The slices are counted among those that are wanted."""
        counts, dark = self._part(self.views, first, last), 0.0
        if self.flat:
            flat, dark = (
                self._part(each, first, last).mean(axis=0) if each else 0.0 for each in (self.flat, self.dark)
            )
            sinogram, weights = flat_fields.line_integrals(counts, np.asarray(flat), np.asarray(dark))
        else:
            sinogram, weights = counts, np.isfinite(counts) * 1.0
        if "mask" in self.others:
            weights *= self.other("mask", first, last) == 0
        if "weights" in self.others:
            given = self.other("weights", first, last)
            if not ((given >= 0) & (given < np.inf)).all():
                raise InputError(f"{self.others['weights'].name}: a weight must be a finite number from 0 up.")
            weights = np.where(weights > 0, given, 0.0)
        arrays = {
            "data": sinogram,
            "background": self.other("background", first, last) if "background" in self.others else np.zeros(1),
        }
        for role, array in arrays.items():
            stored = InMemory(f"{self.others.get(role, self.views).name}, from slice {self.slices[first]} on", array)
            masked = (weights == 0).ravel() if array.shape == weights.shape else None
            arrays[role] = checked_vector(stored, array.ravel(), role, self.loss, self.notes, masked).reshape(
                array.shape
            )
        return Sinograms(arrays["data"], weights, arrays["background"])

    def other(self, role: str, first: int, last: int) -> Array:
        return self._part(self.others[role], first, last, axis=int(role not in ("support", "x0")))

    def refuse_raw_counts(self, sinogram: Array) -> None:
        profile = sinogram.mean(axis=(0, 1))
        rim, middle = min(profile[0], profile[-1]), profile[self.bins // 4 : -(self.bins // 4)].mean()
        if not self.flat and middle > 0 and rim > _BRIGHT_RIM * middle:
            raise InputError(
                f"{self.name} is brighter at both ends than in the middle, so it holds the light that came through, "
                "not line integrals. Give --flat: the flat fields, or their level, which is 1 for normalised data."
            )

    def checksum(self) -> str:
        """Of the options, and the first, middle and last slices. Reading them all would keep rank 0 for long."""
        options = self.options
        digest = zlib.crc32(repr((self.slices, options.center, options.keep_rings)).encode() + self.angles.tobytes())
        for z in sorted({0, len(self.slices) // 2, len(self.slices) - 1}):
            parts = [self._part(each, z, z + 1) for each in (self.views, self.flat, self.dark) if each]
            for part in parts + [self.other(role, z, z + 1) for role in sorted(self.others.keys() - {"x0"})]:
                digest = zlib.crc32(np.ascontiguousarray(part).data, digest)
        return f"{digest:016x}"

    def _part(self, stored: Stored, first: int, last: int, axis: int = 1) -> Array:
        box = [slice(0, size) for size in stored.shape]
        box[axis] = slice(self.slices.start + first, self.slices.start + last)
        with reading(stored.name):
            return stored.region(tuple(box))


def scan_of_files(spec: str, angles: str | None, options: ReconstructOptions) -> Scan:
    """Each file that the options name replaces that part of the scan's own file."""
    raw = open_scan(spec)
    return _scan(raw._replace(angles=angles_of(angles, raw.views.shape[0])) if angles else raw, options)


def scan_of_arrays(sinogram: Any, angles: Any, options: ReconstructOptions) -> Scan:
    views = held("sinogram", sinogram)(None)
    if isinstance(angles, str):
        return _scan(Raw(views, angles=angles_of(angles, views.shape[0])), options)
    return _scan(Raw(views, angles=Angles("angles", held("angles", angles)(None).whole().ravel(), "degrees")), options)


def _scan(raw: Raw, options: ReconstructOptions) -> Scan:
    given, loss = {role: options.given[role] for role in FILES if role in options.given}, loss_of(options)

    def opened(role: str, each: Any) -> Stored:
        if isinstance(each, str) and is_file(each):
            return open_frames(each, role)
        return held(f"--{role}", float(each) if isinstance(each, str) and ":" not in each else each)(None)

    # NaN is always left out, so that mask says nothing.
    others = {role: opened(role, each) for role, each in given.items() if (role, str(each).lower()) != ("mask", "nan")}
    return Scan(
        raw._replace(flat=others.pop("flat", raw.flat), dark=others.pop("dark", raw.dark)), others, options, loss
    )


def is_file(spec: str) -> bool:
    """Or else a number, or a range of them."""
    try:
        return bool(locate(spec))
    except InputError:
        return not values.are_numbers(spec)


def angles_of(spec: str, count: int) -> Angles:
    if is_file(spec):
        with reading(spec):
            return Angles(spec, open_array(spec, "angles", count).whole().ravel())
    if spec.count(":") != 1:
        raise InputError(f"--angles takes a file, or FIRST:LAST in degrees such as 0:180, not {spec!r}.")
    first, last = map(float, spec.split(":"))
    return Angles("--angles", np.linspace(first, last, count, endpoint=False), "degrees")


def _fields(stored: Stored, shape: tuple[int, ...]) -> Stored:
    """Any number of frames."""
    one = math.prod(stored.shape) in (1, math.prod(shape[1:]))
    return _fitted(stored, (1 if one else stored.shape[0], *shape[1:]), "the detector's frames")


def _fitted(stored: Stored, shape: tuple[int, ...], what: str) -> Stored:
    """An array of that shape, from one that has it, or has its last two axes, or is a number. Masked values are NaN."""
    long = [size for size in stored.shape if size > 1]
    forms = (shape, (1, *shape[1:]), (1, 1, 1))
    if (form := next((each for each in forms if long == [size for size in each if size > 1]), None)) is None:
        raise InputError(f"{stored.name} has shape {stored.shape}, which does not fit {what}: {shape}.")

    def read(parts: tuple[slice, ...]) -> Array:
        kept = iter(part for part, size in zip(parts, form) if size > 1)
        own = tuple(next(kept) if size > 1 else slice(0, 1) for size in stored.shape)
        box = stored.region(own) if stored.masked is None else np.where(stored.masked[own], np.nan, stored.region(own))
        sizes = [part.stop - part.start for part in parts]
        return np.broadcast_to(box.reshape([size if whole > 1 else 1 for size, whole in zip(sizes, form)]), sizes)

    return Sliced(stored.name, shape, stored.dtype, read)
