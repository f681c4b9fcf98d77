"""Refuse values that the loss cannot take, and say where they are."""

from typing import Any

import numpy as np

from mpibreg.arrays import Array, Vector, is_sparse, slabs
from mpibreg.errors import InputError
from mpibreg.inputs.stored import Stored
from mpibreg.model.losses import CountLoss, KullbackLeibler, Loss, Phase


def check_matrix(stored: Stored, rows: Array, matrix: Any, loss: Loss | None) -> None:
    """`matrix` holds these `rows` of the stored one."""
    fault = _first_fault(matrix.data if is_sparse(matrix) else matrix.ravel(), loss)
    if fault is None:
        return
    if is_sparse(matrix):
        row, column = (
            int(np.searchsorted(matrix.indptr, fault[0], side="right")) - 1,
            matrix.indices[fault[0]],
        )
    else:
        row, column = divmod(fault[0], matrix.shape[1])
    raise InputError(f"{stored.place(rows[row], column)}: {fault[1]}")


def checked_vector(stored: Stored, role: str, loss: Loss | None) -> Vector:
    """All of an array, flattened line by line."""
    values = stored.whole().ravel()
    if role == "background" and isinstance(loss, Phase) and values.any():
        raise InputError(f"{stored.name}: --loss phase takes no background.")
    fault = _first_fault(values, loss)
    if fault is None and role == "data" and isinstance(loss, KullbackLeibler) and not values.all():
        fault = int(np.argmin(values)), "0 is not allowed with --loss kl. For counts, use --loss poisson."
    if fault:
        width = values.size // stored.shape[0]
        row, column = divmod(fault[0], width)
        raise InputError(f"{stored.place(row, column if width > 1 else None)}: {fault[1]}")
    return values


def _first_fault(values: Array, loss: Loss | None) -> tuple[int, str] | None:
    lowest = 0.0 if isinstance(loss, CountLoss) else -float(np.finfo(values.dtype).max)
    for slab in slabs(values.size):
        part = values[slab]
        if part.min() >= lowest and part.max() < np.inf:
            continue
        at = int(np.argmin((part >= lowest) & (part < np.inf)))
        if loss is not None and np.isfinite(part[at]):
            advice = "Set negative entries to 0, or use --loss least-squares."
            return (
                slab.start + at,
                f"{part[at]:g} is negative, which --loss {loss.name} does not allow. {advice}",
            )
        spelled = "NaN" if np.isnan(part[at]) else f"{part[at]}"
        return (
            slab.start + at,
            f"{spelled} is not a finite number. Correct it, or remove that row from A and b.",
        )
    return None
