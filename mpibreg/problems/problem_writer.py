"""Write a problem file, a batch of rows at a time."""

from collections.abc import Callable
from typing import IO, Any

import h5py
import numpy as np

from mpibreg.arrays import Array, batches
from mpibreg.option import Given
from mpibreg.problems.problem import FIRST_OPTIONS, FORMAT, FORMAT_VERSION
from mpibreg.problems.sources import MatrixSource


def write_problem(
    stream: IO[bytes], write_rows: Callable[[h5py.File], None], options: Given, **arrays: Array | None
) -> None:
    """A file that needs nothing newer has format 1, which older releases read too."""
    with h5py.File(stream, "w") as file:
        file.attrs.update(options)
        write_rows(file)
        file.update({name: array for name, array in arrays.items() if array is not None})
        newer = set(file.attrs) - set(FIRST_OPTIONS) or {"mask", "support", "weights"} & set(file)
        file.attrs.update(format=FORMAT, format_version=FORMAT_VERSION if newer else 1)


def _batch(source: MatrixSource, rows: slice) -> Any:
    """Masked rows are copied as they are, NaN and all."""
    numbers = np.arange(rows.start, rows.stop)
    if source.masked is None or not source.masked[rows].any():
        return source.matrix(numbers, 1)
    assert source.stored
    source.take(numbers, 1)  # checks the others
    return source.stored.take(numbers, source.stored.precision(source.storage))


def write_matrix(source: MatrixSource, file: h5py.File) -> None:
    background = source.background if source.background.any() else None
    vectors = {"b": source.b, "background": background, "mask": source.masked, "weights": source.weights}
    file.update({name: vector for name, vector in vectors.items() if vector is not None})
    stored, source.keep = source.stored, True
    assert stored is not None
    (m, n), dtype = stored.shape, stored.precision(source.storage)
    parts = ((rows, _batch(source, rows)) for rows in batches(m, stored.entries // m // 8))
    if not stored.sparse:
        dense = file.create_dataset("A", (m, n), dtype)
        for rows, part in parts:
            dense[rows] = part
        return
    group = file.create_group("A")
    group.attrs["shape"] = (m, n)
    data = group.create_dataset("data", (stored.entries,), dtype)
    indices = group.create_dataset("indices", (stored.entries,), np.int32 if n < 2**31 else np.int64)
    indptr = np.zeros(m + 1, np.int64)
    for rows, part in parts:
        start = indptr[rows.start]
        data[start : start + part.nnz], indices[start : start + part.nnz] = part.data, part.indices
        indptr[rows.start : rows.stop + 1] = start + part.indptr
    group["indptr"] = indptr
