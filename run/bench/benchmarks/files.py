"""What `reconstruct` reads of a compressed scan as it grows, and rank 0's memory as the workers grow in number."""

import re

import h5py
import numpy as np

from mpibreg.tomography.ellipsoids import exposed, line_integrals, specimen

from bench.common import python, table

_MEASURED = """
import re, resource, sys
from pathlib import Path
from mpibreg.cli import launcher
from mpibreg.cli.main import main
resource.setrlimit(resource.RLIMIT_AS, (5 * 10**9,) * 2)
code, facts = main(), Path("/proc/self/io").read_text() + Path("/proc/self/status").read_text()
read, peak = (re.search(name + r":\\s*(\\d+)", facts)[1] for name in ("rchar", "VmHWM"))
sys.stdout.write(f"rank {(launcher.rank_and_size() or (0,))[0]} {read} {peak}\\n")
sys.exit(code)
"""


def _scan(path, views, slices, bins, **storage):
    """Up to eight slices, which repeat with noise of their own."""
    degrees, few = np.linspace(0, 180, views, endpoint=False), min(slices, 8)
    integrals = line_integrals(specimen(bins, few), np.radians(degrees), few, bins, (bins - 1) / 2)
    with h5py.File(path, "w") as file:
        for name, frames in exposed(np.tile(integrals, (1, slices // few, 1)), 5000).items():
            file.create_dataset(f"exchange/{name}", data=frames, **storage)
        file["exchange/theta"] = degrees
    return path


def _measure(ranks, scan, *words):
    """The bytes that all ranks read, and each one's peak memory in MB."""
    words = ("reconstruct", scan, *words, "-o", scan.with_name("x.npy"), "--overwrite", "--quiet")
    rows = sorted(
        tuple(map(int, row)) for row in re.findall(r"rank (\d+) (\d+) (\d+)", python(ranks, "-c", _MEASURED, *words))
    )
    return sum(read for _, read, _ in rows), [peak * 1024 / 1e6 for *_, peak in rows]


def _reading(slices, ranks, folder):
    """A run also reads libraries and its log. One on the same scan as a mapped .npy file reads only those."""
    packed = _scan(folder / "packed.h5", 96, slices, 128, compression="gzip", chunks=(1, slices, 128))
    with h5py.File(packed) as file:
        for name in ("data", "data_white", "data_dark"):
            np.save(folder / f"{name}.npy", file[f"exchange/{name}"])
    words = ("--quick", "--slab", 16, "--center", 63.5, "--checkpoint-every", 1000)
    fields = ("--flat", folder / "data_white.npy", "--dark", folder / "data_dark.npy", "--angles", "0:180")
    rest, _ = _measure(ranks, folder / "data.npy", *fields, *words)
    read, peaks = _measure(ranks, packed, *words)
    size = packed.stat().st_size
    return f"{slices:,}", ranks, f"{size / 1e6:.1f}", f"{(read - rest) / size:.1f}", f"{max(peaks):.0f}"


def run(options, folder):
    _reading(16, 1, folder)  # so that no later run compiles
    rows = (_reading(slices, ranks, folder) for slices, ranks in ((128, 1), (1280, 1), (1280, 3)))
    table("A gzip chunk for each view", ("Slices", "ranks", "file, MB", "times read", "largest peak, MB"), rows)
    wide, words = _scan(folder / "wide.h5", 16, 8, 2560), ("--quick", "--slab", 1, "--center", 1279.5)
    rows = ((ranks, f"{_measure(ranks, wide, *words)[1][0]:.0f}") for ranks in (3, 9))
    table("8 slices of 2,560 bins, under ulimit -v of 5 GB", ("Ranks", "rank 0's peak, MB"), rows)
