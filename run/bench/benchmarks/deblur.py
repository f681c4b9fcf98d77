"""Deblurring against scikit-image's Richardson-Lucy, with zeros outside the image for both."""

import time
from statistics import median

import h5py
import numpy as np
from scipy import fft, signal
from scipy.special import kl_div
from skimage.restoration import richardson_lucy

from mpibreg.engine.local import keep_freed_memory

from bench.common import CORES, python, solve, spread, table


def _mlem(image, psf):
    """scikit-image does not divide by the column sums, which fall off at the border. This does."""
    sums = signal.fftconvolve(np.ones_like(image), psf[::-1, ::-1], "same")
    x = np.full_like(image, image.sum() / sums.sum())
    for _ in range(200):
        x *= signal.fftconvolve(image / signal.fftconvolve(x, psf, "same"), psf[::-1, ::-1], "same") / sums
    return x


def _rows(problem, repeats):
    with h5py.File(problem) as file:
        image, psf = file["b"][:], file["psf"][:]
    rivals = {
        "`richardson_lucy`": lambda: richardson_lucy(image, psf, 200, clip=False),
        "the same, normalised at the border": lambda: _mlem(image, psf),
    }
    times, values, curves = {name: [] for name in rivals}, {}, []
    for _ in range(repeats):
        for name, rival in rivals.items():
            with fft.set_workers(CORES):
                began, x = time.perf_counter(), rival()
                times[name].append(time.perf_counter() - began)
            values[name] = kl_div(image, signal.fftconvolve(x, psf, "same")).sum()
        curves.append(solve(1, problem.with_suffix(".log"), problem, "--max-iterations", 60))
    for name, value in values.items():
        ours = [curve.time_to(value, 0) for curve in curves]
        yield name, f"{value:,.0f}", spread(times[name]), spread(ours), f"{median(times[name]) / median(ours):.1f}"


def run(options, folder):
    python(1, "-m", "mpibreg", "generate", "deblur", "--size", 512, "-o", folder / "deblur.h5")
    keep_freed_memory()  # the peers gain from it as much as mpibreg does
    header = ("200 iterations of", "its F", "its seconds", "mpibreg's to that F", "ratio")
    table("A 512 × 512 image and a 15 × 15 PSF", header, _rows(folder / "deblur.h5", options.repeats))
