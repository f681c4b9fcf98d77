"""MATLAB's formats before v7.3. Later ones are HDF5."""

import contextlib
import math
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from mpibreg import memory
from mpibreg.arrays import is_sparse
from mpibreg.formats.containers import MATLAB_NUMBERS, USUAL_NAMES, choose
from mpibreg.formats.stored import InMemory, Stored


def read_mat(path: Path, wanted: str | None, role: str) -> Stored:
    """`wanted` may be a field of a struct, as in p.A."""
    sizes = _sizes(path)
    wanted = wanted and wanted.strip("/").replace("/", ".")
    likely = [name for name in ([wanted.partition(".")[0]] if wanted else USUAL_NAMES[role]) if name in (sizes or ())]
    arrays = _load(path, likely[:1], sizes) if likely else {}
    if not (wanted in arrays if wanted else likely and likely[0] in arrays):
        arrays = _load(path, None if sizes is None else list(sizes), sizes)
    chosen = choose(path, list(arrays), wanted, role)
    return InMemory(f"{path}:{chosen}", arrays[chosen])


def _sizes(path: Path) -> dict[str, int] | None:
    """The least entries of each variable that may hold numbers. SciPy cannot list a file that has objects."""
    from scipy.io import whosmat

    with contextlib.suppress(TypeError):
        return {
            name: sum(shape) if kind in ("sparse", "logical") else math.prod(shape)
            for name, shape, kind in whosmat(path)
            if kind in (*MATLAB_NUMBERS, "sparse", "struct")
        }
    return None


def _load(path: Path, names: list[str] | None, sizes: dict[str, int] | None) -> dict[str, Any]:
    from scipy.io import loadmat

    if names and sizes:
        memory.require(8 * sum(sizes[name] for name in names), f"{path}:{', '.join(names)}")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # every object has the name None, which SciPy takes for a duplicate
        variables = loadmat(path, variable_names=names) if names != [] else {}
    return {
        name: array
        for root, value in variables.items()
        if not root.startswith("__")
        for name, array in _numbers_in(root, value)
    }


def _numbers_in(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """Handles and objects come as subclasses of ndarray, and are passed over."""
    plain = type(value) is np.ndarray
    if is_sparse(value) or (plain and value.dtype.kind in "biufc" and value.size):
        yield name, value
    elif plain and value.dtype.names:
        for i, member in enumerate(value.ravel(order="F"), 1):
            for field in value.dtype.names:
                yield from _numbers_in(f"{name}.{field}" if value.size == 1 else f"{name}({i}).{field}", member[field])
