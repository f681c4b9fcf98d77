"""`mpibreg deblur` on a volume that has to be cut into tiles, and on a tenth of it."""

import time

import numpy as np
import tifffile
from scipy import ndimage

from bench.common import python, table
from bench.problems.scenes import bell, cells

_SLICES, _SIGMAS, _PEAK = 32, (2, 1.3, 1.3), 1000


def _row(side, folder):
    """The scene repeats, so one period of it is blurred, and each voxel gets noise of its own."""
    scene, random = cells(1), np.random.default_rng(0)
    scene = scene * _PEAK / scene.max()
    blurred = ndimage.gaussian_filter(scene, _SIGMAS, mode="wrap", truncate=3.5)
    place = np.ix_(*[np.arange(side) % scene.shape[1]] * 2)
    data = np.array([random.poisson(plane[place]).astype(np.uint16) for plane in blurred[:_SLICES]])
    tifffile.imwrite(folder / "large.tif", data, imagej=True, metadata={"axes": "ZYX"})
    np.save(folder / "psf.npy", bell(*_SIGMAS))
    words = ("deblur", folder / "large.tif", folder / "psf.npy", "-o", folder / "sharp.npy", "--overwrite", "--quiet")
    began = time.perf_counter()
    peak = float(python(1, "-m", "bench.measured", *words, limit=3600).split()[-1])
    seconds, truth = time.perf_counter() - began, scene[_SLICES // 2][place]
    middles = data[_SLICES // 2], np.load(folder / "sharp.npy", mmap_mode="r")[_SLICES // 2]
    errors = (f"{np.linalg.norm(image - truth) / np.linalg.norm(truth):.3f}" for image in middles)
    return f"{side}² × {_SLICES}", f"{seconds:.0f}", f"{peak:,.0f}", f"{1e6 * peak / data.size:.0f}", *errors


def run(options, folder):
    header = ("Volume", "seconds", "peak, MB", "bytes a voxel", "data's error", "result's")
    table("The whole command, in one process", header, (_row(side, folder) for side in (648, 2048)))
