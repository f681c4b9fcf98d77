"""A stand-in for F that the quick workers can evaluate without the slow ones."""

import numpy as np

from mpibreg.arrays import Vector
from mpibreg.model.objective import Sample

_SECANTS = 6


class Surrogate:
    """φ(x) = P(x) + a quadratic model of F − P around the best point, + a damping term.

    P is the objective with the quick workers' loss scaled up to stand for all rows. The model has the
    exact value and gradient at the best point, and takes its curvature from the last few points at
    which both F and P are known. The damping grows when φ promises more than F delivers.
    """

    def __init__(self, whole: Sample, part: Sample, missing: float, stiffness: Vector) -> None:
        self.whole, self.part = whole, part
        self.here = part
        """P at the lowest point of φ so far."""
        self.caution = 2 * missing
        self.damping = self.caution * stiffness
        self.secants: list[tuple[Vector, Vector, Vector]] = []
        self._fit()

    def at(self, part: Sample) -> Sample:
        """φ, from P at the same point."""
        move = part.x - self.part.x
        tilt = self.whole.gradient - self.part.gradient
        bend = self.damping * move
        if self.secants:
            mix = self.project @ move
            bend += mix @ self.errors + (self.errors @ move - self.overlap @ mix) @ self.project
        value = self.whole.value + (part.value - self.part.value) + float((tilt + bend / 2) @ move)
        return Sample(part.x, value, part.gradient + tilt + bend)

    def update(self, whole: Sample, part: Sample, promised: float, stiffness: Vector) -> None:
        """Learn from F and P at a new point, where φ had the value `promised`."""
        gain, hoped = self.whole.value - whole.value, self.whole.value - promised
        if gain < 0.4 * hoped or gain < 0:
            self.caution = min(2 * self.caution, 1e3)
        elif gain > 0.7 * hoped:
            self.caution = max(0.3 * self.caution, 1e-4)
        self.damping = self.caution * stiffness

        move, change = whole.x - self.whole.x, whole.gradient - self.whole.gradient
        if move @ change > 0:
            size, error = np.sqrt(move @ change), change - (part.gradient - self.part.gradient)
            self.secants = [*self.secants[1 - _SECANTS :], (move / size, change / size, error / size)]
        if gain > 0:
            self.whole, self.part = whole, part
        self._fit()
        if not 0 <= self.at(self.here).value <= self.whole.value:
            self.here = self.part

    def forget(self) -> None:
        """Drop the learned curvature, which can be negative enough to leave φ without a minimum."""
        self.secants, self.here = [], self.part

    def _fit(self) -> None:
        """The symmetric multi-secant update of Davidon, Fletcher and Powell, from a zero matrix."""
        if not self.secants:
            return
        moves, changes, self.errors = (np.array(vectors) for vectors in zip(*self.secants))
        gram, overlap = moves @ changes.T, moves @ self.errors.T
        sizes, axes = np.linalg.eigh((gram + gram.T) / 2)
        self.project = (axes / (np.abs(sizes) + 0.03)) @ axes.T @ changes
        self.overlap = (overlap + overlap.T) / 2
