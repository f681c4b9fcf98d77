"""The winner of the PETRIC 2024 challenge (Ehrhardt, Kereta and Schramm, arXiv 2506.04976), on SciPy's products."""

import itertools
import time

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.optimize import Bounds, minimize
from scipy.special import kl_div

from mpibreg.problems import examples

EPSILON = 0.005
_STEP_UNTIL = {10: 3.0, 100: 2.0, 200: 1.5, 300: 1.0, np.inf: 0.5}


class Slice:
    """An emission problem, with arithmetic of its own for the peer and for the minimiser."""

    def __init__(self, penalty, counts, beta, size=128, seed=0):
        scan = examples.emission(size, None, seed, counts)
        self.A, self.b, self.r, self.shape = scan.A, scan.b, scan.background, scan.truth.shape
        self.relative, self.beta, self.sums = penalty == "relative", beta, scan.A.sum(axis=0)
        self.options = {"shape": self.shape, "smooth": beta, "penalty": penalty}
        self.options |= {"epsilon": EPSILON} if self.relative else {}
        self.start = np.full(size * size, (self.b.sum() - self.r.sum()) / self.sums.sum())
        axis, bins = (np.arange(size) - (size - 1) / 2) / size, int(np.ceil(size * np.sqrt(2))) + 2
        self.body = (np.hypot(axis / 0.42, axis[:, None] / 0.3) < 1).ravel()
        every_ray = examples.projector(size, size * 25 // 16, bins, (bins - 1) / 2)
        self.view = np.flatnonzero(every_ray.sum(axis=1) > 1e-9) // bins
        limits = {"maxfun": 2000, "ftol": 1e-13, "gtol": 0, "maxcor": 20}
        self.best = minimize(self.whole, self.start, jac=True, method="L-BFGS-B", bounds=Bounds(0), options=limits).x

    def penalty(self, x, bends=False):
        """R with its gradient, or with the diagonal of its Hessian."""
        value, result = 0.0, np.zeros(self.shape)
        for image, out in ((x.reshape(self.shape), result), (x.reshape(self.shape).T, result.T)):
            p, q = image[:-1], image[1:]
            d = p - q
            if not self.relative:
                value, by_p, by_q = value + (d * d).sum() / 2, *((1, 1) if bends else (d, -d))
            else:
                inverse = 1 / (p + q + 2 * abs(d) + EPSILON)
                ratio, for_p, for_q = d * inverse, (2 * q + EPSILON) * inverse, (2 * p + EPSILON) * inverse
                value += (d * ratio).sum()
                by_p, by_q = (
                    (2 * for_p**2 * inverse, 2 * for_q**2 * inverse)
                    if bends
                    else (ratio * (1 + for_p), -ratio * (1 + for_q))
                )
            out[:-1] += by_p
            out[1:] += by_q
        return self.beta * value, self.beta * result.ravel()

    def whole(self, x):
        z, (value, gradient) = self.A @ x + self.r, self.penalty(x)
        return kl_div(self.b, z).sum() + value, self.A.T @ (1 - self.b / z) + gradient

    def error(self, x):
        """As PETRIC judges: the root-mean-square distance from the minimiser in the body, over the median there."""
        return np.sqrt(np.mean((x - self.best)[self.body] ** 2)) / np.median(self.best[self.body])


def winner(problem, count, shorter):
    """Yield passes, seconds and x after each update: a pass of OSEM, then preconditioned SVRG. Its set-up is free."""
    parts = [
        (problem.A[rows], problem.b[rows], problem.r[rows])
        for rows in (problem.view % count == i for i in range(count))
    ]
    parts = [(A, A.T, b, r, np.maximum(A.sum(axis=0), 1e-12)) for A, b, r in parts]
    random, x, passes, seconds, began = np.random.default_rng(0), problem.start, 1.0, 0.0, time.perf_counter()

    def back(i, x):
        A, transposed, b, r, _ = parts[i]
        return transposed @ (b / (A @ x + r))

    for i in random.permutation(count):
        x = x * back(i, x) / parts[i][4]
    for update in itertools.count():
        epoch, place = divmod(update, count)
        if place == 0:
            order = random.permutation(count)
        if place == 0 and epoch <= 3:
            blurred = gaussian_filter(x.reshape(problem.shape), 1.5).ravel() + 1e-6 * x.max()
            scaling = blurred / (problem.sums + 1.5 * blurred * problem.penalty(blurred, bends=True)[1])
        if place == 0 and epoch % 2 == 0:
            snapshot = [back(i, x) for i in range(count)]
            gradient = full = problem.sums - sum(snapshot)
            passes += 1
        else:
            gradient, passes = full - count * (back(order[place], x) - snapshot[order[place]]), passes + 1 / count
        step = next(step for last, step in _STEP_UNTIL.items() if update <= last) / shorter
        x = np.maximum(x - step * scaling * (gradient + problem.penalty(x)[1]), 0)
        seconds += time.perf_counter() - began
        yield passes, seconds, x
        began = time.perf_counter()
