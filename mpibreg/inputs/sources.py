"""Sources: where a worker gets its rows of A, b and r."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mpibreg.arrays import Array, Vector, is_operator
from mpibreg.errors import InputError
from mpibreg.inputs import memory
from mpibreg.inputs.checks import check_matrix, checked_vector
from mpibreg.inputs.checksum import checksum
from mpibreg.inputs.files import reading
from mpibreg.inputs.partition import Partition, Shares
from mpibreg.inputs.stored import InMemory, Stored
from mpibreg.model.losses import Loss

Opener = Callable[[int | None], Stored]
"""Opens an array, given how many numbers it should hold if that is known."""

_VECTORS_IN_MEMORY = 40  # of n entries, on the central machine


class Rows(NamedTuple):
    matrix: Any
    b: Vector
    background: Vector


class Source(ABC):
    columns: int
    partition: Partition
    b: Vector
    background: Vector
    shared = True
    """Whether any worker can read any row. If not, the source holds one worker's rows and no others."""

    @abstractmethod
    def matrix(self, rows: Array, threads: int) -> Any:
        """These rows of A, as a matrix or an operator."""

    def load(self, worker: int, shares: Shares, threads: int) -> Rows | None:
        rows = self.partition.rows_of(worker, shares) if self.shared else np.arange(self.b.size)
        return Rows(self.matrix(rows, threads), self.b[rows], self.background[rows]) if rows.size else None

    def checksum(self, rows: Rows) -> int:
        return checksum(*rows)

    def _read_vectors(
        self, name: str, shape: tuple[int, ...], data: Stored, background: Opener | None, loss: Loss | None
    ) -> None:
        m, self.columns = shape
        size = math.prod(data.shape)
        if size != m:
            hint = ""
            if size == self.columns:
                hint = " It fits when transposed: A needs a row for each measurement."
            elif data.lines is not None and data.shape[0] == m:
                hint = f" Pick one column, as in {data.name}:{data.shape[1]}"
            elif data.lines is not None and size == m + 1:
                hint = f" If line {data.lines[0]} is a header, start it with #."
            elif data.lines is not None and data.lines[0] > 1 and size < m:
                hint = f" Its numbers start at line {data.lines[0]}: what comes before was taken for a header."
            raise InputError(
                f"{name} has {m:,} rows and {self.columns:,} columns, but {data.name} has {size:,} entries.{hint}"
            )
        memory.require(8 * _VECTORS_IN_MEMORY * self.columns, f"A solve for the {self.columns:,} columns of {name}")
        with reading(data.name):
            self.b = checked_vector(data, "data", loss)
        self.background = np.broadcast_to(0.0, m)
        if background:
            stored = background(m)
            if math.prod(stored.shape) not in (1, m):
                raise InputError(f"{stored.name} has {math.prod(stored.shape):,} entries, but {data.name} has {m:,}.")
            with reading(stored.name):
                self.background = np.broadcast_to(checked_vector(stored, "background", loss), m)


class MatrixSource(Source):
    """A stored matrix. Unless `keep` is set, it is let go of after each read and opened again for the next."""

    def __init__(self, matrix: Opener, data: Opener, background: Opener | None, loss: Loss | None, storage: str | None):
        self.open, self.loss, self.storage, self.keep = matrix, loss, storage, False
        stored = matrix(None)
        if len(stored.shape) != 2:
            raise InputError(f"{stored.name} has shape {stored.shape}, but a matrix has 2 dimensions.")
        self._read_vectors(stored.name, stored.shape, data(stored.shape[0]), background, loss)
        self.stored: Stored | None = stored
        self.partition = Partition(stored.shape[0])

    def matrix(self, rows: Array, threads: int) -> Any:
        stored = self.stored or self.open(None)
        self.stored = stored if self.keep else None
        if stored.shape != (self.b.size, self.columns):
            raise InputError(f"{stored.name} has changed since the run began.")
        with reading(stored.name), np.errstate(over="ignore"):
            matrix = stored.take(rows, stored.precision(self.storage))
        check_matrix(stored, rows, matrix, self.loss)
        return matrix


class OperatorSource(Source):
    shared = False

    def __init__(self, operator: Any, data: Opener, background: Opener | None, loss: Loss) -> None:
        if np.dtype(getattr(operator, "dtype", float)).kind == "c":
            raise InputError("A is a complex operator. It must be real.")
        self.operator = operator
        self._read_vectors("A", tuple(map(int, operator.shape)), data(None), background, loss)
        self.partition = Partition(self.b.size, strip=1)

    def matrix(self, rows: Array, threads: int) -> Any:
        return self.operator


class NoRows(Source):
    """The source of a worker that brought nothing."""

    shared, columns, partition = False, 0, Partition(0)
    b = background = np.zeros(0)

    def matrix(self, rows: Array, threads: int) -> Any:
        return np.zeros((0, 0))


class BlurSource(Source):
    """An image and its point-spread function, which is scaled to sum to 1."""

    def __init__(self, psf: Opener, data: Opener, background: Opener | None, loss: Loss | None) -> None:
        image, kernel = data(None), psf(None)
        self.image = image_shape(image)
        with reading(kernel.name):
            self.psf = checked_vector(kernel, "psf", loss).reshape(image_shape(kernel))
        if self.psf.ndim > len(self.image):
            raise InputError(
                f"{kernel.name} has shape {kernel.shape}, more dimensions than {image.name}, {image.shape}."
            )
        if self.psf.sum() <= 0:
            raise InputError(
                f"{kernel.name} sums to {self.psf.sum():g}, but a point-spread function must sum to more than 0."
            )
        flat = kernel.shape if len(kernel.shape) == len(self.image) else self.psf.shape
        self.psf = (self.psf / self.psf.sum()).reshape((1,) * (len(self.image) - len(flat)) + flat)
        size = math.prod(self.image)
        self._read_vectors("The blur", (size, size), image, background, loss)
        self.partition = Partition(size, strip=size // self.image[0])

    def matrix(self, rows: Array, threads: int) -> Any:
        from mpibreg.blocks.blur import Blur

        line = self.partition.strip
        return Blur(self.psf, self.image, slice(int(rows[0]) // line, int(rows[-1]) // line + 1), threads)

    def checksum(self, rows: Rows) -> int:
        # Each row carries the PSF's hash, so that the sum does not depend on the strips.
        psf = checksum(self.psf.reshape(1, -1), np.zeros(1), np.zeros(1))
        return checksum(*rows) + psf * rows.b.size


def image_shape(stored: Stored) -> tuple[int, ...]:
    shape = tuple(size for size in stored.shape if size > 1) or (1,)
    if len(shape) > 3:
        raise InputError(f"{stored.name} has shape {stored.shape}, but an image has 1 to 3 dimensions.")
    return shape


def held(name: str, array: Any) -> Opener:
    """An opener for an array that is already in memory."""

    def open_(size: int | None) -> Stored:
        try:
            return InMemory(name, array)
        except InputError:
            raise
        except (TypeError, ValueError) as error:
            raise InputError(f"{name} is not an array of numbers: {error}") from error

    return open_


def from_arrays(A: Any, b: Any, background: Any, loss: Loss, storage: str | None) -> Source:
    """The rows that a caller holds."""
    if (A is None and b is None) or (getattr(A, "shape", (1,))[:1] == (0,) and np.size(b) == 0):
        return NoRows()
    if A is None or b is None:
        raise InputError("Give both A and b. A rank with no rows passes None for both.")
    extra = None if background is None else held("background", background)
    if is_operator(A):
        return OperatorSource(A, held("b", b), extra, loss)
    source = MatrixSource(held("A", A), held("b", b), extra, loss, storage)
    source.shared = False
    return source
