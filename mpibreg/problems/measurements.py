"""The data, their background, their mask and their weights, read and checked together."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mpibreg.arrays import Array, Vector
from mpibreg.errors import InputError
from mpibreg.formats.files import reading
from mpibreg.formats.stored import Opener, Stored
from mpibreg.model.losses import LeastSquares, Loss
from mpibreg.problems.checks import checked_vector

NAN = "nan"
"""The mask that leaves out the measurements that are NaN."""


class Measured(NamedTuple):
    b: Vector
    background: Vector
    masked: Array | None  # true at the measurements to leave out
    weights: Vector | None


@dataclass(frozen=True)
class Measurements:
    data: Opener
    background: Opener | None = None
    mask: Opener | str | None = None
    weights: Opener | None = None

    def read(self, data: Stored, loss: Loss | None, notes: list[str], unusable: Array | None = None) -> Measured:
        """`data` is `self.data`, opened. `unusable` marks rows to leave out for a reason of their own."""
        size = math.prod(data.shape)
        arrays = {"data": data} | ({"background": self.background(size)} if self.background else {})
        values = {role: _flat(stored, data, notes, role == "background") for role, stored in arrays.items()}
        masked = np.zeros(size, bool) if unusable is None else unusable.copy()
        for role, stored in arrays.items():
            if stored.masked is not None:
                masked |= stored.masked.ravel()
            if self.mask == NAN:
                masked |= np.isnan(values[role])
        if callable(self.mask):
            masked |= flags(self.mask(size), notes, True, data)
        weights = _read_weights(self.weights(size), data, loss, notes, masked) if self.weights else None
        masked |= False if weights is None else weights == 0
        used = masked if masked.any() else None
        for role, stored in arrays.items():
            values[role] = checked_vector(
                stored, values[role], role, loss, notes, used if values[role].size == size else None
            )
        return Measured(values["data"], np.broadcast_to(values.get("background", 0.0), size), used, weights)


def _read_weights(stored: Stored, data: Stored, loss: Loss | None, notes: list[str], masked: Array) -> Vector:
    if loss is not None and type(loss) is not LeastSquares:
        raise InputError(f"--weights goes with --loss least-squares, not {loss.name}.")
    weights = np.where(masked, 0.0, _flat(stored, data, notes, may_be_one=True))
    if not (good := (weights >= 0) & (weights < np.inf)).all():
        row, column = divmod(at := int(good.argmin()), width := max(1, weights.size // stored.shape[0]))
        place = stored.place(row, column if width > 1 else None) if stored.entries > 1 else stored.name
        raise InputError(f"{place}: a weight must be a finite number from 0 up, not {weights[at]:g}.")
    return weights


def flags(stored: Stored, notes: list[str], unknown: bool, like: Stored | None = None) -> Array:
    """Where an array is not zero. A masked entry or a NaN counts as `unknown`."""
    values = _flat(stored, like or stored, notes)
    missing = np.isnan(values) if stored.masked is None else np.isnan(values) | stored.masked.ravel()
    return np.where(missing, unknown, values != 0)


def _flat(stored: Stored, like: Stored, notes: list[str], may_be_one: bool = False) -> Vector:
    found, wanted = ([size for size in each.shape if size > 1] for each in (stored, like))
    if math.prod(found) != math.prod(wanted) and (found or not may_be_one):
        raise InputError(
            f"{stored.name} has {math.prod(found):,} entries, but {like.name} has {math.prod(wanted):,}."
            + stored.hint(math.prod(wanted))
        )
    if len(found) > 1 and len(wanted) > 1 and found != wanted:
        notes.append(f"{stored.name} has shape {stored.shape}, but {like.name} has {like.shape}. Is one transposed?")
    notes += stored.notes
    with reading(stored.name):
        return stored.whole().ravel()
