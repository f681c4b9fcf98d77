"""Write a problem file, a slab of rows at a time."""

from collections.abc import Mapping
from typing import IO, Any

import h5py
import numpy as np

from mpibreg.arrays import Array, slabs
from mpibreg.inputs.problem import FIRST_OPTIONS, FORMAT, FORMAT_VERSION, STORED_OPTIONS
from mpibreg.inputs.sources import BlurSource, MatrixSource, Source


def write_problem(stream: IO[bytes], source: Source, options: Mapping[str, Any], **arrays: Array | None) -> None:
    """A file that needs nothing newer has format 1, which older releases read too."""
    with h5py.File(stream, "w") as file:
        file.attrs.update({name: options[name] for name in STORED_OPTIONS if options.get(name) is not None})
        if isinstance(source, BlurSource):
            file["psf"], file["b"] = source.psf, source.b.reshape(source.image)
            file.attrs["shape"] = source.image
        elif isinstance(source, MatrixSource):
            file["b"] = source.b
            _write_matrix(file, source)
        if source.background.any():
            file["background"] = source.background
        file.update({name: array for name, array in (arrays | {"mask": source.masked}).items() if array is not None})
        newer = set(file.attrs) - set(FIRST_OPTIONS) or {"mask", "support"} & set(file)
        file.attrs.update(format=FORMAT, format_version=FORMAT_VERSION if newer else 1)


def _slab(source: MatrixSource, rows: slice) -> Any:
    """Masked rows are copied as they are, NaN and all."""
    numbers = np.arange(rows.start, rows.stop)
    if source.masked is None or not source.masked[rows].any():
        return source.matrix(numbers, 1)
    assert source.stored
    source.take(numbers, 1)  # checks the others
    return source.stored.take(numbers, source.stored.precision(source.storage))


def _write_matrix(file: h5py.File, source: MatrixSource) -> None:
    stored, source.keep = source.stored, True
    assert stored is not None
    (m, n), dtype = stored.shape, stored.precision(source.storage)
    parts = ((rows, _slab(source, rows)) for rows in slabs(m, stored.entries // m // 8))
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
