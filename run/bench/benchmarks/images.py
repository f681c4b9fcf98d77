"""Deblurring with nothing to tune: its error against the best that tuning could do, and its time."""

import time
from statistics import median

import numpy as np
from scipy import fft
from skimage import color, data
from skimage.restoration import richardson_lucy

import mpibreg

from bench.common import CORES, spread, table
from bench.problems.scenes import airy, bell, best_richardson_lucy, cells, shoot, stars


def _sample(name, side=300):
    image = getattr(data, name)()
    return (color.rgb2gray(image) if image.ndim == 3 else image.astype(float))[:side, :side]


def scenes():
    """The path's constants were set on the first four."""
    for name in ("camera", "hubble_deep_field", "moon", "coins"):
        yield name, _sample(name), bell(2, 2)
    yield "cell", _sample("cell"), bell(2, 2)
    yield "astronaut, Airy PSF", _sample("astronaut"), airy(5)
    yield "text, σ = 1.3", _sample("text"), bell(1.3, 1.3)
    yield "star field", stars(300, 1), bell(1.7, 1.7)
    yield "volume", cells(1), bell(2, 1.3, 1.3)


def automatic(shot, log):
    sharp = mpibreg.deblur(shot.data, shot.psf, log=log, overwrite=True)
    with mpibreg.open_run(log) as run:
        return shot.error(sharp), run.attrs["smooth"], run.attrs["passes"]


def best_beta(shot, around):
    """The least error on a grid of factors of 2, which is followed downhill from `around`."""
    errors = {}
    while (best := min(errors, key=errors.get, default=0)) in (min(errors, default=0), max(errors, default=0)) and len(
        errors
    ) < 10:
        for power in {best - 1, best, best + 1} - errors.keys():
            errors[power] = shot.error(
                mpibreg.deblur(shot.data, shot.psf, smooth=around * 2.0**power, penalty="relative")
            )
    return errors[best], 2.0**best


def _quality(log):
    for name, scene, psf in scenes():
        for peak in (100, 10_000):
            shot = shoot(scene, psf, peak)
            (error, beta, passes), rival = automatic(shot, log), best_richardson_lucy(shot)
            best, factor = best_beta(shot, beta)
            yield (
                name,
                f"{peak:,}",
                f"{shot.error(shot.data):.4f}",
                f"{error:.4f}",
                f"{error / rival:.3f}",
                f"{error / best:.3f}",
                f"{factor:g}",
                f"{passes:.0f}",
            )


def _star_flux(seed):
    scene = np.full((110, 110), 20.0)
    scene[55, 55] += 1e6
    shot = shoot(scene, bell(2, 2), scene.max(), seed)
    images = (mpibreg.deblur(shot.data, shot.psf, saturation=level) for level in (None, shot.data.max() / 2))
    return [(image[38:59, 38:59] - 20).sum() / 1e6 for image in images]


def _time(peak, repeats):
    shot, pairs = shoot(np.pad(data.camera(), 7, "reflect"), bell(2, 2), peak), []
    for _ in range(repeats + 1):
        began = time.perf_counter()
        mpibreg.deblur(shot.data, shot.psf)
        between = time.perf_counter()
        with fft.set_workers(CORES):
            richardson_lucy(shot.data, shot.psf, 200, clip=False)
        pairs.append((between - began, time.perf_counter() - between))
    return (
        f"{peak:,}",
        f"{median(ours for ours, _ in pairs[1:]):.2f}",
        spread([ours / theirs for ours, theirs in pairs[1:]]),
    )


def run(options, folder):
    header = (
        "Scene",
        "peak",
        "data's error",
        "ours",
        "over Richardson-Lucy's best",
        "over the best β's",
        "best β over ours",
        "passes",
    )
    table("Distance to the truth, over its norm", header, _quality(folder / "image.h5"))
    whole, saturated = np.transpose([_star_flux(seed) for seed in range(options.repeats)])
    print(f"\nA star's flux over the truth: {whole.round(4)}, and saturated at half its peak {saturated.round(4)}.")
    header = ("Peak", "seconds", "over 200 iterations of `richardson_lucy`")
    table("The whole automatic run on 512 × 512", header, (_time(peak, options.repeats) for peak in (100, 10_000)))
