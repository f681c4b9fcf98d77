"""Minima that owe nothing to mpibreg: the lowest point that CVXPY, L-BFGS-B, Newton's method or a formula finds."""

import contextlib
import warnings

import cvxpy as cp
import numpy as np
from scipy.optimize import Bounds, minimize


class Reference:
    """F in extended precision, with its derivatives."""

    def __init__(self, A, b, r, loss, l1, nonnegative=True, shape=None, smooth=0.0, **penalty):
        self.A, self.b, self.r, self.loss, self.l1, self.smooth = A, b, r, loss, l1, smooth
        self.nonnegative, self.edge, self.epsilon = nonnegative, penalty.get("edge", np.inf), penalty.get("epsilon")
        index, n = np.arange(A.shape[1]).reshape(shape or -1), A.shape[1]
        sides = [[np.delete(index, end, axis).ravel() for axis in range(index.ndim)] for end in (0, -1)]
        self.P, self.Q = (np.eye(n)[np.concatenate(side)][: None if smooth else 0] for side in sides)

    def _rows(self, z):
        b = self.b
        if self.loss == "least-squares":
            return (z - b) ** 2 / 2, z - b, np.ones_like(z)
        z = np.maximum(z, 1e-140)
        if self.loss == "kl":
            return b * (z / b * np.log(z / b) - (z / b - 1)), np.log(z / b), 1 / z
        return z * (b / z * np.log(np.where(b > 0, b / z, 1)) - (b / z - 1)), 1 - b / z, b / z**2

    def _pairs(self, x):
        """Each pair's cost and its slopes by p and q. Its Hessian is the outer square of the last two."""
        p, q = self.P @ x, self.Q @ x
        d = p - q
        if self.epsilon is None:
            slope, inside = np.clip(d, -self.edge, self.edge), 1.0 * (abs(d) <= self.edge)
            return slope * (d - slope / 2), slope, -slope, inside, -inside
        total = p + q + 2 * abs(d) + self.epsilon
        by_p, by_q, root = 2 * q + self.epsilon, 2 * p + self.epsilon, np.sqrt(2 / total**3)
        return d * d / total, d * (total + by_p) / total**2, -d * (total + by_q) / total**2, by_p * root, -by_q * root

    def value(self, x):
        x = np.asarray(x, np.longdouble)
        return self._rows(self.A @ x + self.r)[0].sum() + self.l1 * abs(x).sum() + self.smooth * self._pairs(x)[0].sum()

    def derivatives(self, x):
        """Of all but λ‖x‖₁."""
        _, slopes, bends = self._rows(self.A @ x + self.r)
        _, by_p, by_q, with_p, with_q = self._pairs(x)
        roots = with_p[:, None] * self.P + with_q[:, None] * self.Q
        gradient = slopes @ self.A + self.smooth * (by_p @ self.P + by_q @ self.Q)
        return gradient, self.A.T @ (bends[:, None] * self.A) + self.smooth * roots.T @ roots

    def minimum(self, *others):
        """`others` are more points to start L-BFGS-B from."""
        found = []
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            for solver in (self.by_formula, self.by_cvxpy, self.by_newton):
                with contextlib.suppress(cp.SolverError, np.linalg.LinAlgError):
                    found.append(solver())
            found = [np.maximum(x, 0) if self.nonnegative else x for x in found if x is not None]
            found = [x for x in found if np.isfinite(self.value(x))]
            starts = [*sorted(found, key=self.value)[:1], *others]
            return float(np.nanmin([self.value(x) for x in [*found, *map(self.by_lbfgsb, starts)]]))

    def by_formula(self):
        A, b, r, l1, a = self.A, self.b, self.r, self.l1, self.A.diagonal()
        if self.smooth or A.shape[0] != A.shape[1] or np.count_nonzero(A - np.diag(a)):
            return np.linalg.lstsq(A, b - r)[0]
        shrunk = r + np.sign(b - r) * np.maximum(abs(b - r) - l1 / a, 0)
        return ({"poisson": b / (1 + l1 / a), "kl": b * np.exp(-l1 / a), "least-squares": shrunk}[self.loss] - r) / a

    def by_cvxpy(self):
        x = cp.Variable(self.A.shape[1], nonneg=self.nonnegative)
        z, b = self.A @ x + self.r, self.b
        rows = cp.kl_div(z, b) if self.loss == "kl" else cp.kl_div(b, z) if self.loss == "poisson" else (z - b) ** 2 / 2
        total = cp.sum(rows) + self.l1 * cp.norm1(x)
        if self.smooth and self.epsilon is not None:
            return None
        if self.smooth:
            d = (self.P - self.Q) @ x
            total += self.smooth * cp.sum(d**2 if np.isinf(self.edge) else cp.huber(d, self.edge)) / 2
        cp.Problem(cp.Minimize(total)).solve("CLARABEL", tol_gap_abs=1e-12, tol_gap_rel=1e-10, tol_feas=1e-10)
        return x.value

    def _split(self):
        """x as a matrix times nonnegative numbers."""
        unit = np.eye(self.A.shape[1])
        return unit if self.nonnegative else np.hstack([unit, -unit])

    def by_newton(self):
        """A barrier method. Its small price on u keeps the entries that nothing else holds from running away."""
        split = self._split()
        u = np.full(split.shape[1], (abs(self.b).sum() + 1) / self.A.sum())
        top, weight = 1e3 * u[0] * u.size, float(self.value(split @ u)) / u.size

        def barrier(u):
            exact = self.value(split @ u) + self.l1 * (u.sum(dtype=np.longdouble) - abs(split @ u).sum())
            return exact + weight * (u / top - np.log(u)).sum()

        for _ in range(600):
            gradient, hessian = self.derivatives(split @ u)
            gradient = u * (gradient @ split + self.l1 + weight / top) - weight
            hessian = u[:, None] * (split.T @ hessian @ split) * u + weight * np.eye(u.size)
            size = np.sqrt(hessian.diagonal())
            move = -np.linalg.solve(hessian / size / size[:, None] + 1e-15 * np.eye(u.size), gradient / size) / size
            length, before = min(1.0, 0.95 / max(-move.min(), 1e-300)), barrier(u)
            while length > 1e-9 and not barrier(u * (1 + length * move)) < before:
                length /= 3
            u = u * (1 + length * move) if length > 1e-9 else u
            if length <= 1e-9 or -gradient @ move < weight:
                weight /= 10
            if weight * u.size < 1e-11 * self.value(split @ u) or weight < 1e-40:
                break
        return split @ u

    def by_lbfgsb(self, x):
        split = self._split()
        start = np.maximum(x @ split, 0)
        scale = 1 / np.sqrt(abs(split.T) @ self.derivatives(x)[1].diagonal() + 1e-30)
        level = float(self.value(x)) or 1.0
        scale *= np.sqrt(level)

        def function(move):
            u = np.maximum(start + scale * move, 0)
            value = self.value(split @ u) + self.l1 * (u.sum() - abs(split @ u).sum())
            return float(value) / level, scale * (self.derivatives(split @ u)[0] @ split + self.l1) / level

        options = {"maxcor": 30, "maxfun": 400, "ftol": 0, "gtol": 0}
        found = minimize(
            function, 0 * start, jac=True, method="L-BFGS-B", bounds=Bounds(-start / scale), options=options
        )
        return split @ np.maximum(start + scale * found.x, 0)
