import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mpibreg.blocks.part import Part, make_block
from mpibreg.model.objective import Sample
from mpibreg.settings import Settings

from helpers import cvxpy_minimum, low_counts


def assess(A, b, r, x, **options):
    objective = Settings.of(options).objective
    part = Part(make_block(A, 1), objective.loss, b, np.full(b.size, r))
    with np.errstate(over="ignore"):
        return objective.assess(Sample(x, *part.evaluate(x)), part.totals)[1:]


@given(
    seed=st.integers(0, 1000),
    loss=st.sampled_from(["kl", "poisson"]),
    l1=st.sampled_from([0.0, 0.3]),
    r=st.sampled_from([0.0, 0.4]),
    smooth=st.sampled_from([0.0, 0.5]),
)
def test_the_bound_never_exceeds_the_minimum_and_meets_it_there(seed, loss, l1, r, smooth):
    A, b = low_counts(seed, 24, 6)
    b = b + 0.5 if loss == "kl" else b
    options = {"l1": l1, "smooth": smooth, "shape": (2, 3)}
    minimum, best = cvxpy_minimum(loss, A, b, r=r, **options)
    best, random = np.maximum(best, 1e-12), np.random.default_rng(seed)
    for spread in (3, 1, 0.1, 0.01, 0.001):
        value, bound = assess(A, b, r, best * random.lognormal(0, spread, 6), loss=loss, **options)
        assert bound - 1e-7 <= minimum <= value + 1e-7
    assert assess(A, b, r, best, loss=loss, **options)[1] == pytest.approx(minimum, abs=1e-2)


@pytest.mark.parametrize("loss", ["kl", "poisson"])
def test_the_bound_equals_its_sums_over_rows(loss):
    random = np.random.default_rng(0)
    A, b, r = random.random((30, 4)), 2 + 3 * random.random(30), 0.2
    x = np.maximum(cvxpy_minimum(loss, A, b, 0.1, r)[1], 0) + 0.001
    z, s = A @ x + r, A.sum(axis=0)
    if loss == "kl":
        y = np.log(z / b)
        t = np.max(-(A.T @ y + 0.1) / s)
        expected = b.sum() - np.exp(t) * z.sum() + r * (y + t).sum()
    else:
        w = b / z * np.min((s + 0.1) / (A.T @ (b / z)))
        expected = b @ np.log(w) + r * (1 - w).sum()
    assert assess(A, b, r, x, loss=loss, l1=0.1)[1] == pytest.approx(expected, rel=1e-10)
