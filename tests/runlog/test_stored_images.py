"""Unfinished logs of images and scans, as each version wrote them, end where that version's whole run did."""

import shutil

import numpy as np
import pytest

from helpers import ROOT, read_log

STORED = ROOT / "tests" / "stored"


def test_a_stack_of_version_0_2(cli):
    shutil.copy(STORED / "stack-run-v1.h5", "x.log.h5")
    first = read_log("x.log.h5")["image"][0]
    assert cli("deblur", STORED / "stack.npy", "gaussian:2.6", "--axes", "TYX", "--resume", "-o", "x.npy")[0] == 0
    assert np.array_equal(np.load("x.npy")[0], first)
    assert np.load("x.npy").std(axis=(1, 2)) == pytest.approx([91.4826, 84.7570, 88.8523], rel=1e-3)
