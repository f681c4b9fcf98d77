"""The solvers that mpibreg races. Each starts where mpibreg does, and uses every core."""

import contextlib
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import accbpg
import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, minimize
from scipy.special import kl_div

from mpibreg.model.losses import LOSSES
from mpibreg.operators.block_loss import BlockLoss, make_block

from bench.common import CORES, Curve


class Finished(Exception):
    pass


class Products:
    """NumPy's products, which BLAS threads, or SciPy's, cut into a stretch of rows for each core."""

    def __init__(self, A, b, loss, cores=CORES):
        self.b, self.loss = b, loss
        cuts = np.linspace(0, len(b), (cores if sparse.issparse(A) and A.nnz > 500_000 else 1) + 1).astype(int)
        self.parts = [(A[i:j] if len(cuts) > 2 else A, b[i:j]) for i, j in zip(cuts, cuts[1:])]
        self.parts = [(rows, rows.T, data) for rows, data in self.parts]
        self.pool = ThreadPoolExecutor(cores)
        self.sums = A.sum(axis=0)

    def __call__(self, x, value=True, gradient=True):
        def one(rows, transposed, b):
            z = rows @ x
            if self.loss == "poisson":
                z = np.maximum(z, 1e-12 * b + 1e-300)  # L-BFGS-B tries points on the bound
            kl = self.loss == "kl"
            total = (kl_div(z, b) if kl else kl_div(b, z)).sum() if value else 0.0
            return total, transposed @ (np.log(np.maximum(z, 1e-300) / b) if kl else 1 - b / z) if gradient else 0.0

        others = [self.pool.submit(one, *part) for part in self.parts[1:]]
        values, gradients = zip(one(*self.parts[0]), *(other.result() for other in others))
        return sum(values), sum(gradients)


class FusedProducts:
    """mpibreg's own gradient, to tell what its method gains from what its loops gain."""

    def __init__(self, A, b, loss):
        self.part = BlockLoss(make_block(A, CORES), LOSSES[loss], b, np.zeros_like(b))
        self.b, self.loss, self.sums = b, loss, self.part.column_sums()

    def __call__(self, x):
        return self.part.evaluate(x)


class Track:
    """Records F against time, and ends the peer at the goal or when its time is up."""

    def __init__(self, products, l1, goal, limit):
        self.products, self.l1, self.goal, self.limit = products, l1, goal, limit
        self.start = np.full(products.sums.size, products.b.sum() / products.sums.sum())
        self.points, self.began = [], time.perf_counter()

    def __call__(self, x, **wanted):
        value, gradient = self.products(x, **wanted)
        if wanted.get("value", True):
            self.record(value + self.l1 * x.sum())
        return value, gradient

    def record(self, value):
        self.points.append((time.perf_counter() - self.began, value))
        if value <= self.goal or self.points[-1][0] > self.limit:
            raise Finished

    def follow(self, peer):
        with contextlib.suppress(Finished, AssertionError), np.errstate(all="ignore"):  # accbpg asserts on a bad step
            peer(self)
        return Curve(*np.array(self.points).T)


def em_step(loss, x, gradient, sums, l1):
    """MLEM, or for KL its counterpart SMART."""
    sums = np.maximum(sums, 1e-300)
    x = x * np.exp(-(gradient + l1) / sums) if loss == "kl" else x * (sums - gradient) / (sums + l1)
    return np.maximum(x, 1e-100)  # subnormal numbers would slow it down


def mlem(track):
    x = track.start
    for k in range(10**9):
        gradient = track(x, value=k < 200 or k % 10 == 0)[1]
        x = em_step(track.products.loss, x, gradient, track.products.sums, track.l1)


def lbfgsb(track, memory, scaled):
    scale = np.sqrt(track.start / np.maximum(track.products.sums, 1e-12)) if scaled else np.ones_like(track.start)

    def function(u):
        value, gradient = track(scale * u)
        return value + track.l1 * (scale @ u), scale * (gradient + track.l1)

    options = {"maxcor": memory, "ftol": 0, "gtol": 0, "maxiter": 10**9, "maxfun": 10**9}
    u = track.start / scale
    for _ in range(20):  # start again when a line search gives up
        u = minimize(function, u, jac=True, method="L-BFGS-B", bounds=Bounds(0), options=options).x


class _Smooth(accbpg.functions.RSmoothFunction):
    """accbpg's own losses take only a dense A, and form a copy of it for each gradient."""

    def __init__(self, track):
        self.track = track

    def __call__(self, x):
        return self.track(x, gradient=False)[0]

    def gradient(self, x):
        return self.track(x, value=False)[1]

    def func_grad(self, x, flag=2):
        return self.track(x)


def bregman(track, method, burg, **options):
    h = accbpg.BurgEntropyL1(track.l1) if burg else accbpg.ShannonEntropyL1(track.l1)
    L = track.products.b.sum() if burg else track.products.sums.max()
    getattr(accbpg, method)(_Smooth(track), h, L, track.start, maxitrs=10**6, epsilon=0, verbose=False, **options)


def settings(loss):
    """Each peer's candidate settings. The race keeps the quickest."""
    quasi_newton = {
        f"memory {memory}" + ", scaled" * scaled: partial(lbfgsb, memory=memory, scaled=scaled)
        for memory in (3, 5, 10, 20)
        for scaled in (False, True)
    }
    methods = {
        "ABPG": {"gamma": 2, "restart": True, "theta_eq": True},
        "ABPG_expo": {"gamma0": 3, "restart": True},
        "ABPG_gain": {"gamma": 2, "restart": True, "G0": 0.1},
    }
    accelerated = {
        f"{method}, {'Burg' if burg else 'Shannon'}": partial(bregman, method=method, burg=burg, **options)
        for method, options in methods.items()
        for burg in ((False, True) if loss == "poisson" else (False,))
    }
    return {"MLEM": {"": mlem}, "L-BFGS-B": quasi_newton, "accbpg": accelerated}
