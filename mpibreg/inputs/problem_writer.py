"""Write a problem file, a slab of rows at a time."""

from collections.abc import Mapping
from typing import IO, Any

import h5py
import numpy as np

from mpibreg.arrays import Array, slabs
from mpibreg.inputs.problem import FORMAT, FORMAT_VERSION, STORED_OPTIONS
from mpibreg.inputs.sources import BlurSource, MatrixSource, Source


def write_problem(stream: IO[bytes], source: Source, options: Mapping[str, Any], truth: Array | None = None) -> None:
    with h5py.File(stream, "w") as file:
        file.attrs.update(format=FORMAT, format_version=FORMAT_VERSION)
        file.attrs.update({name: options[name] for name in STORED_OPTIONS if options.get(name) is not None})
        if isinstance(source, BlurSource):
            file["psf"], file["b"] = source.psf, source.b.reshape(source.image)
            file.attrs["shape"] = source.image
        elif isinstance(source, MatrixSource):
            file["b"] = source.b
            _write_matrix(file, source)
        if source.background.any():
            file["background"] = source.background
        if truth is not None:
            file["truth"] = truth


def _write_matrix(file: h5py.File, source: MatrixSource) -> None:
    stored, source.keep = source.stored, True
    assert stored is not None
    (m, n), dtype = stored.shape, stored.precision(source.storage)
    parts = ((rows, source.matrix(np.arange(rows.start, rows.stop), 1)) for rows in slabs(m, stored.entries // m // 8))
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
