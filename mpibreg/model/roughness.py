"""The smoothness penalty on an image or a volume."""

from dataclasses import dataclass

import numpy as np

from mpibreg.arrays import Vector


@dataclass(frozen=True)
class Roughness:
    """R(x) = β Σ φ(d) over the differences d of neighbours, with Huber's φ, which is ½d² up to δ.

    A vector "on the pairs" lists the pairs along the first axis, then those along the next.
    """

    shape: tuple[int, ...]
    weight: float  # β
    edge: float = np.inf  # δ

    def pairs(self, x: Vector, sign: int = -1) -> Vector:
        """The difference of each pair of neighbours, or with sign=1 their sum."""
        image, combine = x.reshape(self.shape), np.add if sign > 0 else np.subtract
        return np.concatenate([combine(image[high], image[low]).ravel() for low, high in self._sides()])

    def spread(self, on_pairs: Vector, sign: int = -1) -> Vector:
        """The adjoint of `pairs`."""
        image, used, combine = np.zeros(self.shape), 0, np.add if sign > 0 else np.subtract
        for low, high in self._sides():
            part = on_pairs[used : used + image[low].size].reshape(image[low].shape)
            image[high] += part
            combine(image[low], part, out=image[low])
            used += part.size
        return image.ravel()

    def slopes(self, x: Vector) -> Vector:
        """β φ′(d) on the pairs."""
        return self.weight * np.clip(self.pairs(x), -self.edge, self.edge)

    def evaluate(self, x: Vector) -> tuple[float, Vector]:
        differences = self.pairs(x)
        clipped = np.clip(differences, -self.edge, self.edge)
        value = float(clipped @ differences - clipped @ clipped / 2)
        return self.weight * value, self.weight * self.spread(clipped)

    def curvature(self, x: Vector) -> Vector:
        """The diagonal of the Hessian of the tightest quadratic that lies above R and touches it at x."""
        return self.weight * self.spread(1 / np.maximum(np.abs(self.pairs(x)) / self.edge, 1.0), sign=1)

    def _sides(self) -> list[tuple[tuple[slice, ...], tuple[slice, ...]]]:
        before = [(slice(None),) * axis for axis in range(len(self.shape))]
        return [((*axes, slice(None, -1)), (*axes, slice(1, None))) for axes in before]
