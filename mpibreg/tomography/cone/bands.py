"""The order of a coupled scan's rows: band of the detector, view, row within the band, bin.

Consecutive rows of A then cross one slab of the volume, so a worker needs only that slab of x.
"""

from dataclasses import dataclass

import numpy as np

from mpibreg.arrays import Array, Vector

_HEIGHT = 32  # rows at most; with fewer, the projector spends its time on finding where a column of voxels lands


@dataclass(frozen=True)
class Bands:
    """All are equally high, so the last may end with a few rows that the detector does not have."""

    views: int
    rows: int
    bins: int

    @property
    def count(self) -> int:
        return -(-self.rows // _HEIGHT)

    @property
    def height(self) -> int:
        return -(-self.rows // self.count)

    @property
    def group(self) -> int:
        """The rows of A in one view of one band."""
        return self.height * self.bins

    @property
    def size(self) -> int:
        return self.count * self.views * self.group

    def rows_of(self, bands: range) -> range:
        return range(bands.start * self.height, min(bands.stop * self.height, self.rows))

    def ordered(self, views: Array) -> Vector:
        """From (view, row, bin)."""
        padded = np.pad(views, ((0, 0), (0, self.count * self.height - self.rows), (0, 0)))
        return padded.reshape(self.views, self.count, self.group).swapaxes(0, 1).ravel()

    def as_views(self, y: Vector) -> Array:
        views = y.reshape(self.count, self.views, self.group).swapaxes(0, 1)
        return views.reshape(self.views, -1, self.bins)[:, : self.rows]
