"""Images that do not come from mpibreg's model: a larger scene is blurred, cropped and given noise."""

from typing import NamedTuple

import numpy as np
from scipy import fft, signal, special


class Shot(NamedTuple):
    data: np.ndarray
    psf: np.ndarray
    truth: np.ndarray

    def error(self, image):
        return np.linalg.norm(image - self.truth) / np.linalg.norm(self.truth)


def bell(*sigmas):
    axes = np.ogrid[tuple(slice(-round(3.5 * sigma), round(3.5 * sigma) + 1) for sigma in sigmas)]
    return np.exp(-sum((axis / sigma) ** 2 for axis, sigma in zip(axes, sigmas)) / 2)


def airy(first_zero):
    radius = 3.8317 / first_zero * np.hypot(*np.ogrid[-10:11, -10:11]) + 1e-9
    return (2 * special.j1(radius) / radius) ** 2


def stars(side, seed):
    random, scene = np.random.default_rng(seed), np.full((side, side), 0.01)
    scene.flat[random.integers(scene.size, size=side)] += np.minimum(random.pareto(1.5, side) / 10, 1)
    return scene


def cells(seed):
    """A volume of bright shells in a faint haze."""
    random, scene, places = np.random.default_rng(seed), np.full((40, 96, 96), 0.03), np.ogrid[:40, :96, :96]
    for *middle, radius, level in random.uniform((0, 0, 0, 4, 0.3), (40, 96, 96, 12, 1), (25, 5)):
        distance = np.sqrt(sum((place - at) ** 2 for place, at in zip(places, middle)))
        scene += level * (np.exp(-((distance - radius) ** 2) / 3) + 0.2 * (distance < radius))
    return scene


def shoot(scene, psf, peak, seed=0):
    psf, scene = psf / psf.sum(), scene * (peak / scene.max())
    data = np.random.default_rng(seed).poisson(np.maximum(signal.fftconvolve(scene, psf, "valid"), 0))
    return Shot(
        data.astype(float),
        psf,
        scene[tuple(slice(width // 2, size - width // 2) for size, width in zip(scene.shape, psf.shape))],
    )


def best_richardson_lucy(shot):
    """With a margin, and stopped where it is nearest the truth. Returns that error."""
    data, psf, _ = shot
    mirrored, inside = (
        np.flip(psf),
        tuple(slice(width // 2, width // 2 + size) for size, width in zip(data.shape, psf.shape)),
    )
    sums = np.maximum(signal.fftconvolve(np.ones_like(data), mirrored), 1e-12)
    x, errors = np.full(sums.shape, data.mean()), []
    with fft.set_workers(-1):
        while len(errors) < min(1.3 * np.argmin(errors or [0]) + 10, 2000):
            x *= (
                np.maximum(
                    signal.fftconvolve(data / np.maximum(signal.fftconvolve(x, psf, "valid"), 1e-9), mirrored), 0
                )
                / sums
            )
            errors.append(shot.error(x[inside]))
    return min(errors)
