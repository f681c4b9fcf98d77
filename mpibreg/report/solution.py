"""A run's solution as an image, read a plane at a time."""

import math
from collections.abc import Iterator

import numpy as np

from mpibreg.arrays import Array
from mpibreg.errors import InputError
from mpibreg.formats.coordinates import SPACE, Coordinates
from mpibreg.runlog.reader import Run, dataset


class Solution:
    """`shape` leaves out the input's axes of length 1, and `whole_shape` has them."""

    def __init__(self, run: Run, shape: tuple[int, ...] | None = None) -> None:
        self.stored = dataset(run, "image" if dataset(run, "image") else "solution")
        self.shape = shape or run.shape or (self.stored.size,)
        if math.prod(self.shape) != self.stored.size or (shape and len(shape) > 3):
            raise InputError(
                f"--shape needs 1 to 3 sizes whose product is {self.stored.size:,}, the length of the solution."
            )
        image = dict(run.attrs.get("image", {})) if self.shape == run.shape else {}
        self.whole_shape = tuple(image.pop("shape", self.shape))
        self.coordinates = Coordinates(**image) if image else Coordinates(SPACE[-len(self.shape) :])
        self.axes = "".join(axis for axis, size in zip(self.coordinates.axes, self.whole_shape) if size > 1)
        self.axes = self.axes if len(self.axes) == len(self.shape) else SPACE[-len(self.shape) :]
        if self.stored.shape != self.whole_shape:
            self.stored = self.stored[...].reshape(self.whole_shape)

    def __str__(self) -> str:
        spacing, size = self.coordinates.spacing, " x ".join(f"{each:,}" for each in self.shape)
        voxel = " x ".join(f"{spacing[axis]:.4g}" for axis in SPACE if axis in spacing)
        return size + (f", in steps of {voxel} {self.coordinates.unit}".rstrip() if voxel else "")

    def whole(self) -> Array:
        return self.stored[...].reshape(self.shape)

    def at(self, places: dict[str, int | slice]) -> Array:
        """All along the axes that are not named."""
        letters = iter(self.axes)
        return self.stored[
            tuple(places.get(next(letters), slice(None)) if size > 1 else 0 for size in self.whole_shape)
        ]

    def planes(self, axes: str) -> Iterator[Array]:
        """The arrays along the other axes, for each place along these in turn."""
        for place in np.ndindex(*(self.shape[self.axes.index(axis)] for axis in axes)):
            yield self.at(dict(zip(axes, place)))

    def middle(self) -> Array:
        """The middle slice of the first frame."""
        others = [axis for axis in self.axes if axis not in SPACE] + ["Z"] * (set(SPACE) <= set(self.axes))
        return self.at({axis: self.shape[self.axes.index("Z")] // 2 if axis == "Z" else 0 for axis in others})
