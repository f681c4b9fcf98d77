"""An image to deblur, with its PSF: what its axes mean, and the pieces in which it is solved."""

import itertools
import math
import zlib

import numpy as np

from mpibreg.arrays import Array
from mpibreg.deconvolution import axes, psf, tiles
from mpibreg.deconvolution.options import Imaging
from mpibreg.deconvolution.tiles import Piece, Region, extent
from mpibreg.errors import InputError
from mpibreg.formats.files import reading
from mpibreg.formats.stored import InMemory, Opener, Stored
from mpibreg.model.grid import Grid
from mpibreg.model.losses import Loss
from mpibreg.problems.checks import checked_vector
from mpibreg.problems.measurements import Measurements

_PREVIEW = 512  # pixels a side
_MOST_STRETCH = 12  # between the PSF's pixels and the image's. Beyond it, one file's size is more likely a placeholder
_SAME_SPACING = 0.02  # files round their pixel sizes


class Picture:
    """Only the PSF is read at once. `kernel` is its opener, or a spec such as gaussian:3."""

    def __init__(self, measurements: Measurements, kernel: Opener | str, options: Imaging, loss: Loss | None) -> None:
        self.measurements, self.options, self.loss, self.is_open = measurements, options, loss, options.border != "zero"
        self.data = data = measurements.data(None)
        self.notes = list(data.notes)
        stored = None if isinstance(kernel, str) else kernel(None)
        letters = self._psf_letters(stored) if stored else ""
        in_space = stored and tuple(n for n, axis in zip(stored.shape, letters) if n > 1 and axis not in axes.FRAMES)
        if stored and len(data.titles) > 1 and len(in_space or ()) < 2 and data.shape[0] > 1:
            raise InputError(
                f"{data.name} has {len(data.titles)} columns, and the PSF is a single line. Pick the counts, as in "
                f"{data.name}:{data.titles[-1] or len(data.titles)}, or give {data.name}:1- to blur every row."
            )
        self.axes = axes.of_image(data.name, data.shape, data.coordinates.axes, options.axes, in_space or None)
        self.space = [at for at, axis in enumerate(self.axes) if axis in axes.SPACE and data.shape[at] > 1]
        self.space = self.space or [max(map(self.axes.find, axes.SPACE))]
        known = {} if options.axes == axes.ALL_SPACE else data.coordinates.spacing
        self.spacing = tuple(known.get(self.axes[at], min(known.values(), default=1.0)) for at in self.space)
        self.frame = tuple(data.shape[at] for at in self.space)
        kernels = self._read_psf(stored, letters) if stored else [psf.gaussian(str(kernel), self.spacing, self.frame)]
        self.kernels = [self._prepared(stored.name if stored else str(kernel), each) for each in kernels]
        if stored:
            self._resample_to_the_image(stored)
        self.tile_side = options.tile or tiles.tile_side(self.frame, self.kernels[0].shape)
        self.pieces = self.cut(self.tile_side)

    def cut(self, side: int | None) -> list[Piece]:
        return tiles.pieces(self.data.shape, self.space, self.kernels[0].shape, side if self.is_open else None)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(size for size in self.data.shape if size > 1) or (1,)

    def kernel(self, piece: Piece) -> Array:
        return self.kernels[piece.read[self.axes.index("C")].start if len(self.kernels) > 1 else 0]

    def grid(self, piece: Piece) -> Grid:
        kernel, frame = self.kernel(piece), tuple(extent(piece.read)[at] for at in self.space)
        margins = tuple(
            (width - 1 - at, at) if self.is_open else (0, 0) for width, at in zip(kernel.shape, psf.centre(kernel))
        )
        # A difference over a longer step is a smaller slope.
        weights = tuple((min(self.spacing) / step) ** 2 for step in self.spacing)
        return Grid(frame, margins, () if min(weights) > 1 - _SAME_SPACING else weights)

    def measured(self, region: Region, notes: list[str], signed: bool = False) -> tuple[Stored, Measurements]:
        """A region's counts, with its background and its mask. NaN pixels are masked.

        Unless `signed`, which leaves both to the caller, saturated pixels are masked and read noise is cut off at 0.
        """
        options, whole = self.options, extent(region) == self.data.shape
        with reading(self.data.name):
            values = self.data.region(region)
        masked = np.isnan(values) | (values >= (np.inf if signed else options.saturation))
        masked |= False if self.data.masked is None else self.data.masked[region]
        if options.offset or options.gain != 1:
            values = (values - options.offset) / options.gain
        if not signed and options.offset and getattr(self.loss, "name", "") == "poisson" and (values < 0).any():
            notes.append(f"{self.data.name} has values below --offset, as read noise leaves them. They count as 0.")
            values = np.maximum(values, 0)
        if masked.any():
            notes.append(f"{self.data.name} has pixels that are NaN, saturated or masked. They are left out.")
        place = "" if whole else f"[{', '.join(f'{part.start}:{part.stop}' for part in region)}]"
        counts = InMemory(self.data.name + place, np.ma.array(values, mask=masked))
        counts.dtype, counts.lines = self.data.dtype, self.data.lines if whole else None
        given = (self.measurements.background, self.measurements.mask, self.measurements.weights)
        others = (self.matching(each, region) if callable(each) else each for each in given)
        return counts, Measurements(lambda size: counts, *others)  # type: ignore[arg-type]

    def matching(self, open_: Opener, region: Region) -> Opener:
        """The same region of an array that has the image's shape, or one frame's, or is one number."""
        if extent(region) == self.data.shape:
            return open_
        stored = open_(None)
        one_frame = tuple(size if at in self.space else 1 for at, size in enumerate(self.data.shape))
        long = [size for size in stored.shape if size > 1]
        for shape in (self.data.shape, one_frame, (1,) * len(region)):
            if long == [size for size in shape if size > 1]:
                parts = iter(part for part, size in zip(region, shape) if size > 1)
                own = tuple(next(parts) if size > 1 else slice(0, 1) for size in stored.shape)
                with reading(stored.name):
                    part = np.ma.array(stored.region(own), mask=False if stored.masked is None else stored.masked[own])
                return lambda size: InMemory(stored.name, part)
        raise InputError(
            f"{stored.name} has shape {stored.shape}, which fits neither the image's {self.shape} nor a frame's."
        )

    def preview_region(self) -> Region:
        """The middle of the first frame's middle plane."""
        region = list(self.pieces[0].read)
        for at in self.space:
            size = self.data.shape[at]
            length = min(size, _PREVIEW if len(self.space) > 1 else size) if at in self.space[-2:] else 1
            region[at] = slice((size - length + 1) // 2, (size - length + 1) // 2 + length)
        return tuple(region)

    def preview(self, signed: bool = False) -> dict[str, Array]:
        """What `plot` needs to show that region beside its result."""
        region = self.preview_region()
        window = [(region[at].start, region[at].stop) for at in self.space]
        (counts, others), kernel = self.measured(region, [], signed), self.kernel(self.pieces[0])
        shape = tuple(stop - start for start, stop in window[-2:])
        data = np.where(False if counts.masked is None else counts.masked, np.nan, counts.whole()).reshape(shape)
        background = others.background(data.size).whole().ravel() if others.background else np.zeros(1)
        centre = psf.centre(kernel) if self.is_open else [(width - 1) // 2 for width in kernel.shape]
        arrays = {
            "data": data.astype("f4"),
            "background": background.reshape(shape if background.size == data.size else -1),
        }
        arrays |= {
            "psf": kernel,
            "window": np.array(window),
            "margins": np.c_[np.subtract(kernel.shape, 1) - centre, centre],
        }
        return {f"preview/{name}": array for name, array in arrays.items()}

    def checksum(self) -> str:
        """Of the values and the PSFs, read a piece at a time."""
        with reading(self.data.name):
            digest = 0
            for values in itertools.chain(self.kernels, (self.data.region(piece.kept) for piece in self.pieces)):
                digest = zlib.crc32(np.ascontiguousarray(values).data, digest)
        return f"{digest:016x}"

    def _psf_letters(self, stored: Stored) -> str:
        """A PSF with a channel axis says so, or has all of the axes that --axes names."""
        given, said = self.options.axes or self.data.coordinates.axes, stored.coordinates.axes
        if self.options.axes == axes.ALL_SPACE:
            return "Z" * len(stored.shape)
        image = [(axis, size) for axis, size in zip(given, self.data.shape) if size > 1 and axis != "T"]
        channels = dict(image).get("C")
        if "C" in said and (stored.shape[said.index("C")] == channels or said.endswith("C") or len(stored.shape) > 3):
            return said
        if channels and len(image) == len(stored.shape):
            place = [axis for axis, _ in image].index("C")
            place = place if stored.shape[place] == channels else 0
            return "".join("C" if at == place else "Z" for at in range(len(image)))
        return "Z" * len(stored.shape)

    def _read_psf(self, stored: Stored, letters: str) -> list[Array]:
        self.notes += stored.notes
        with reading(stored.name):
            values = stored.whole()
        if self.options.pedestal:
            values = np.maximum(
                values - (psf.pedestal(values) if self.options.pedestal == "auto" else self.options.pedestal), 0
            )
        if getattr(self.loss, "name", "") == "poisson" and psf.has_noise_around_zero(values):
            self.notes.append(f"{stored.name} has noise around 0. It is set to 0 wherever it is no brighter than that.")
            values = psf.without_noise(values)
        values = checked_vector(stored, values.ravel(), "psf", self.loss, self.notes).reshape(stored.shape)
        kernels = list(np.moveaxis(values, letters.index("C"), 0)) if "C" in letters else [values]
        channels = self.data.shape[self.axes.index("C")] if "C" in self.axes else 1
        if len(kernels) not in (1, channels):
            raise InputError(f"{stored.name} has {len(kernels)} channels, and {self.data.name} has {channels}.")
        shape = kernels[0].shape if kernels[0].ndim == len(self.space) else kernels[0].squeeze().shape
        if len(shape) > len(self.space):
            raise InputError(
                f"{stored.name} has shape {stored.shape}, more dimensions than {self.data.name} has in space: "
                f"{self.data.shape} as {self.axes}. If its axes are others, give --axes."
            )
        return [kernel.reshape((1,) * (len(self.space) - len(shape)) + shape) for kernel in kernels]

    def _prepared(self, name: str, kernel: Array) -> Array:
        if kernel.sum() <= 0:
            raise InputError(f"{name} sums to {kernel.sum():g}, but a point-spread function must sum to more than 0.")
        self.notes += psf.pedestal_warning(name, kernel)
        if self.is_open and (moved := psf.unwrapped(kernel)) is not kernel:
            self.notes.append(f"{name} has its peak in the corners, as an FFT stores it. It is centred.")
            kernel = moved
        elif not psf.is_centred(kernel):
            outcome = "It is centred." if self.is_open else "With --border zero it is used as it is."
            self.notes.append(f"{name}, of shape {kernel.shape}, has its centre at {psf.centre(kernel)}. {outcome}")
        return kernel / kernel.sum()

    def _resample_to_the_image(self, stored: Stored) -> None:
        own, theirs, stretches = self.data.coordinates, stored.coordinates, []
        if own.unit != theirs.unit or self.options.axes == axes.ALL_SPACE:
            return
        for axis, width in zip((self.axes[at] for at in self.space), self.kernels[0].shape):
            known = axis in own.spacing and axis in theirs.spacing and axis in theirs.axes and width > 1
            stretch = theirs.spacing[axis] / own.spacing[axis] if known else 1.0
            stretches.append(1.0 if math.isclose(stretch, 1, rel_tol=_SAME_SPACING) else stretch)
            if stretches[-1] != 1:
                sizes = (
                    f"{stored.name} has a pixel size of {theirs.spacing[axis]:g} {own.unit} along {axis}, and "
                    f"{self.data.name} has {own.spacing[axis]:g}."
                )
                too_large = self.kernels[0].size * math.prod(stretches) > psf.LARGEST
                if too_large or not 1 / _MOST_STRETCH < stretch < _MOST_STRETCH:
                    raise InputError(f"{sizes} They are too far apart to resample. Correct the one that is wrong.")
                self.notes.append(f"{sizes} The PSF is resampled.")
        if set(stretches) != {1.0}:
            self.kernels = [psf.resampled(each, tuple(stretches), psf.centre(each)) for each in self.kernels]
            shape = np.max([each.shape for each in self.kernels], 0)
            self.kernels = [np.pad(each, ((shape - each.shape) // 2)[:, None]) for each in self.kernels]
