"""No file is lost, and what cannot be written is found before the solve."""

import os
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
from astropy.io import fits

from mpibreg.formats.coordinates import Coordinates
from mpibreg.formats.files import open_array
from mpibreg.formats.results import write_result

COUNTS = np.random.default_rng(0).poisson(50, (8, 12, 12)).astype("u2")
DEBLUR = ("deblur", "in.npy", "gaussian:2", "--smooth", 0.1)


@pytest.fixture(autouse=True)
def image(in_a_scratch_folder):
    np.save("in.npy", COUNTS[0])


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def series():
    Path("raw").mkdir()
    for number, view in enumerate(COUNTS):
        tifffile.imwrite(f"raw/{number}.tif", view)


def linked():
    layout = h5py.VirtualLayout(COUNTS.shape, "u2")
    layout[:] = h5py.VirtualSource("frames.h5", "data", COUNTS.shape)
    with h5py.File("frames.h5", "w") as frames, h5py.File("virtual.h5", "w") as virtual, h5py.File("s.h5", "w") as scan:
        frames["data"], scan["exchange/data"] = COUNTS, h5py.ExternalLink("virtual.h5", "data")
        virtual.create_virtual_dataset("data", layout)


def zarr():
    write_result(Path("in.zarr"), COUNTS[0], Coordinates("YX"))


@pytest.mark.parametrize(
    ("write", "words"),
    [
        (series, "reconstruct raw --angles 0:180 -o raw/3.tif"),
        (series, "reconstruct raw/*.tif --angles 0:180 -o x.npy --log raw/../raw/3.tif"),
        (series, "reconstruct in.npy --angles 0:180 --flat 9 --mask nan -o in.npy"),
        (linked, "reconstruct s.h5 -o virtual.h5"),
        (linked, "reconstruct s.h5 -o frames.h5"),
        (linked, "deblur virtual.h5:data gaussian:2 --axes TYX -o frames.h5"),
        (linked, "solve --data virtual.h5 --psf gaussian:2 --axes TYX -o frames.h5"),
        (lambda: os.symlink("in.npy", "link.npy"), "deblur in.npy gaussian:2 -o link.npy"),
        (zarr, "deblur in.zarr gaussian:2 -o in.zarr"),
        (zarr, "deblur in.zarr gaussian:2 -o in.zarr/0/x.npy"),
        (lambda: (zarr(), shutil.copy("in.npy", "in.zarr")), "deblur in.zarr/in.npy gaussian:2 -o in.zarr"),
    ],
)
def test_nothing_that_is_read_can_be_written(cli, write, words):
    write()
    before = contents()
    code, _, errors = cli(*words.split(), "--overwrite")
    assert (code, "also an input" in errors, contents() == before) == (2, True, True), errors


def test_export_spares_the_runs_own_data(cli):
    assert cli(*DEBLUR, "-o", "x.npy")[0] == 0
    assert "also an input" in cli("export", "x.log.h5", "-o", "in.npy", "--overwrite")[2]


def test_a_resume_replaces_only_its_own_result(cli):
    def refused():
        np.save("x.npy", np.ones((12, 12)))
        code, _, errors = cli(*DEBLUR, "-o", "x.npy", "--resume")
        return (code, "did not write it" in errors, np.load("x.npy").sum()) == (2, True, 144)

    assert refused() and not Path("x.log.h5").exists()
    assert cli(*DEBLUR, "-o", "x.npy", "--overwrite", "--tol", 0.5)[0] == 0
    first = np.load("x.npy")
    assert cli(*DEBLUR, "-o", "x.npy", "--resume", "--tol", 1e-5)[0] == 0 and (np.load("x.npy") != first).any()
    assert refused()
    assert "nothing to do" in cli(*DEBLUR, "-o", "x.npy", "--resume", "--overwrite")[1]


def segmented():
    with h5py.File("x.h5", "r+") as file:
        file["cells"] = [1]


ADDITIONS = {
    "x.h5": segmented,
    "x.zarr": lambda: Path("x.zarr/labels").write_text("cells"),
    "x.tif": lambda: tifffile.imwrite(
        "x.tif", tifffile.imread("x.tif"), imagej=True, resolution=(2, 2), metadata={"unit": "um"}
    ),
    "x.fits": lambda: fits.setval("x.fits", "OBJECT", value="M31"),
    "x.mat": lambda: scipy.io.savemat("x.mat", {"x": scipy.io.loadmat("x.mat")["x"], "cells": 1}),
}


@pytest.mark.parametrize("name", ADDITIONS)
def test_a_resume_spares_what_was_added_to_its_result(cli, name):
    def result():
        return {path: content for path, content in contents().items() if path.parts[0] == name}

    words = (*DEBLUR, "-o", name, "--resume", "--tol", 1e-9, "--max-iterations")
    assert cli(*words, 2)[0] == 0 and "Wrote" in cli(*words, 4)[1]
    ADDITIONS[name]()
    before = result()
    assert "is left as it is" in cli(*words, 4)[1] and result() == before
    code, _, errors = cli(*words, 6)
    assert (code, "has gained" in errors, result() == before) == (2, True, True), errors
    assert "Wrote" in cli(*words, 6, "--overwrite")[1] and result() != before


def test_a_resume_that_was_itself_cut_off_still_owns_the_result(cli, monkeypatch):
    assert cli(*DEBLUR, "-o", "x.npy", "--tol", 0.5)[0] == 0
    with monkeypatch.context() as patch:
        patch.setattr("mpibreg.cli.destination.Destination.write", lambda *_: None)
        assert cli(*DEBLUR, "-o", "x.npy", "--resume", "--tol", 1e-5)[0] == 0
    assert cli(*DEBLUR, "-o", "x.npy", "--resume", "--tol", 1e-5)[0] == 0
    assert np.array_equal(np.load("x.npy").ravel(), open_array("x.log.h5:solution", "x0").whole())


@pytest.mark.parametrize(
    ("output", "cause"),
    [
        ("folder", "is a folder"),
        ("folder.zarr", "is a folder"),
        ("in.npy/x.tif", "cannot be written"),
        ("full/x.tif", "of disk space"),
        pytest.param("locked/x.tif", "Permission denied", marks=pytest.mark.skipif(not os.getuid(), reason="as root")),
    ],
)
def test_where_the_result_goes_is_checked_before_the_solve(cli, monkeypatch, output, cause):
    Path("folder").mkdir(), Path("folder.zarr").mkdir(), Path("locked").mkdir(0o500)
    usage = shutil.disk_usage
    monkeypatch.setattr(
        shutil, "disk_usage", lambda at: usage(at)._replace(free=500) if at.name == "full" else usage(at)
    )
    code, _, errors = cli(*DEBLUR, "-o", output, "--log", "run.h5", "--overwrite")
    assert (code, cause in errors, Path("run.h5").exists()) == (2, True, False), errors


def test_a_hyperstack_keeps_its_metadata(cli):
    tables = [np.outer(colour, np.arange(256)).astype("u1") for colour in ((1, 0, 1), (0, 1, 0))]
    said = {
        "axes": "TCYX",
        "unit": "um",
        "finterval": 30,
        "tunit": "ms",
        "Labels": ["actin", "GFP"] * 2,
        "LUTs": tables,
    }
    tifffile.imwrite("a.tif", COUNTS[:4].reshape(2, 2, 12, 12), imagej=True, resolution=(4, 4), metadata=said)
    assert cli("deblur", "a.tif", "gaussian:2", "--smooth", 0.1, "-o", "b.ome.tif")[0] == 0
    with tifffile.TiffFile("b.ome.tif") as file:
        pixels = tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]["Pixels"]
    assert (pixels["PhysicalSizeX"], pixels["TimeIncrement"]) == pytest.approx((0.25, 0.03))
    assert [(each["Name"], each["Color"] % 2**32) for each in pixels["Channel"]] == [
        ("actin", 0xFF00FFFF),
        ("GFP", 0x00FF00FF),
    ]
