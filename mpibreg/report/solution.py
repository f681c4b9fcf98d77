"""A run's solution as an image, read a plane at a time."""

import math

from mpibreg.errors import InputError
from mpibreg.formats.coordinates import SPACE, Coordinates
from mpibreg.formats.writers.image import Image
from mpibreg.runlog.reader import Run, dataset


class Solution(Image):
    def __init__(self, run: Run, shape: tuple[int, ...] | None = None) -> None:
        stored = dataset(run, "image" if dataset(run, "image") else "solution")
        if shape and (math.prod(shape) != stored.size or len(shape) > 3):
            raise InputError(
                f"--shape needs 1 to 3 sizes whose product is {stored.size:,}, the length of the solution."
            )
        shape = shape or run.shape or (stored.size,)
        image = dict(run.attrs.get("image", {})) if shape == run.shape else {}
        whole_shape = tuple(image.pop("shape", shape))
        values = stored if stored.shape == whole_shape else stored[...].reshape(whole_shape)
        super().__init__(values, Coordinates(**image) if image else Coordinates(SPACE[-len(shape) :]), shape)

    def __str__(self) -> str:
        spacing, size = self.coordinates.spacing, " x ".join(f"{each:,}" for each in self.shape)
        voxel = " x ".join(f"{spacing[axis]:.4g}" for axis in SPACE if axis in spacing)
        return size + (f", in steps of {voxel} {self.coordinates.unit}".rstrip() if voxel else "")
