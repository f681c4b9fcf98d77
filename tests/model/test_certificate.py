import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mpibreg
from mpibreg.model.certificate import certificate_for
from mpibreg.model.objective import Sample
from mpibreg.operators.block_loss import BlockLoss, make_block
from mpibreg.options import SolverOptions
from mpibreg.problems import examples
from mpibreg.settings import Settings

from helpers import cvxpy_minimum, low_counts


@given(
    seed=st.integers(0, 1000),
    loss=st.sampled_from(["kl", "poisson"]),
    l1=st.sampled_from([0.0, 0.3]),
    r=st.sampled_from([0.0, 0.4]),
    smooth=st.sampled_from([0.0, 0.5]),
    weakness=st.sampled_from([1.0, 1e-4, 0.0]),
)
def test_the_bound_never_exceeds_the_minimum_and_meets_it_there(seed, loss, l1, r, smooth, weakness):
    A, b = low_counts(seed, 24, 6)
    A[:, 0] += 0.1
    A[:, 4] *= weakness if smooth else 1
    b = b + 0.5 if loss == "kl" else b
    options = {"l1": l1, "smooth": smooth, "shape": (2, 3)}
    minimum, best = cvxpy_minimum(loss, A, b, r=r, **options)
    objective = Settings.of(SolverOptions(loss=loss, **options)).objective
    part = BlockLoss(make_block(A, 1), objective.loss, b, np.full(b.size, r))
    certificate, random = certificate_for(objective, part.totals(False), b.size, True), np.random.default_rng(seed)
    for spread in (3, 1, 0.1, 0.01, 0.001, 0.001, 0.001, 0):
        x = np.maximum(best, 1e-12) * random.lognormal(0, spread, 6)
        at = objective.penalise(Sample(x, *part.evaluate(x)))
        bound = certificate.bound(at)
        assert bound - 1e-7 <= minimum <= at.value + 1e-7
    assert bound == pytest.approx(minimum, abs=2e-2)


@pytest.mark.parametrize("options", [{}, {"edge": 0.5}, {"penalty": "relative"}])
def test_a_smoothed_scan_with_an_empty_column_is_proven(options):
    scan = examples.tomography(16)
    A = scan.A.toarray()
    A[:, 100] = 0
    assert mpibreg.solve(A, scan.b, shape=(16, 16), smooth=1, **options).status == "converged"
