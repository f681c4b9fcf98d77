"""Write a problem file, a batch of rows at a time."""

import json
from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import IO, Any

import h5py
import numpy as np

from mpibreg.arrays import Array, batches
from mpibreg.deconvolution.picture import Picture
from mpibreg.formats.containers import COORDINATES
from mpibreg.problems.problem import FIRST_OPTIONS, FORMAT, FORMAT_VERSION, STORED_OPTIONS
from mpibreg.problems.sources import MatrixSource


def write_problem(
    stream: IO[bytes], source: MatrixSource | Picture, options: Mapping[str, Any], **arrays: Array | None
) -> None:
    """A file that needs nothing newer has format 1, which older releases read too."""
    with h5py.File(stream, "w") as file:
        file.attrs.update({name: options[name] for name in STORED_OPTIONS if options.get(name) is not None})
        if isinstance(source, Picture):
            _write_picture(file, source)
        else:
            file["b"] = source.b
            _write_matrix(file, source)
            arrays |= {"background": source.background if source.background.any() else None, "mask": source.masked}
            arrays["weights"] = source.weights
        file.update({name: array for name, array in arrays.items() if array is not None})
        newer = set(file.attrs) - set(FIRST_OPTIONS) or {"mask", "support", "weights"} & set(file)
        file.attrs.update(format=FORMAT, format_version=FORMAT_VERSION if newer else 1)


def _write_picture(file: h5py.File, picture: Picture) -> None:
    """The image's own values, and the PSF as it is used. A file with no `border` has zeros outside the image."""
    data, kernels, others = picture.data, picture.kernels, picture.measurements
    file["psf"] = kernels[0] if len(kernels) == 1 else kernels
    stored = file.create_dataset("b", data.shape, float)
    for piece in picture.pieces:
        counts, measurements = picture.measured(piece.kept, picture.notes)
        measurements.read(counts, picture.loss, picture.notes)
        stored[piece.kept] = data.region(piece.kept)
    file.update(
        {
            name: open_(data.entries).whole()
            for name, open_ in (("background", others.background), ("mask", others.mask), ("weights", others.weights))
            if callable(open_)
        }
    )
    for name in ("pedestal", "border", "axes"):
        file.attrs.pop(name, None)
    if len(picture.pieces) == 1:
        file.attrs.setdefault("shape", picture.shape)
    if picture.is_open or len(picture.pieces) > 1 or picture.grid(picture.pieces[0]).axis_weights:
        file.attrs["border"] = "open" if picture.is_open else "zero"
        stored.attrs[COORDINATES] = json.dumps(asdict(replace(data.coordinates, axes=picture.axes)))
        if len(kernels) > 1:
            file["psf"].attrs[COORDINATES] = json.dumps({"axes": "C" + "ZYX"[-kernels[0].ndim :]})


def _batch(source: MatrixSource, rows: slice) -> Any:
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
