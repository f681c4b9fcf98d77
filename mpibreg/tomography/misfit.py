"""How well a result explains the data, against their noise, and whether what is left has structure."""

import math
from dataclasses import astuple, dataclass

import numpy as np

from mpibreg.arrays import Array, Vector
from mpibreg.tomography import signals
from mpibreg.tomography.sinograms import Sinograms, in_turn, noise_of

_BLOCKS, _LEAST_BLOCK = (
    64,
    3,
)  # across the detector, and in bins. What pixels cannot show of an edge averages out in one
_TREND = 4  # blocks on each side
_STRETCHES = 12  # of the views. A wrong geometry may show only where half a turn meets itself
_CHANCE = 3.0  # standard deviations
# Structure matters above these parts of the noise and of the data's detail. Good measured scans reach 0.03 of it.
_ABOVE_NOISE, _HARMFUL = 0.3, 0.05


@dataclass(frozen=True)
class Misfit:
    """Sums of weighted squares, so that those of several slabs add up."""

    residual: float = 0.0
    noise: float = 0.0
    structure: float = 0.0  # what the residuals of neighbouring views share, in blocks of bins, at the worst angles
    block_noise: float = 0.0
    detail: float = 0.0  # the differences between neighbouring blocks of the data

    def __add__(self, other: "Misfit") -> "Misfit":
        return Misfit(*np.add(astuple(self), astuple(other)).tolist())

    @property
    def ratio(self) -> float:
        """The residual's size over the noise's."""
        return math.sqrt(self.residual / self.noise) if self.noise else math.nan

    @property
    def is_structured(self) -> bool:
        return self.structure > max(_ABOVE_NOISE**2 * self.block_noise, _HARMFUL**2 * self.detail)

    def line(self) -> str:
        if math.isnan(self.ratio):
            return "misfit      not known, since the data have no noise to set it against"
        return (
            f"misfit      the residual is {self.ratio:.2f} times the noise" + ", and has structure" * self.is_structured
        )


def measure(data: Sinograms, predicted: Array, angles: Vector, of_counts: bool = False) -> Misfit:
    """`predicted` is Ax. The sums are in no particular unit."""
    data, noise = _weighted(data, predicted, angles, of_counts)
    order, size, total = (
        in_turn(angles),
        min(max(_LEAST_BLOCK, predicted.shape[2] // _BLOCKS), predicted.shape[2]),
        Misfit(),
    )
    shared, chance, values = np.zeros(len(order) - 1), np.zeros(len(order) - 1), data.filled()
    for row in range(predicted.shape[1]):
        weights, residual = data.weights[order, row].astype(float), values[order, row] - predicted[order, row]
        weighted = weights * residual
        squares = float(np.vdot(weighted, residual))
        # Stripes that were left in are no fault of the geometry.
        weighted -= weights * (weighted.sum(axis=0) / np.maximum(weights.sum(axis=0), 1e-300))
        known, blocks, levels = (signals.block_means(each, size) for each in (weights, weighted, values[order, row]))
        # Nor is a smooth trend across a view, which an object that is wider than the unknowns can leave.
        blocks /= np.sqrt(np.maximum(known, 1e-300))
        blocks -= signals.running_mean(blocks, min(_TREND, blocks.shape[1] // 2)) * (known > 0)
        # The noise of one view is independent of the next one's, however the detector blurs it.
        shared += (blocks[1:] * blocks[:-1]).sum(axis=1)
        chance += ((blocks[1:] * blocks[:-1]) ** 2).sum(axis=1)
        detail = float((np.minimum(known[:, 1:], known[:, :-1]) * np.diff(levels) ** 2).sum())
        total += Misfit(
            squares, noise**2 * np.count_nonzero(weights), 0.0, float((np.diff(blocks, axis=0) ** 2).sum()) / 2, detail
        )
    if shared.size < _STRETCHES:
        return total
    sums = (np.add.reduceat(each, np.arange(_STRETCHES) * shared.size // _STRETCHES) for each in (shared, chance))
    worst = float((next(sums) - _CHANCE * np.sqrt(next(sums))).max())
    return total + Misfit(structure=_STRETCHES * max(worst, 0.0))


def in_deviations(data: Sinograms, predicted: Array, angles: Vector, of_counts: bool = False) -> Array:
    """The residual over the noise, with the views in turn."""
    data, noise = _weighted(data, predicted, angles, of_counts)
    return ((data.filled() - predicted) * np.sqrt(data.weights) / (noise or 1.0))[in_turn(angles)]


def _weighted(data: Sinograms, predicted: Array, angles: Vector, of_counts: bool) -> tuple[Sinograms, float]:
    """With weights that make the noise even, and its size. The variance of a count is its mean."""
    if not of_counts:
        return data, noise_of(data, angles)
    means = predicted + data.background
    seen = means > 1e-3 * means.max()
    return data._replace(weights=np.where(seen, data.weights / np.where(seen, means, 1), 0)), 1.0
