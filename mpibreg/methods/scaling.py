"""What stands in for the Hessian of a least-squares problem, before the quasi-Newton pairs correct it."""

import numpy as np

from mpibreg.arrays import Array, Vector
from mpibreg.methods.base import Setup
from mpibreg.model.objective import Sample

_LEAST_SPREAD = 1e-6  # a column that is all but constant keeps this part of its sum of squares once it is centred
_DRIFT = 0.3  # of the mean diagonal: the change in R's curvature for which the filter is made again
_FIT_EVERY = 4  # steps, since a fit costs as many FFTs as a step
_AT_EDGES = 1.2  # times the longer step that an entry on an edge can take, where R bends less than its mean


class Jacobi:
    """AᵀA is the Gram matrix of the centred columns, plus ssᵀ/m. This keeps the first one's diagonal, and the second.

    For an A of one sign the second term is far above any other eigenvalue.
    """

    def __init__(self, setup: Setup, curvature: Vector) -> None:
        self.mass = setup.totals.column_sums / sum(setup.rows.values()) ** 0.5
        self.data = np.maximum(curvature - self.mass**2, _LEAST_SPREAD * curvature)
        self.inverse, self.scale, self.inner = _inverse(self.data), 1.0, 1.0
        """`inner` is the scale at which the two terms are added."""
        self.objective, self.columns = setup.objective, setup.objective.columns

    def update(self, at: Sample) -> None:
        if at.curvature is not None:
            self.inverse = self.objective.confine(_inverse(self.data + at.curvature))

    def plain_step(self, gradient: Vector) -> Vector:
        """Each entry's own Newton step."""
        return gradient * self.inverse / (1 + self.mass**2 * self.inverse)

    def fit(self, move: Array, change: Array, ratio: float, product: float, free: Array | None) -> None:
        """Scale it to a pair, whose change is in units `ratio` times the move's."""
        mass, moved = self.mass if free is None else self.mass * free, self.columns.dot(self.mass, move)
        rest = ratio * change.astype(float, copy=False) - moved * mass
        if (along := product - moved**2) > 0 and (across := self.columns.dot(rest**2, self.inverse)) > 0:
            self.scale = along / across
            # Conjugate gradients need the same preconditioner at each step, up to a factor.
            self.inner = self.inner if free is None else self.scale

    def solve(self, vector: Array, free: Array | None, ratio: float = 1.0) -> Array:
        """`ratio` times the inverse, on the free entries. The vector is zero on the others."""
        inverse = self.inner * self.inverse
        light = inverse * self.mass if free is None else inverse * self.mass * free
        step = inverse * vector - light * (self.columns.dot(light, vector) / (1 + self.columns.dot(light, self.mass)))
        return (ratio * self.scale / self.inner * step).astype(vector.dtype, copy=False)


class Filtered:
    """For an A whose AᵀA is close to a convolution in each plane of x. R's Hessian is one too."""

    def __init__(self, setup: Setup, curvature: Vector) -> None:
        assert setup.spectrum
        self.spectrum, self.data, self.objective = setup.spectrum, curvature, setup.objective
        self.workers = setup.threads.count if setup.threads else 1
        self.columns = setup.objective.columns
        self.mean, self.scale = self.columns.mean_above_zero(curvature), 1.0
        self.bend, self.fits = np.inf, 0

    def update(self, at: Sample) -> None:
        """R counts by its mean, since a scaling that changed abruptly would turn fine detail into coarse."""
        bend = (
            0.0 if at.curvature is None else self.columns.dot(at.curvature, self.data) / self.columns.total(self.data)
        )
        self.own = self.data if at.curvature is None else self.data + at.curvature
        if abs(bend - self.bend) > _DRIFT * (bend + self.mean):
            self.bend, part = bend, bend / (bend + self.mean)
            self.roots = self.objective.confine(_inverse(np.sqrt((self.data + bend) / (self.mean + bend)))).astype("f4")
            self.response = (1 / ((1 - part) * self.spectrum.of_data + part * self.spectrum.of_penalty)).astype("f4")
        self.extra = np.subtract(self.bend, 0 * self.roots if at.curvature is None else at.curvature, dtype="f4")
        np.maximum(self.extra, 0, out=self.extra)
        self.extra *= np.divide(_AT_EDGES, self.own + _LEAST_SPREAD * self.mean, dtype="f4") * self.roots**2

    def plain_step(self, gradient: Vector) -> Vector:
        return gradient * _inverse(self.own)

    def fit(self, move: Array, change: Array, ratio: float, product: float, free: Array | None) -> None:
        self.fits += 1
        due = self.fits <= _FIT_EVERY or not self.fits % _FIT_EVERY
        if due and (across := ratio * self.columns.dot(change, self.solve(change, None, ratio))) > 0:
            self.scale *= product / across

    def solve(self, vector: Array, free: Array | None, ratio: float = 1.0) -> Array:
        from scipy import fft

        plane, padded = self.spectrum.plane, self.spectrum.padded
        size = np.float32(max(vector.max(), -vector.min()) or 1.0)
        planes = np.multiply(vector, self.roots / size, dtype="f4").reshape(-1, *plane)
        waves = fft.rfft2(planes, padded, workers=self.workers)
        waves *= self.response
        step = fft.irfft2(waves, padded, workers=self.workers, overwrite_x=True)[:, : plane[0], : plane[1]].ravel()
        step *= self.roots if free is None else self.roots * free
        step += vector * self.extra / size
        return np.multiply(step, float(size) * ratio * self.scale / (self.mean + self.bend), dtype=vector.dtype)


def _inverse(diagonal: Vector) -> Vector:
    return np.divide(1.0, diagonal, out=np.zeros_like(diagonal), where=diagonal > 0)
