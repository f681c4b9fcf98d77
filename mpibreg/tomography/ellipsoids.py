"""A generated X-ray scan, from the closed-form line integrals of ellipsoids."""

from typing import IO, NamedTuple

import h5py
import numpy as np

from mpibreg import memory
from mpibreg.arrays import Array, Vector

_RAYS = 3  # across a bin, and across a pixel of the truth
_OPACITY = 2.0  # about the largest line integral
_DARK = 100  # counts


class Ellipsoid(NamedTuple):
    """Lengths are in pixels, from the middle of the volume."""

    level: float
    place: tuple[float, float, float]  # slice, row, column
    radii: tuple[float, float, float]
    turn: float = 0.0

    def scale_at(self, slices: int) -> Vector:
        """The square of each slice's ellipse, as a part of the largest."""
        return 1 - ((np.arange(slices) - (slices - 1) / 2 - self.place[0]) / self.radii[0]) ** 2


def specimen(side: int, slices: int, seed: int = 0, width: float = 1.0) -> list[Ellipsoid]:
    """An oval body with a dense shell, and inclusions and pores of many sizes."""
    random, level, long, short = np.random.default_rng(seed), _OPACITY / side, 0.45 * side * width, 0.37 * side * width
    tall = max(2.0 * slices, side / 2)
    parts = [
        Ellipsoid(level * rise, (0, 0.01 * side, 0), (tall, long - inset, short - inset), 0.3)
        for rise, inset in ((2.0, 0), (-1.0, 0.03 * side))
    ]
    for _ in range(24 + 60 * slices // side):
        size, turn, around = 0.1 * side * 10 ** random.uniform(-0.9, 0), *random.uniform(0, 2 * np.pi, 2)
        out = (short - 0.05 * side - size) * np.sqrt(random.random())
        place = (random.uniform(-0.5, 0.5) * slices, out * np.cos(around), out * np.sin(around))
        radii = tuple(size * random.uniform(0.5, 1, 3))
        parts.append(Ellipsoid(level * random.choice([-0.3, -0.1, 0.1, 0.3, 0.8]), place, radii, turn))
    return parts


def line_integrals(parts: list[Ellipsoid], angles: Vector, slices: int, bins: int, center: float) -> Array:
    """(view, slice, bin), for angles in radians."""
    sinogram = np.zeros((angles.size, slices, bins))
    rays = (np.arange(bins * _RAYS) + 0.5) / _RAYS - 0.5 - center
    for part in parts:
        (_, row, column), (_, tall, wide) = part.place, part.radii
        reach = ((wide * np.cos(angles + part.turn)) ** 2 + (tall * np.sin(angles + part.turn)) ** 2)[:, None]
        off = (rays - (column * np.cos(angles) - row * np.sin(angles))[:, None]) ** 2
        for z, scale in enumerate(part.scale_at(slices)):
            if scale > 0:
                chords = 2 * wide * tall / reach * np.sqrt(np.maximum(scale * reach - off, 0))
                sinogram[:, z] += part.level * chords.reshape(-1, bins, _RAYS).mean(axis=2)
    return sinogram


def sampled(parts: list[Ellipsoid], slices: int, side: int) -> Array:
    volume, axis = np.zeros((slices, side, side)), (np.arange(side * _RAYS) + 0.5) / _RAYS - side / 2
    for part in parts:
        down, across, cos, sin = (
            axis[:, None] - part.place[1],
            axis - part.place[2],
            np.cos(part.turn),
            np.sin(part.turn),
        )
        out = ((across * cos + down * sin) / part.radii[2]) ** 2 + ((down * cos - across * sin) / part.radii[1]) ** 2
        for z, scale in enumerate(part.scale_at(slices)):
            if scale > 0:
                volume[z] += part.level * (out < scale).reshape(side, _RAYS, side, _RAYS).mean(axis=(1, 3))
    return volume


def exposed(sinogram: Array, photons: float, seed: int = 0, flats: int = 20, stripes: float = 0.0) -> dict[str, Array]:
    """Raw frames, by their names in Data Exchange. `stripes` is the drift of each pixel's gain since the flats."""
    random, (_, slices, bins) = np.random.default_rng(seed), sinogram.shape
    beam = photons * (1 - 0.3 * np.linspace(-1, 1, bins) ** 2) * random.normal(1, 0.03, (slices, bins))
    means = {
        "data": beam * random.normal(1, stripes, beam.shape) * np.exp(-sinogram),
        "data_white": np.broadcast_to(beam, (flats, slices, bins)),
        "data_dark": np.zeros((4, slices, bins)),
    }
    kind = np.uint16 if photons < 50_000 else np.uint32
    return {name: (random.poisson(mean) + _DARK).astype(kind) for name, mean in means.items()}


def write_scan(
    stream: IO[bytes], size: int = 128, slices: int = 8, rows: int | None = None, seed: int = 0
) -> tuple[int, ...]:
    """As Data Exchange, with an axis off the middle, drifting pixels and a dead one. `/truth` has the volume."""
    views = max(1, rows // (size * slices)) if rows else size * 3 // 4
    memory.require(32 * size * slices * (size + views), "This scan", "Give a smaller --size or fewer --slices.")
    degrees, parts = np.arange(views) * 180 / views, specimen(size, slices, seed)
    frames = exposed(line_integrals(parts, np.radians(degrees), slices, size, 0.51 * size), 3000, seed, stripes=0.005)
    for each in frames.values():
        each[:, slices // 2, size // 3] = _DARK
    with h5py.File(stream, "w") as file:
        for name, each in frames.items():
            file.create_dataset(
                f"exchange/{name}", data=each, chunks=(len(each), 1, size), compression="gzip", shuffle=True
            )
        file.create_dataset("exchange/theta", data=degrees).attrs["units"] = "degrees"
        file.create_dataset("truth", data=sampled(parts, slices, size), dtype="f4", compression="gzip")
    return frames["data"].shape
