"""A change to any one value of any input is a different problem."""

import os

import h5py
import numpy as np
import pytest
import tifffile

from mpibreg.tomography.ellipsoids import exposed, line_integrals, specimen

RANDOM = np.random.default_rng(0)


def check(cli, words, inputs, place, others=()):
    """Every input is a file with its flag's name."""
    for name, values in inputs.items():
        np.save(f"{name}.npy", values)
    words = (*words, *(word for name in list(inputs)[1:] for word in (f"--{name}", f"{name}.npy")), "--resume")
    code, _, errors = cli(*words)
    assert code == 0, errors
    for name, values in inputs.items():
        changed, at = values.copy(), place[-values.ndim :]
        changed[at] = not changed[at] if values.dtype == bool else changed[at] + 1
        np.save(f"{name}.npy", changed)
        code, _, errors = cli(*words)
        assert (code, "another -o" in errors) == (2, True), (name, errors)
        np.save(f"{name}.npy", values)
    for flags in others:
        code, _, errors = cli(*words, *flags.split())
        assert (code, "another -o" in errors) == (2, True), (flags, errors)
    assert "nothing to do" in cli(*words)[1]


def beside(shape, of_x):
    inputs = {"background": RANDOM.random(shape) / 100, "weights": 1 + RANDOM.random(shape)}
    return inputs | {"mask": np.zeros(shape, bool), "support": np.ones(of_x, bool)}


def test_a_matrix(cli):
    inputs = {"data": RANDOM.random(9), "matrix": RANDOM.random((9, 6))} | beside(9, 6)
    check(cli, ("--data", "data.npy", "--loss", "least-squares", "-o", "run.h5"), inputs, (4, 3))


@pytest.mark.parametrize("frames", [1, 3])
def test_an_image_and_a_stack(cli, frames):
    shape = (frames, 12, 12)
    inputs = {"data": RANDOM.poisson(50, shape), "psf": np.outer([1, 2, 4, 2, 1], [1, 2, 4, 2, 1])}
    words = ("deblur", "data.npy", "--axes", "TYX", "--loss", "least-squares", "--smooth", 1, "-o", "x.npy")
    check(cli, words, inputs | beside(shape, shape), (frames // 2, 3, 2), ("--background 50", "--gain 2", "--tile 8"))


def test_an_image_whose_pixels_have_another_size(cli):
    counts, words = RANDOM.poisson(50, (12, 12)).astype("u2"), ("deblur", "a.tif", "gaussian:2x2", "--smooth", 1)
    for resolution, code in (((1, 1), 0), ((1, 3), 2)):
        tifffile.imwrite("a.tif", counts, imagej=True, resolution=resolution, metadata={"unit": "um"})
        assert cli(*words, "-o", "x.npy", "--resume")[0] == code


def test_a_scan(cli):
    angles = np.arange(0, 180, 10.0)
    views, flats, darks = exposed(line_integrals(specimen(16, 8), np.radians(angles), 8, 16, 7.5), 5000).values()
    inputs = {"data": views, "flat": flats, "dark": darks, "angles": angles} | beside(views.shape, (8, 16, 16))
    words = ("reconstruct", "data.npy", "--center", 7.5, "--smooth", 1e4, "-o", "x.npy")
    check(cli, words, inputs, (2, 2, 9), ("--slices 1:8", "--keep-rings", "--flat 5000"))


def test_a_refusal_names_the_users_own_flags(cli):
    np.save("a.npy", np.exp(-line_integrals(specimen(16, 8), np.radians(np.arange(0, 180, 10.0)), 8, 16, 7.5)))
    words = ("reconstruct", "a.npy", "--flat", 1, "--angles", "0:180", "--smooth", 1, "--max-iterations", 2)
    words += ("--center", 7.5, "-o", "x.npy", "--resume")
    assert cli(*words)[0] == 0
    for flags, cause in (
        ("--slices 0:2", "without --slices, so it cannot be resumed with --slices 0:2."),
        ("--quick", "without --quick, so it cannot be resumed with --quick."),
        ("--angles 0:181", "it was run with --angles 0:180, and not with --angles 0:181."),
        ("--dark 0.01", "it was run without --dark, and not with --dark 0.01."),
    ):
        assert cause in cli(*words, *flags.split())[2]


def test_a_log_with_no_digest_is_checked_by_what_it_does_hold(cli):
    np.save("a.npy", RANDOM.poisson(50, (2, 12, 12)))
    np.save("mask.npy", np.eye(12)), np.save("other.npy", np.eye(12)[::-1])
    words = ("deblur", "a.npy", "gaussian:2", "--axes", "TYX", "--smooth", 1, "-o", "x.npy", "--resume")
    assert cli(*words, "--mask", "mask.npy")[0] == 0
    with h5py.File("x.log.h5", "r+") as log:
        log.attrs.pop("digest")
    for flags in ("", "--mask other.npy", "--mask mask.npy --background 50"):
        assert "was run with another" in cli(*words, *flags.split())[2]
    assert "newer" not in cli(*words, "--mask", "mask.npy")[2]
    os.utime("mask.npy", (2**32, 2**32))
    code, _, errors = cli(*words, "--mask", "mask.npy")
    assert (code, "mask.npy is newer" in errors) == (0, True)
