"""From a region of a picture to an exposure, with its defects found."""

from itertools import product
from typing import NamedTuple

import numpy as np

from mpibreg.arrays import Array
from mpibreg.deconvolution import defects, psf
from mpibreg.deconvolution.camera import Levels
from mpibreg.deconvolution.exposure import Exposure, filled
from mpibreg.deconvolution.options import ImageOptions
from mpibreg.deconvolution.picture import Picture
from mpibreg.deconvolution.tiles import Piece, Region, extent
from mpibreg.errors import InputError
from mpibreg.formats.stored import Opener
from mpibreg.model.losses import LOSSES
from mpibreg.problems.problem import read_support

_BLOCK = 4  # pixels a side, which are averaged to find the sky and the busiest part of a frame
_WINDOW = 320  # pixels a side, of the part of a frame on which its choices are made
_WINDOW_IN_A_VOLUME = (48, 96)  # planes, and pixels a side


class Defects(NamedTuple):
    outliers: Array
    clipped: Array
    blank: Array


def read(
    picture: Picture, piece: Piece, options: ImageOptions, support: Opener | None, notes: list[str]
) -> tuple[Exposure, Defects]:
    grid, kernel = picture.grid(piece), picture.kernel(piece)
    counts, measurements = picture.measured(piece.read, notes, signed=True)
    measured = measurements.read(counts, LOSSES["least-squares"], notes)  # which allows negative values
    values = measured.b.reshape(grid.frame)
    usable = np.ones(grid.frame, bool) if measured.masked is None else ~measured.masked.reshape(grid.frame)
    nothing = np.zeros(grid.frame, bool)
    level = (options.saturation - options.offset) / options.gain
    clipped = usable & (values >= level) if "saturation" in options.given else defects.clipped(values, usable)
    # A program that resampled the file filled its corners with 0, which is not 0 once an offset is taken off.
    blank = nothing if options.keep_outliers else defects.blank(values, usable, -options.offset / options.gain)
    usable = usable & ~blank
    values, clipped = filled(values, usable), clipped & usable
    outliers = nothing if options.keep_outliers else defects.outliers(values, usable, kernel)
    usable, clipped = usable & ~outliers, clipped & ~outliers
    values = filled(np.minimum(values, level), usable)
    exposure = Exposure(
        values,
        usable & ~clipped,
        kernel,
        psf.origin(kernel) if picture.is_open else tuple((width - 1) // 2 for width in kernel.shape),
        grid.axis_weights or (1.0,) * values.ndim,
        clipped if clipped.any() else None,
        measured.background.reshape(grid.frame) if measured.background.any() else None,
        _support(picture, piece, support, grid.frame) if support else None,
        picture.is_open,
    )
    return exposure, Defects(outliers, clipped, blank)


def _support(picture: Picture, piece: Piece, support: Opener, frame: tuple[int, ...]) -> Array:
    allowed = read_support(picture.matching(support, piece.read))
    if allowed.size != np.prod(frame) or allowed.ndim > 1 and allowed.shape != tuple(n for n in frame if n > 1):
        raise InputError(f"--support has shape {allowed.shape}, but the image has {frame}.")
    return allowed.reshape(frame)


class Thumbnail:
    """A frame's block means along its last two axes. It is filled a piece at a time, and is NaN where none is known."""

    def __init__(self, frame: tuple[int, ...]) -> None:
        self.frame = frame
        lateral = [_BLOCK if size >= 4 * _BLOCK else 1 for size in frame[-2:]]
        self.block = (1,) * (len(frame) - 2) + tuple(lateral)
        self.means = np.full([size // block for size, block in zip(frame, self.block)], np.nan, np.float32)

    def add(self, exposure: Exposure, region: Region) -> None:
        """`region` is where the exposure lies in the frame."""
        seen = exposure.usable if exposure.clipped is None else exposure.usable | exposure.clipped
        whole = [slice(-(-part.start // size), part.stop // size) for part, size in zip(region, self.block)]
        own = tuple(
            slice(blocks.start * size - part.start, blocks.stop * size - part.start)
            for blocks, part, size in zip(whole, region, self.block)
        )
        split = [count for pair in zip(extent(tuple(whole)), self.block) for count in pair]
        means, shares = (
            each[own].reshape(split).mean(tuple(range(1, len(split), 2))) for each in (exposure.light(), seen)
        )
        self.means[tuple(whole)] = np.where(shares > 0, means, np.nan)

    def levels(self) -> Levels:
        known = self.means[~np.isnan(self.means)]
        low, middle, high = np.quantile(known, [0, 0.5, 1]).tolist() if known.size else (0.0, 0.0, 0.0)
        return Levels(low, middle, high, int(np.prod(self.block)))

    def busiest(self, kernel: tuple[int, ...]) -> Region:
        """The window with the most detail above its noise, among some that overlap by half."""
        planes, side = _WINDOW_IN_A_VOLUME if len(self.frame) > 2 else (0, _WINDOW ** (3 - len(self.frame)))
        wanted = [planes, side, side][-len(self.frame) :]
        sizes = [min(size, max(most, width)) for size, most, width in zip(self.frame, wanted, kernel)]
        starts = [
            np.linspace(0, n - size, -(-2 * (n - size) // size) + 1).astype(int) for n, size in zip(self.frame, sizes)
        ]
        roots = np.sqrt(self.means - self.levels().lowest)
        detail = np.nan_to_num(np.abs(np.diff(roots, append=np.nan))) + 1e-9 * ~np.isnan(roots)
        windows = (
            tuple(slice(at, at + size) for at, size in zip(corner, sizes))
            for corner in product(*map(np.ndarray.tolist, starts))
        )

        def busyness(window: Region) -> float:
            return float(
                detail[
                    tuple(slice(part.start // size, part.stop // size) for part, size in zip(window, self.block))
                ].sum()
            )

        return max(windows, key=busyness)
