"""Least squares to 1e-6, against LSQR where x is free and L-BFGS-B where x ≥ 0."""

import time
from statistics import median

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, minimize
from scipy.sparse.linalg import LinearOperator, lsqr

import mpibreg
from mpibreg.engine.local import keep_freed_memory
from mpibreg.problems import examples

from bench.common import spread, table

_TARGET, _MOST = 1e-6, 1000


def problems():
    random = np.random.default_rng(5)

    def posed(A, x, noise):
        z = A @ x.ravel()
        return A, z + noise * z.std() * random.standard_normal(z.size)

    signal = random.standard_normal(2000).clip(0)
    yield "Gaussian, 10,000 × 2,000", *posed(random.standard_normal((10_000, 2000)), signal, 0.1)
    yield "uniform, 10,000 × 2,000", *posed(random.random((10_000, 2000)), signal, 0.1)
    uneven = sparse.random_array((100_000, 20_000), density=0.002, format="csr", rng=random)
    yield (
        "sparse, 4M entries, uneven columns",
        *posed((uneven * random.lognormal(0, 1, 20_000)).tocsr(), np.tile(signal, 10), 0.1),
    )
    yield (
        "tomography, 64², with a ridge",
        *posed(_with_a_ridge(examples.tomography(64, 25_000).A), examples.phantom(64), 0.03),
    )


def _with_a_ridge(A):
    """Without one, the last digits are in patterns that the rays hardly see, and nobody gets them."""
    return sparse.vstack([A, sparse.eye_array(A.shape[1])], format="csr")


class _Reached(Exception):
    pass


def _lbfgsb(A, b, goal, memory, scale):
    def function(u):
        residual = A @ (scale * u) - b
        if (value := residual @ residual / 2) <= goal:
            raise _Reached
        return value, scale * (A.T @ residual)

    began, options = time.perf_counter(), {"maxcor": memory, "maxfun": _MOST, "ftol": 0, "gtol": 0}
    try:
        minimize(function, np.zeros(A.shape[1]), jac=True, method="L-BFGS-B", bounds=Bounds(0), options=options)
    except _Reached:
        return time.perf_counter() - began
    return np.inf


def _lsqr(A, b, goal, scale):
    """It is told how many iterations it needs. The function returned times those."""
    scaled = LinearOperator(A.shape, lambda u: A @ (scale * u), lambda y: scale * (A.T @ y), dtype=float)

    def misses(count):
        return lsqr(scaled, b, atol=0, btol=0, conlim=0, iter_lim=count)[3] ** 2 / 2 > goal

    low, high = 0, 8
    while misses(high):
        if high > _MOST:
            return lambda: np.inf
        low, high = high, 2 * high
    while high - low > max(1, high // 40):
        low, high = (middle, high) if misses(middle := (low + high) // 2) else (low, middle)

    def seconds():
        began = time.perf_counter()
        misses(low + 1)
        return time.perf_counter() - began

    return seconds


def _row(name, A, b, nonnegative, repeats):
    options = {"loss": "least-squares", "nonnegative": nonnegative, "tol": 1e-9}
    goal = mpibreg.solve(A, b, **options).objective * (1 + _TARGET)
    began = time.perf_counter()
    norms = np.sqrt(np.ravel((A * A).sum(axis=0)) if sparse.issparse(A) else np.einsum("ij,ij->j", A, A))
    scalings = [(1.0, 0.0), (1 / norms, time.perf_counter() - began)]
    if nonnegative:
        peers = [
            (lambda m=memory, s=scale: _lbfgsb(A, b, goal, m, s), cost)
            for memory in (5, 20)
            for scale, cost in scalings
        ]
    else:
        peers = [(_lsqr(A, b, goal, scale), cost) for scale, cost in scalings]
    peer, cost = min(peers, key=lambda each: each[0]() + each[1])
    pairs = []
    for _ in range(repeats):
        time.sleep(0.2)  # until BLAS's threads have stopped spinning
        ours = mpibreg.solve(A, b, callback=lambda state: state.objective <= goal, **options)
        pairs.append((ours.seconds, peer() + cost))
    figures = (
        f"{ours.passes:.0f}",
        f"{median(mine for mine, _ in pairs):.3g}",
        spread([theirs / mine for mine, theirs in pairs]),
    )
    return name, "x ≥ 0, L-BFGS-B" if nonnegative else "free, LSQR", *figures


def run(options, folder):
    keep_freed_memory()
    rows = (_row(*problem, nonnegative, options.repeats) for problem in problems() for nonnegative in (False, True))
    table("Least squares to 1e-6", ("Problem", "Against", "our passes", "our seconds", "times sooner"), rows)
