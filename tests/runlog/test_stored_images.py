"""Unfinished logs of images and scans, as each version wrote them, end where that version's whole run did."""

import shutil

import numpy as np
import pytest

from helpers import ROOT, logged, read_log

STORED = ROOT / "tests" / "stored"


@pytest.mark.parametrize(
    ("name", "spreads"),
    [("stack-run-v1.h5", [91.4826, 84.7570, 88.8523]), ("hessian-run-v1.h5", [91.3231, 85.0532, 89.6536])],
    ids=["0.2", "0.3"],
)
def test_a_stack(cli, name, spreads):
    shutil.copy(STORED / name, "x.log.h5")
    first = read_log("x.log.h5")["image"][0]
    assert cli("deblur", STORED / "stack.npy", "gaussian:2.6", "--axes", "TYX", "--resume", "-o", "x.npy")[0] == 0
    assert np.array_equal(np.load("x.npy")[0], first)
    assert np.load("x.npy").std(axis=(1, 2)) == pytest.approx(spreads, rel=3e-3)


def test_a_cone_beam(cli):
    shutil.copy(STORED / "cone-run-v1.h5", "x.log.h5")
    geometry = ("--angles", "0:360", "--source-axis", 5.6456, "--source-detector", 11.2912, "--pixel-size", 0.2)
    assert cli("reconstruct", STORED / "cone.npy", "--flat", 5000, *geometry, "--resume", "-o", "x.npy")[0] == 0
    assert logged("objective", "x.log.h5") == pytest.approx(110_514.5, rel=1e-2)
