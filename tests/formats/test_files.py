import bz2
import gzip
import lzma
import os
import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import io, sparse

from mpibreg import InputError
from mpibreg.formats.files import open_array
from mpibreg.problems.checksum import MODULUS, checksum
from mpibreg.problems.partition import Partition
from mpibreg.problems.problem import Problem

A = np.array([[1.0, 0, 2], [0, 0, 0], [3, 4, 0], [0, 5, 6], [7, 0, 0]])


def hdf5(path, **arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)


def hdf5_csr(path, matrix=None, **changes):
    matrix = sparse.csr_array(A if matrix is None else matrix)
    hdf5(path, **{f"A/{name}": changes.get(name, getattr(matrix, name)) for name in ("data", "indices", "indptr")})
    with h5py.File(path, "r+") as file:
        file["A"].attrs["shape"] = matrix.shape


def matlab_73(path, dense):
    """As MATLAB lays it out: a user block, dense arrays transposed, sparse ones by columns."""
    with h5py.File(path, "w", userblock_size=512) as file:
        if dense:
            file["M"] = A.T
        else:
            by_columns = sparse.csc_array(A)
            file["M/data"], file["M/ir"] = by_columns.data, by_columns.indices.astype("u8")
            file["M/jc"] = by_columns.indptr.astype("u8")
            file["M"].attrs["MATLAB_sparse"] = np.uint64(len(A))
        file["M"].attrs["MATLAB_class"] = np.bytes_("double")
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def packed_market(path):
    with gzip.open(path, "wb") as file:
        io.mmwrite(file, sparse.coo_array(A))


def tiff(path):
    import tifffile

    tifffile.imwrite(path, A.astype("u2"), byteorder=">", photometric="minisblack")


def fits(path):
    from astropy.io import fits

    fits.HDUList([fits.PrimaryHDU(), fits.ImageHDU(A.astype("u2"))]).writeto(path)


WRITERS = {
    "plain.npy": lambda path: np.save(path, A),
    "fortran.npy": lambda path: np.save(path, np.asfortranarray(A)),
    "big-endian.npy": lambda path: np.save(path, A.astype(">i2")),
    "half.npy": lambda path: np.save(path, A.astype("f2")),
    "dense.npz": lambda path: np.savez_compressed(path, A=A, b=np.ones(5)),
    "csr.npz": lambda path: sparse.save_npz(path, sparse.csr_array(A)),
    "coo.npz": lambda path: sparse.save_npz(path, sparse.coo_matrix(A.astype(int))),
    "nested.h5": lambda path: hdf5(path, **{"scan/system": A.astype(">f4")}),
    "csr.h5": hdf5_csr,
    "dense.mtx": lambda path: io.mmwrite(path, A),
    "sparse.mtx.gz": packed_market,
    "dense.mat": lambda path: io.savemat(path, {"M": A, "note": "text"}),
    "sparse.mat": lambda path: io.savemat(path, {"M": sparse.csc_array(A)}, do_compression=True),
    "dense73.mat": lambda path: matlab_73(path, True),
    "sparse73.mat": lambda path: matlab_73(path, False),
    "table.csv.gz": lambda path: np.savetxt(path, A, delimiter=","),
    "image.tif": tiff,
    "image.fits": fits,
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_rows(name):
    WRITERS[name](name)
    stored = open_array(name, "matrix")
    rows = stored.take(np.array([0, 1, 3]), np.float64)
    assert (rows.toarray() if stored.sparse else rows).tolist() == A[[0, 1, 3]].tolist()
    assert stored.whole().tolist() == A.tolist()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", [name for name in WRITERS if "dense.mtx" not in name])
def test_a_file_cut_short_is_named(name):
    WRITERS[name](name)
    os.truncate(name, os.path.getsize(name) * 2 // 3 if name != "image.fits" else 5770)
    np.save("b.npy", np.ones(5))
    with pytest.raises(InputError, match=name):
        Problem(matrix=name, data="b.npy").open(None, None).load(1, (1.0,), 1)


@pytest.mark.parametrize("encoding", ["ascii", "utf-8-sig", "utf-16"])
def test_matrix_market_with_fortran_exponents(encoding):
    Path("A.mtx").write_text(
        "%%MatrixMarket matrix coordinate real general\r\n2 2 2\r\n1 1 1.5D+02\r\n2 2 2,5\r\n", encoding
    )
    assert open_array("A.mtx", "matrix").whole().tolist() == [[150, 0], [0, 2.5]]


def test_picking_from_a_container():
    hdf5("scan.h5", first=A, **{"deep/second": 2 * A})
    assert open_array("scan.h5:/deep/second", "matrix").whole().tolist() == (2 * A).tolist()
    for spec in ("scan.h5", "scan.h5:/third"):
        with pytest.raises(InputError, match="deep/second, first"):
            open_array(spec, "matrix")


class Trap:
    def __reduce__(self):
        return os.mkdir, ("unpickled",)


def test_nothing_is_unpickled():
    np.save("A.npy", np.array([Trap()]))
    np.savez("A.npz", A=np.array([Trap()]))
    for name in ("A.npy", "A.npz"):
        with pytest.raises(InputError, match="pickled"):
            open_array(name, "matrix")
    assert not Path("unpickled").exists()


def test_headers_that_claim_more_than_memory_holds():
    with open("A.npy", "wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": (10**7, 10**7)})
    Path("A.mtx").write_text("%%MatrixMarket matrix array real general\n10000000 10000000\n1\n")
    with h5py.File("A.h5", "w") as file:
        file.create_dataset("A", (10**7, 10**7), "f8", chunks=(100, 100))
    for name in ("A.npy", "A.mtx", "A.h5"):
        with pytest.raises(InputError, match="needs 800 TB of memory"):
            open_array(name, "matrix").whole()


@pytest.mark.parametrize("changes", [{"indices": [0, 2, 0, 1, 1, 3, 0]}, {"indptr": [0, 5, 2, 4, 6, 7]}])
def test_a_damaged_sparse_matrix(changes):
    hdf5_csr("A.h5", **changes)
    with pytest.raises(InputError, match="damaged sparse matrix"):
        open_array("A.h5", "matrix").whole()


@pytest.mark.parametrize("name", ["A.npy", "dense.h5", "csr.h5"])
def test_a_worker_reads_only_its_rows(name):
    big = np.ones((4000, 1000))
    {"A.npy": np.save, "dense.h5": lambda path, big: hdf5(path, A=big), "csr.h5": hdf5_csr}[name](name, big)
    np.save("b.npy", np.ones(4000))
    tracemalloc.start()
    rows = Problem(matrix=name, data="b.npy").open(None, None).load(3, (1.0,) * 20, 1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert rows.matrix.shape == (200, 1000)
    assert peak < big.nbytes / 8


@given(rows=st.integers(1, 50000), shares=st.lists(st.sampled_from([0.0, 0.3, 1.0, 4.0]), max_size=6))
def test_a_partition_gives_each_row_to_one_worker_in_proportion(rows, shares):
    partition, shares = Partition(rows), (*shares, 1.0)
    owners = partition.owners(shares)
    assert owners.size == rows
    for worker, share in enumerate(shares, 1):
        assert (partition.rows_of(worker, shares) == np.flatnonzero(owners == worker)).all()
        assert (owners == worker).sum() == pytest.approx(rows * share / sum(shares), abs=1 + rows / 1000)


def test_the_checksum_ignores_storage_and_partition_but_not_content():
    b, r = np.arange(5.0), np.zeros(5)
    whole = checksum(A, b, r)
    assert (checksum(sparse.csr_array(A[:2]), b[:2], r[:2]) + checksum(A[2:], b[2:], r[2:])) % MODULUS == whole
    others = [(A[:, ::-1], b, r), (A, b[::-1], r), (A, b, r + 1), (2 * A, b, r), (np.nextafter(A, 0), b, r)]
    assert len({whole, *(checksum(*other) for other in others)}) == 6


@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress, lzma.compress])
@pytest.mark.parametrize("banner", ["%%MatrixMarket", "%MatrixMarket", "%%matrixmarket"])
def test_matrix_market_however_it_begins_and_is_packed(pack, banner):
    Path("A.mtx.z").write_bytes(pack(f"{banner} matrix coordinate real general\n2 2 2\n1 1 3\n2 2 4\n".encode()))
    assert open_array("A.mtx.z", "matrix").whole().tolist() == [[3, 0], [0, 4]]


@pytest.mark.parametrize(
    "options", [{"compression": "lzw"}, {"compression": "zlib", "predictor": 3}, {"compression": "zstd"}]
)
def test_compressed_tiff(options):
    import tifffile

    tifffile.imwrite("A.tif", A.astype("f4"), photometric="minisblack", **options)
    assert open_array("A.tif", "matrix").whole().tolist() == A.tolist()


@pytest.mark.parametrize(
    ("name", "dtype", "mode"),
    [
        ("a.png", "u1", None),
        ("a.png", "u2", None),
        ("a.png", "u1", "RGBA"),
        ("a.png", "u1", "P"),
        ("a.jpg", "u1", None),
    ],
)
def test_png_and_jpeg(name, dtype, mode):
    from PIL import Image

    image = (np.add.outer(np.arange(16), np.arange(24)) * (1500 if dtype == "u2" else 5)).astype(dtype)
    picture = Image.fromarray(image)
    (picture.convert(mode) if mode else picture).save(name, quality=95)
    stored, lossy = open_array(name, "data"), name.endswith("jpg")
    assert stored.whole() == pytest.approx(image, abs=3 * lossy)
    assert ["lossy" in note for note in stored.notes] == [True] * lossy


def test_a_part_of_a_stack_is_picked_or_refused():
    import tifffile

    tifffile.imwrite("s.tif", np.stack([A, 2 * A]).astype("u2"), imagej=True, metadata={"axes": "CYX"})
    np.save("A.npy", A)
    assert open_array("s.tif:1", "data").whole().tolist() == (2 * A).tolist()
    for spec in ("s.tif:2", "s.tif:green", "A.npy:1"):
        with pytest.raises(InputError, match="no part"):
            open_array(spec, "data")


def test_a_matlab_struct_beside_text_and_an_object():
    from scipy.io.matlab import MatlabObject

    thing = MatlabObject(np.array([[(np.ones(3),)]], [("inner", object)]), "thing")
    io.savemat("p.mat", {"note": "text", "thing": thing, "p": {"A": sparse.csc_array(A), "name": "scan"}})
    for spec in ("p.mat:p.A", "p.mat"):
        assert open_array(spec, "matrix").whole().tolist() == A.tolist()
    with pytest.raises(InputError, match=r"It holds p\.A\.$"):
        open_array("p.mat:thing", "matrix")


def test_matlab_73_with_a_struct_and_a_string():
    hdf5("p.mat", **{"p/A": A.T, "label": np.ones((1, 6), "u4")})
    with h5py.File("p.mat", "r+") as file:
        for name, kind in {"p": "struct", "p/A": "double", "label": "string"}.items():
            file[name].attrs["MATLAB_class"] = np.bytes_(kind)
    for spec in ("p.mat:p.A", "p.mat"):
        assert open_array(spec, "matrix").whole().tolist() == A.tolist()
