"""The central step of the paper's algorithms."""

import numpy as np

from mpibreg.arrays import Vector
from mpibreg.model.objective import Objective
from mpibreg.model.roughness import Roughness

_ACCURACY = 1e-12
_MOST_STEPS = 5000


class CentralStep:
    """Maps ū to argmin h + γg + ⟨ū, ·⟩, where g = (λ‖·‖₁ + R)/M and `scale` is γ/M."""

    def __init__(self, objective: Objective, scale: float, start: Vector) -> None:
        self.geometry, self.roughness = objective.geometry, objective.roughness
        self.scale, self.l1 = scale, scale * objective.l1
        self.slopes = self.roughness.slopes(start) if self.roughness else np.zeros(0)
        self.initial = -self.geometry.gradient(start) - self.l1 * np.sign(start)
        """The ū that gives `start`."""
        if self.roughness:
            self.initial -= scale * self.roughness.spread(self.slopes)

    def __call__(self, average: Vector) -> Vector:
        if self.roughness is None:
            return self.geometry.prox(average, self.l1)
        return self._smooth(average, self.roughness)

    def _smooth(self, average: Vector, roughness: Roughness) -> Vector:
        """Accelerated ascent on the dual, whose variables are the slopes of R on the pairs.

        Given the slopes, x is the geometry's own step. They start from the last call's.
        """
        weight, limit = roughness.weight, roughness.weight * roughness.edge
        coupling = 2 * len(roughness.shape) * self.scale * weight
        slopes = ahead = self.slopes
        age = 0
        for _ in range(_MOST_STEPS):
            x = self.geometry.prox(average + self.scale * roughness.spread(ahead), self.l1)
            if not np.isfinite(x).all():
                if not ahead.any():
                    break
                slopes = ahead = ahead / 2 if age else 0 * ahead
                coupling, age = 2 * coupling, 0
                continue
            rate = 1 / (1 + coupling * roughness.pairs(self.geometry.flatness(x), sign=1))
            better = np.clip(ahead + rate * (weight * roughness.pairs(x) - ahead), -limit, limit)
            residual = (better - ahead) / rate
            if np.abs(residual).max(initial=0) <= _ACCURACY * weight * np.abs(x).max():
                break
            age = 1 if residual @ (better - slopes) < 0 else age + 1
            slopes, ahead = better, better + (age - 1) / (age + 2) * (better - slopes)
        self.slopes = ahead
        return x
