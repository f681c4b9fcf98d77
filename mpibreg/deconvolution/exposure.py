"""One frame in memory, with all that is known of how it was taken."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from mpibreg.arrays import Array
from mpibreg.deconvolution import psf
from mpibreg.deconvolution.tiles import Region


@dataclass(frozen=True, eq=False)
class Exposure:
    """All arrays but the PSF have the frame's shape, and values are in the result's units."""

    values: Array  # where `usable` is false they are filled in from their surroundings
    usable: Array
    psf: Array  # sums to 1
    centre: tuple[int, ...]  # of the PSF
    axis_weights: tuple[float, ...]  # of a squared difference along each axis
    clipped: Array | None = None  # these are not usable, but the light there was at least their value
    background: Array | None = None
    support: Array | None = None
    is_open: bool = True  # light falls in from outside the frame

    def window(self, region: Region) -> "Exposure":
        if self.values[region].shape == self.values.shape:
            return self
        names = ("values", "usable", "clipped", "background", "support")
        parts = {name: array[region] for name in names if (array := getattr(self, name)) is not None}
        return replace(self, is_open=True, **parts)

    def with_psf_scaled(self, scale: float) -> "Exposure":
        if scale == 1:
            return self
        kernel = psf.resampled(self.psf, (scale,) * self.psf.ndim, self.centre)
        return replace(self, psf=kernel, centre=tuple(width // 2 for width in kernel.shape))

    def light(self) -> Array:
        """The values without the background."""
        return self.values if self.background is None else self.values - self.background


def filled(values: Array, known: Array) -> Array:
    """With the mean of the nearest known pixels in place of each of the others."""
    if known.all() or not known.any():
        return np.where(known, values, 0.0)
    values, known = np.where(known, values, 0.0), known.copy()
    for width in (3, 5, 11, 31):
        share = ndimage.uniform_filter(known.astype(float), width)
        reached = ~known & (share > 0.5 / width**values.ndim)
        values[reached] = ndimage.uniform_filter(values, width)[reached] / share[reached]
        known |= reached
        if known.all():
            return values
    return np.where(known, values, values[known].mean())
