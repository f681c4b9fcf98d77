"""Generated problems. Each is a function of a size and a seed."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpibreg import memory
from mpibreg.arrays import Array, Vector

_ATTENUATION = 3.5  # across the field of view: 36 cm of water, for the photons of PET


@dataclass(frozen=True)
class Example:
    A: Any
    b: Array
    truth: Array
    options: dict[str, Any]
    background: Vector | None = None


def paper(size: int = 100, rows: int | None = None, seed: int = 0) -> Example:
    """The paper's recipe: uniform A and signal, and Poisson noise of rate 1 on top."""
    random = np.random.default_rng(seed)
    A, truth = random.random(fitting(rows or 2 * size, size)), random.random(size)
    return Example(A, A @ truth + random.poisson(1, len(A)), truth, {"loss": "kl", "l1": 0.01})


def tomography(size: int = 48, rows: int | None = None, seed: int = 0) -> Example:
    """Emission counts from a phantom, seen in parallel beams."""
    bins = int(np.ceil(size * np.sqrt(2))) + 2
    angles = max(1, rows // bins) if rows else size * 15 // 8
    fitting(9 * angles, size * size)
    A = projector(size, angles, bins, (bins - 1) / 2)
    A = A[np.flatnonzero(A.sum(axis=1) > 1e-9)]
    truth = phantom(size)
    truth *= 2e5 * (size / 48) ** 2 / (A @ truth.ravel()).sum()
    b = np.random.default_rng(seed).poisson(A @ truth.ravel()).astype(float)
    return Example(A, b, truth, {"loss": "poisson", "l1": 0.01, "shape": truth.shape})


def emission(size: int = 128, rows: int | None = None, seed: int = 0, counts: float = 1e6) -> Example:
    """A PET slice: an oval body with attenuation and six lesions, and as many counts from background as from it."""
    bins = int(np.ceil(size * np.sqrt(2))) + 2
    angles = max(1, rows // bins) if rows else size * 25 // 16
    fitting(9 * angles, size * size)
    random, axis = np.random.default_rng(seed), (np.arange(size) - (size - 1) / 2) / size
    body = np.hypot(axis / 0.42, axis[:, None] / 0.3) < 1
    truth = body.astype(float)
    for uptake in (4, 4, 2.5, 2, 0.25, 0):
        across, down, radius = random.uniform((-0.25, -0.15, 0.02), (0.25, 0.15, 0.07))
        truth[np.hypot(axis - across, axis[:, None] - down) < radius] = uptake
    A = projector(size, angles, bins, (bins - 1) / 2)
    A = A[np.flatnonzero(A.sum(axis=1) > 1e-9)]
    A.data *= np.repeat(np.exp(-_ATTENUATION / size * (A @ body.ravel())), np.diff(A.indptr))
    A.data *= counts / 2 / (A @ truth.ravel()).sum()
    background = np.full(A.shape[0], counts / 2 / A.shape[0])
    b = random.poisson(A @ truth.ravel() + background).astype(float)
    options = {"loss": "poisson", "shape": truth.shape, "smooth": 3.0, "penalty": "relative"}
    return Example(A, b, truth, options, background=background)


def least_squares(size: int = 50, rows: int | None = None, seed: int = 0) -> Example:
    """A sparse signal of either sign, from Gaussian rows."""
    random = np.random.default_rng(seed)
    truth = random.standard_normal(size) * (random.random(size) < 0.3)
    return _regression(random, truth, rows, {})


def nonnegative(size: int = 50, rows: int | None = None, seed: int = 0) -> Example:
    """Least squares for a sparse signal that is nowhere negative."""
    random = np.random.default_rng(seed)
    return _regression(random, np.maximum(random.standard_normal(size), 0), rows, {"nonnegative": True})


def hellinger(size: int = 50, rows: int | None = None, seed: int = 0) -> Example:
    """Least squares for a signal between -1 and 1."""
    random = np.random.default_rng(seed)
    return _regression(random, random.uniform(-0.9, 0.9, size), rows, {"geometry": "hellinger"})


def phase(size: int = 8, rows: int | None = None, seed: int = 0) -> Example:
    """A planted signal, from the squares of Gaussian measurements."""
    random = np.random.default_rng(seed)
    A, truth = random.standard_normal(fitting(rows or 12 * size, size)), random.standard_normal(size)
    return Example(A, (A @ truth) ** 2, truth, {"loss": "phase", "l1": 0.001})


def _regression(random: np.random.Generator, truth: Vector, rows: int | None, options: dict[str, Any]) -> Example:
    A = random.standard_normal(fitting(rows or 4 * truth.size, truth.size))
    b = A @ truth + 0.1 * random.standard_normal(len(A))
    return Example(A, b, truth, {"loss": "least-squares", "l1": 0.5, **options})


def fitting(rows: int, columns: int) -> tuple[int, int]:
    memory.require(8 * rows * columns, "This example", "Give a smaller --size or fewer --rows.")
    return rows, columns


def phantom(side: int) -> Array:
    """A disc with a hot spot and a cold one."""
    axis = (np.arange(side) - (side - 1) / 2) / side
    discs = ((0.0, 0.0, 0.42, 1.0), (0.15, 0.1, 0.09, 3.0), (-0.15, -0.1, 0.12, -0.8))
    return np.sum([level * (np.hypot(axis - x, axis[:, None] - y) < radius) for x, y, radius, level in discs], axis=0)


def projector(side: int, angles: int, bins: int, centre: float) -> Any:
    """Parallel beams over half a turn. A pixel falls on the two nearest bins, by linear interpolation."""
    from scipy import sparse

    axis, pixels = np.arange(side) - (side - 1) / 2, np.arange(side * side, dtype=np.int32)
    views = []
    for angle in np.pi * np.arange(angles) / angles:
        position = (axis * np.cos(angle) + axis[:, None] * np.sin(angle) + centre).ravel()
        left, beyond = np.divmod(position, 1)
        where = (np.r_[left, left + 1].astype(np.int32), np.r_[pixels, pixels])
        views.append(sparse.csr_array((np.r_[1 - beyond, beyond], where), shape=(bins, side * side)))
    A = sparse.vstack(views, format="csr")
    A.eliminate_zeros()
    return A


EXAMPLES: dict[str, Callable[..., Example]] = {
    make.__name__.replace("_", "-"): make
    for make in (paper, tomography, emission, least_squares, nonnegative, hellinger, phase)
}
