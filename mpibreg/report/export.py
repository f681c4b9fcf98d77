"""Write a solution in the format that a file name asks for."""

from collections.abc import Callable
from pathlib import Path
from typing import IO

import numpy as np

from mpibreg.arrays import Array
from mpibreg.errors import InputError, optional


def middle_slice(image: Array) -> Array:
    return image[len(image) // 2] if image.ndim == 3 else image


def grey_range(image: Array) -> tuple[float, float]:
    """A few very bright pixels should not turn the rest black."""
    low, high = float(image.min()), float(np.quantile(image, 0.995))
    return low, high if high > low else float(image.max())


def _npy(stream: IO[bytes], x: Array) -> None:
    np.save(stream, x)


def _csv(stream: IO[bytes], x: Array) -> None:
    np.savetxt(stream, x if x.ndim < 3 else x.reshape(-1, x.shape[-1]), fmt="%.17g", delimiter=",")


def _mat(stream: IO[bytes], x: Array) -> None:
    from scipy.io import savemat

    savemat(stream, {"x": x}, oned_as="column")


def _png(stream: IO[bytes], x: Array) -> None:
    image = middle_slice(x)
    optional("matplotlib.image", "plot", "Writing PNG").imsave(stream, image, *grey_range(image), "gray", "png")


def _tiff(stream: IO[bytes], x: Array) -> None:
    optional("tifffile", "tiff", "Writing TIFF").imwrite(stream, x.astype(np.float32), photometric="minisblack")


_WRITERS = {".npy": _npy, ".csv": _csv, ".mat": _mat, ".png": _png, ".tif": _tiff, ".tiff": _tiff}


def writer_for(path: Path, x: Array) -> Callable[[IO[bytes], Array], None]:
    write = _WRITERS.get(path.suffix.lower())
    if write is None:
        raise InputError(f"{path}: a solution can be written as {', '.join(_WRITERS)}.")
    if write in (_png, _tiff) and x.ndim < 2:
        raise InputError(
            f"{path} would be an image, but the run has no 2 or 3 dimensions. Give --shape, such as 100x100."
        )
    return write
