import numpy as np
import pytest
from scipy.optimize import approx_fprime, minimize

from mpibreg.model.geometries import GEOMETRIES, Euclidean
from mpibreg.model.losses import LOSSES
from mpibreg.model.objective import Objective
from mpibreg.model.prox import central_step
from mpibreg.model.roughness import Huber, RelativeDifference
from mpibreg.operators.block_loss import BlockLoss, make_block

from helpers import objective

H = {
    "entropy": lambda x: x @ np.log(x),
    "burg": lambda x: -np.log(x).sum(),
    "euclidean": lambda x: x @ x / 2,
    "hellinger": lambda x: -np.sqrt(1 - x * x).sum(),
    "quartic": lambda x: (x @ x) ** 2 / 4 + x @ x / 2,
}
PAIRS = [(name, geometry) for name, loss in LOSSES.items() for geometry in loss.geometries]


def small(name, background=0.0):
    random = np.random.default_rng(1)
    A, b = random.random((9, 4)), 0.5 + random.random(9)
    return A, b, BlockLoss(make_block(A, 1), LOSSES[name], b, np.full(9, background))


@pytest.mark.parametrize("name", LOSSES)
def test_gradient_matches_finite_differences(name):
    A, b, part = small(name, 0.3)
    x = np.array([0.2, 0.9, 0.4, 0.6])
    value, gradient = part.evaluate(x)
    assert value == pytest.approx(objective(name, A, b, x, r=0.3))
    assert gradient == pytest.approx(approx_fprime(x, lambda x: objective(name, A, b, x, r=0.3)), rel=1e-5)


@pytest.mark.parametrize(("name", "geometry"), PAIRS)
def test_the_descent_lemma_holds_with_the_stated_smoothness(name, geometry):
    A, b, part = small(name)
    L, h = LOSSES[name].smoothness(part, b), GEOMETRIES[geometry]
    for x, y in np.random.default_rng(2).uniform(0.01, 0.99, (200, 2, 4)):
        divergence = H[geometry](y) - H[geometry](x) - h.gradient(x) @ (y - x)
        linear = objective(name, A, b, x) + part.gradient(x) @ (y - x)
        assert objective(name, A, b, y) <= linear + L * divergence + 1e-12


@pytest.mark.parametrize("geometry", GEOMETRIES)
@pytest.mark.parametrize(("weight", "edge"), [(0, np.inf), (3, np.inf), (300, np.inf), (3, 0.05)])
def test_the_central_step_is_the_minimiser(geometry, weight, edge):
    u = np.array([1.5, 0.3, 2.0, 0.05]) * (1 if geometry == "burg" else np.array([1, -1, -1, 1]))
    roughness = Huber(shape=(4,), weight=weight, edge=edge) if weight else None
    step = central_step(
        Objective(LOSSES["kl"], GEOMETRIES[geometry], 0.2, roughness), 0.5, np.array([0.1, 0.5, 0.2, 0.7])
    )

    def total(x):
        d = np.abs(np.diff(x))
        huber = np.where(d <= edge, d * d / 2, min(edge, 1e9) * (d - min(edge, 1e9) / 2))
        return H[geometry](x) + u @ x + 0.5 * (0.2 * np.abs(x).sum() + weight * huber.sum())

    assert step(step.initial) == pytest.approx([0.1, 0.5, 0.2, 0.7])
    with np.errstate(divide="ignore"):
        x = step(u)
    box = {"hellinger": (-1, 1), "entropy": (1e-9, None), "burg": (1e-9, None)}.get(geometry, (None, None))
    best = minimize(total, x * 0.99, method="Nelder-Mead", bounds=[box] * 4, options={"fatol": 1e-14, "xatol": 1e-9})
    assert total(x) <= best.fun + 1e-10


@pytest.mark.parametrize("geometry", ["entropy", "burg", "euclidean"])
@pytest.mark.parametrize("weight", [0.3, 30])
def test_the_central_step_with_the_relative_penalty(geometry, weight):
    u = np.array([1.5, 0.3, 2.0, 0.05]) * (1 if geometry == "burg" else np.array([1, -1, -1, 1]))
    h = Euclidean(nonnegative=True) if geometry == "euclidean" else GEOMETRIES[geometry]
    penalty = RelativeDifference(shape=(4,), weight=weight, epsilon=0.01)
    x = central_step(Objective(LOSSES["kl"], h, 0.2, penalty), 0.5, np.array([0.1, 0.5, 0.2, 0.7]))(u)

    def total(x):
        d = np.diff(x)
        return (
            H[geometry](x) + u @ x + 0.1 * x.sum() + weight / 2 * (d * d / (x[1:] + x[:-1] + 2 * abs(d) + 0.01)).sum()
        )

    options = {"fatol": 1e-14, "xatol": 1e-9}
    assert (
        total(x)
        <= minimize(total, x + 0.01, method="Nelder-Mead", bounds=[(1e-9, None)] * 4, options=options).fun + 1e-10
    )
