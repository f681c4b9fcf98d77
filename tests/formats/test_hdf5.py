"""Datasets that lie in other files, need plugins, or are still being written."""

import os
import resource
import subprocess
import sys
from pathlib import Path

import h5py
import hdf5plugin
import numpy as np
import pytest

from mpibreg import InputError
from mpibreg.formats.files import open_array

FRAMES = np.random.default_rng(0).integers(1, 4000, (6, 8, 10)).astype("u2")


def plain(name, values=FRAMES, key="data", **options):
    Path(name).parent.mkdir(exist_ok=True, parents=True)
    with h5py.File(name, "w") as file:
        file.create_dataset(key, data=values, **options)


def virtual(name, sources, shape=FRAMES.shape):
    """`sources` has a file for each equal part of the frames."""
    layout, step = h5py.VirtualLayout(shape, "u2"), shape[0] // len(sources)
    for at, source in enumerate(sources):
        layout[at * step : (at + 1) * step] = h5py.VirtualSource(source, "data", (step, *shape[1:]))
    with h5py.File(name, "w") as file:
        file.create_virtual_dataset("data", layout)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda: os.remove("b.h5"), "b.h5, which is missing"),
        (lambda: os.truncate("b.h5", 900), "b.h5, which cannot be read"),
        (lambda: plain("b.h5", key="other"), "b.h5, which has no dataset data"),
        (lambda: plain("b.h5", FRAMES[:2]), "b.h5 is cut short"),
        (lambda: plain("b.h5", None, shape=(3, 8, 10), dtype="u2", chunks=(1, 8, 10)), "3 of 6 frames that were never"),
        (lambda: virtual("b.h5", ["b.h5"], (3, 8, 10)), "leads back to itself"),
    ],
)
def test_a_source_one_level_down(spoil, cause):
    plain("a.h5", FRAMES[:3]), plain("b.h5", FRAMES[3:])
    virtual("middle.h5", ["a.h5", "b.h5"]), virtual("top.h5", ["middle.h5"])
    assert np.array_equal(open_array("top.h5", "data").whole(), FRAMES)
    spoil()
    with pytest.raises(InputError, match=cause):
        open_array("top.h5", "data")


def test_interleaved_frames_and_modules_read_as_hdf5_reads_them():
    plain("a.h5"), plain("b.h5", FRAMES[0]), plain("c.h5", FRAMES.ravel())
    layout, a = h5py.VirtualLayout((6, 20, 10), "u2"), h5py.VirtualSource("a.h5", "data", FRAMES.shape)
    layout[0::2, :8], layout[1::2, :8] = a[:3], a[3:]
    layout[:5, 12:, ::2] = a[1:, :, 5:]
    layout[5, 12:] = h5py.VirtualSource("b.h5", "data", (8, 10))
    layout[:, 9:11] = h5py.VirtualSource("c.h5", "data", (480,))[100:220]
    with h5py.File("v.h5", "w") as file:
        expected = file.create_virtual_dataset("data", layout, fillvalue=7)[...]
    stored, box = open_array("v.h5", "data"), (slice(1, 6), slice(5, 15), slice(3, 8))
    assert np.array_equal(stored.whole(), expected) and np.array_equal(stored.region(box), expected[box])


def test_sources_that_are_numbered_without_end():
    for number in range(3):
        plain(f"part{number}.h5", FRAMES[2 * number :][:2])
    settings, space = (
        h5py.h5p.create(h5py.h5p.DATASET_CREATE),
        h5py.h5s.create_simple((0, 8, 10), (h5py.UNLIMITED, 8, 10)),
    )
    space.select_hyperslab((0, 0, 0), (h5py.UNLIMITED, 1, 1), (2, 1, 1), (2, 8, 10))
    settings.set_virtual(space, b"part%b.h5", b"data", h5py.h5s.create_simple((2, 8, 10)))
    with h5py.File("v.h5", "w") as file:
        h5py.h5d.create(file.id, b"data", h5py.h5t.NATIVE_UINT16, space, settings)
    assert np.array_equal(open_array("v.h5", "data").whole(), FRAMES)
    os.remove("part1.h5")
    with pytest.raises(InputError, match="part1.h5, which is missing"):
        open_array("v.h5", "data")


def test_sources_and_links_that_moved_with_their_folder():
    plain("old/raw/a.h5")
    virtual("old/v.h5", [os.path.abspath("old/raw/a.h5")])
    with h5py.File("old/link.h5", "w") as file:
        file["data"], file["other"] = h5py.ExternalLink(os.path.abspath("old/raw/a.h5"), "data"), 2 * FRAMES
    os.rename("old", "new")
    for name in ("new/v.h5", "new/link.h5"):
        assert np.array_equal(open_array(name, "data").whole(), FRAMES)
    os.remove("new/raw/a.h5")
    with pytest.raises(InputError, match="a.h5, which is missing"):
        open_array("new/link.h5", "data")


def test_more_sources_than_files_may_be_open():
    frames = np.arange(1, 96 * 4 + 1, dtype="u2").reshape(96, 2, 2)
    for number, frame in enumerate(frames):
        plain(f"{number}.h5", frame[None])
    virtual("v.h5", [f"{number}.h5" for number in range(96)], frames.shape)
    before = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (len(os.listdir("/dev/fd")) + 40, before[1]))
    try:
        assert np.array_equal(open_array("v.h5", "data").whole(), frames)
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, before)


def test_a_stack_that_ends_in_frames_of_zeros_gets_a_warning():
    plain("a.h5", np.r_[np.ones((3, 8, 8)), np.zeros((2, 8, 8))])
    assert "warning: a.h5:/data has 2 of 5 frames that hold nothing but 0" in open_array("a.h5", "data").notes[0]


def test_raw_storage_in_a_short_file():
    plain("a.h5", external=[(os.path.abspath("a.raw"), 0, FRAMES.nbytes)])
    os.truncate("a.raw", 500)
    with pytest.raises(InputError, match="a.raw is cut short"):
        open_array("a.h5", "data")


READ_WITH_PLUGINS = """
import sys
from mpibreg.formats.files import open_array
sys.modules["hdf5plugin"] = None
try:
    open_array("0.h5", "data")
except ValueError as error:
    print(error)
del sys.modules["hdf5plugin"]
print([int(open_array(f"{number}.h5", "data").whole().sum()) for number in range(4)])
"""


def test_plugins_are_loaded_when_a_file_needs_them():
    for number, kind in enumerate((hdf5plugin.Blosc, hdf5plugin.Bitshuffle, hdf5plugin.LZ4, hdf5plugin.Zstd)):
        plain(f"{number}.h5", FRAMES // 1000, **kind())
    printed = subprocess.check_output([sys.executable, "-c", READ_WITH_PLUGINS], text=True, timeout=60)
    assert "pip install hdf5plugin" in printed and str([int((FRAMES // 1000).sum())] * 4) in printed


WRITER = """
import h5py, numpy
with h5py.File("live.h5", "w", libver="latest") as file:
    file.create_dataset("data", data=numpy.full((3, 4, 5), 7), maxshape=(None, 4, 5))
    file.swmr_mode = True
    file.flush()
    input("ready\\n")
"""


def test_a_file_that_is_being_written_and_a_link_to_it():
    with h5py.File("link.h5", "w") as file:
        file["data"] = h5py.ExternalLink("live.h5", "data")
    with subprocess.Popen([sys.executable, "-c", WRITER], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as writer:
        try:
            writer.stdout.readline()
            for name in ("live.h5", "link.h5"):
                stored = open_array(name, "data")
                assert stored.whole().sum() == 7 * 60 and "still being written" in stored.notes[0]
        finally:
            writer.kill()


@pytest.mark.parametrize(("shape", "cause"), [((10**8, 8, 8), "frames, where"), ((10**7, 10**7), "values, where")])
def test_absurd_sizes(shape, cause):
    plain("a.h5", None, shape=shape, dtype="u2", chunks=True)
    with pytest.raises(InputError, match=cause):
        open_array("a.h5", "data")
