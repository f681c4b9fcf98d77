"""How far views are from being the parallel projections of any object at all.

The k-th moment of a view is a trigonometric polynomial in the angle, of degree k (Helgason and Ludwig). That holds for
any angles, but only for an object that the detector sees whole.
"""

import numpy as np

from mpibreg.arrays import Array, Vector

_MOST_ORDERS = 40
_ROOM = 1.1  # polynomials swing wildly at the ends of their range, so it is wider than the detector


class Moments:
    def __init__(self, angles: Vector, bins: int, orders: int = _MOST_ORDERS) -> None:
        self.bins, self.orders = bins, max(2, min(orders, np.unique((angles % np.pi).round(4)).size // 2, bins // 3))
        waves = [(np.cos(k * angles), np.sin(k * angles))[: 1 + (k > 0)] for k in range(self.orders)]
        # The first k + 1 columns of one of these span what the k-th moment may be.
        self.allowed = [
            np.linalg.qr(np.column_stack([wave for pair in waves[parity::2] for wave in pair]))[0] for parity in (0, 1)
        ]

    def forbidden(self, views: Array, center: float, radius: float | None = None) -> Array:
        """The parts of the moments that no object can have, as (view, order), for views of (view, bin)."""
        t = np.arange(self.bins) - center
        radius = _ROOM * (radius or float(np.abs(t).max()))
        polynomials = np.polynomial.legendre.legvander(t / radius, self.orders - 1)
        moments = views @ (polynomials * np.sqrt((np.arange(self.orders) + 0.5) / radius))
        for parity, allowed in enumerate(self.allowed):
            within = np.arange(allowed.shape[1])[:, None] <= np.arange(parity, self.orders, 2)
            moments[:, parity::2] -= allowed @ (within * (allowed.T @ moments[:, parity::2]))
        return moments

    def best_center(self, views: Array, start: float) -> tuple[float, float, float]:
        """By Gauss-Newton steps: the axis, its standard error, and the mean square that is left."""
        center, step, error, left = start, 0.01, np.inf, np.inf
        for _ in range(6):
            radius = max(center, self.bins - 1 - center) + step
            here = self.forbidden(views, center, radius)
            slope = (self.forbidden(views, center + step, radius) - here) / step
            if not (firmness := float((slope**2).sum())):
                break
            change, left = -float((slope * here).sum()) / firmness, float((here**2).mean())
            center, error = float(np.clip(center + change, 0, self.bins - 1)), float(np.sqrt(left / firmness))
            if abs(change) < step:
                break
        return center, error, left
