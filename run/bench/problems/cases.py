"""Seeded small problems of every kind, for the sweep."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse


@dataclass
class Case:
    """A problem in natural units, and the other units, start and cluster that mpibreg meets it in."""

    A: np.ndarray
    b: np.ndarray
    r: float
    model: dict
    kind: str
    brightness: float
    matrix_unit: float
    data_unit: float
    start: np.ndarray | None
    run: dict
    workers: int
    is_sparse: bool

    @property
    def x_unit(self):
        return self.data_unit / self.matrix_unit

    @property
    def value_unit(self):
        return self.data_unit ** (2 if self.model["loss"] == "least-squares" else 1)

    def converted(self):
        """A, b and the options of `solve`, in the other units."""
        options, x, value = dict(self.model), self.x_unit, self.value_unit
        factors = {"l1": value / x, "edge": x, "epsilon": x}
        factors["smooth"] = value / x if options.get("penalty") == "relative" else value / x**2
        options |= {name: options[name] * factor for name, factor in factors.items() if name in options}
        options |= {"background": self.r * self.data_unit, "x0": None if self.start is None else self.start * x}
        A = self.A * self.matrix_unit
        return sparse.csr_array(A) if self.is_sparse else A, self.b * self.data_unit, options | self.run


def _matrix(random, kind, n):
    m = {"wide": max(2, n // 2), "blur": n, "diagonal": n}.get(kind, int(n * random.uniform(1.5, 4)))
    if kind == "blur":
        A = np.exp(-0.5 * ((np.arange(n)[:, None] - np.arange(n)) / random.uniform(0.5, 1.5)) ** 2)
        return A / A.sum(axis=0)
    if kind == "diagonal":
        return np.diag(random.lognormal(0, 1, n))
    A = random.random((m, n))
    if kind != "dense":
        A *= random.random((m, n)) < random.uniform(0.1, 0.5)
    if random.random() < 0.3:
        A *= 10 ** random.uniform(-2, 2, n)
    if random.random() < 0.2:
        A[:, random.integers(n)] = 0
    A[~A.any(axis=1), random.integers(n)] = 0.5
    return A


def _penalty(random, model, shape, level):
    kind = random.choice(["none", "quadratic", "huber", "relative"], p=[0.55, 0.15, 0.12, 0.18])
    if kind == "none" or (kind == "relative" and model.get("nonnegative") is False):
        return {}
    weight = 10 ** random.uniform(-2, 1) * (level if model["loss"] == "least-squares" else 1)
    if kind == "relative":
        return {"shape": shape, "smooth": weight, "penalty": "relative", "epsilon": 0.01 * level}
    return {"shape": shape, "smooth": weight / level} | ({"edge": 0.1 * level} if kind == "huber" else {})


def case(seed):
    random = np.random.default_rng(seed)

    def sometimes(chance, low, high):
        return 10 ** random.uniform(low, high) if random.random() < chance else 1.0

    shape = (int(random.integers(1, 6)), int(random.integers(2, 8)))
    n, kind = shape[0] * shape[1], str(random.choice(["dense", "sparse", "sparse", "blur", "wide", "diagonal"]))
    A, level, brightness = _matrix(random, kind, n), 10 ** random.uniform(-0.5, 3), sometimes(0.35, 0, 12)
    truth = level * random.lognormal(0, 1, n) * (random.random(n) < random.choice([0.4, 1.0]))
    truth[random.integers(n)] = level * brightness
    r = float(random.choice([0, 0, 0.1, 3]) * level)
    b = A @ truth + r
    loss = str(random.choice(["poisson", "kl", "least-squares"], p=[0.5, 0.25, 0.25]))
    if random.random() > 0.1:
        b = random.poisson(b).astype(float)
    b = np.where(b > 0, b, 0.3) if loss == "kl" else b

    model = {"loss": loss, "l1": float(random.choice([0, 0, 0.01, 10 ** random.uniform(-3, 9)]))}
    if loss == "least-squares":
        model["nonnegative"] = bool(random.random() < 0.5)
    model |= _penalty(random, model, shape, level)
    algorithm = str(random.choice(["async", "async", "sync", "piag"]))
    algorithm = "fast" if random.random() < 0.85 else algorithm
    workers = int(random.choice([1, 1, 2, 3, 7]))
    run = {"algorithm": algorithm, "tol": float(random.choice([1e-4, 1e-4, 1e-3, 1e-6]))}
    run |= {"step": 0.2} if algorithm == "piag" else {}
    if workers > 1 and random.random() < 0.5:
        run |= {"slow": {workers: 6.0}, "balance": bool(random.random() < 0.5)}
    start = None
    if random.random() < 0.4:
        start = level * sometimes(0.8, -6, 6) * (np.ones(n) if random.random() < 0.5 else random.lognormal(0, 1, n))
    units = sometimes(0.5, -12, 12), sometimes(0.5, -12, 12)
    return Case(A, b, r, model, kind, brightness, *units, start, run, workers, bool(random.random() < 0.5))
