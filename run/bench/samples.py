"""The files in data/, and the pictures of results in docs/images/."""

import gzip
import tempfile

import numpy as np
import tifffile
from matplotlib.figure import Figure
from scipy.io import mmwrite

import mpibreg
from mpibreg.cli.main import main as command
from mpibreg.inputs import examples


def write_data():
    command(["generate", "paper", "--size", "20", "-o", "data/paper.h5", "--overwrite"])
    command(["generate", "phase", "-o", "data/phase.h5", "--overwrite"])
    command(["generate", "scan", "-o", "data/scan.h5", "--overwrite"])
    scan, photo = examples.tomography(16), examples.deblur(96)
    with gzip.GzipFile("data/scan-matrix.mtx.gz", "wb", mtime=0) as file:
        mmwrite(file, scan.A, precision=6)
    np.savetxt("data/scan-counts.csv", scan.b, fmt="%d", header="counts", comments="")
    tifffile.imwrite("data/blurred.tif", photo.b.astype(np.uint16))
    tifffile.imwrite("data/psf.tif", photo.psf.astype(np.float32))


def draw_smoothing():
    scan = examples.tomography(96)
    panels = {"Phantom": scan.truth}
    for options in ({}, {"smooth": 1}, {"smooth": 10}, {"smooth": 300}, {"smooth": 1000, "edge": 0.01}):
        x = mpibreg.solve(scan.A, scan.b, shape=scan.truth.shape, **options).x.reshape(scan.truth.shape)
        flags = " ".join(f"--{name} {value:g}" for name, value in options.items()) or "No smoothing"
        panels[f"{flags}\nerror {np.linalg.norm(x - scan.truth) / np.linalg.norm(scan.truth):.0%}"] = x
    figure = Figure(figsize=(12.6, 2.7), layout="constrained")
    for axes, (title, image) in zip(figure.subplots(1, len(panels)), panels.items()):
        axes.imshow(image, "gray", vmin=0, vmax=scan.truth.max())
        axes.set_title(title, fontsize=10)
        axes.set_axis_off()
    figure.savefig("docs/images/smoothing.png", dpi=100)


def draw_a_run():
    with tempfile.TemporaryDirectory() as folder:
        command(f"generate tomography -o {folder}/problem.h5".split())
        command(
            f"simulate {folder}/problem.h5 --smooth 30 --edge 0.1 --slow 9:5,10:10 -o {folder}/run.h5 --quiet".split()
        )
        command(f"plot {folder}/run.h5 -o docs/images/plot.png --overwrite".split())


if __name__ == "__main__":
    write_data()
    draw_smoothing()
    draw_a_run()
