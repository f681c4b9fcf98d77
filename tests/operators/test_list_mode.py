"""Events against the same data in bins."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

import mpibreg

from bench.problems.operators import Counted, Scan
from helpers import cvxpy_minimum, distance, low_counts, simulate

A, B = low_counts(2)
RANDOM = np.random.default_rng(0)
BINS = RANDOM.permutation(np.repeat(np.arange(B.size), B.astype(int)))
ONES, SUMS = np.ones(BINS.size), A.sum(axis=0)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, aslinearoperator, Counted])
@pytest.mark.parametrize("model", [{"l1": 0.5}, {"shape": (5, 6), "smooth": 2.0}])
def test_the_minimiser_and_the_bound_are_those_of_the_bins(form, model):
    minimum, best = cvxpy_minimum("poisson", A, B, r=0.3, **model)
    units, seen = 10 ** RANDOM.uniform(-6, 3, BINS.size), []  # of each row, which change only the constant
    events = form(units[:, None] * A[BINS])
    result = mpibreg.solve(events, ONES, background=0.3 * units, sensitivity=SUMS, callback=seen.append, **model)
    assert distance(result.x, best) < 1e-3
    assert result.status == "converged"
    # The constant, by the formula in the docs.
    ceilings = 0.3 + B.sum() * A[BINS].sum(axis=1) / SUMS.min()
    constant = np.log(ceilings).sum() - 0.3 * B.size + B.sum() - B @ np.log(np.maximum(B, 1))
    assert result.objective == pytest.approx(minimum + constant, rel=1e-6)
    assert max(state.lower_bound for state in seen) <= minimum + constant + 1e-7


def test_counts_masks_and_empty_rows():
    best = cvxpy_minimum("poisson", A, B, l1=0.5)[1]
    rows, counts = np.vstack([A, A[:2], np.zeros(30)]), np.r_[B, 50, np.nan, 3]
    with pytest.warns(UserWarning, match="unless sensitivity leaves out their lines"):
        result = mpibreg.solve(rows, counts, mask=np.isin(np.arange(93), (90, 91)), sensitivity=SUMS, l1=0.5)
    assert distance(result.x, best) < 1e-3


@pytest.mark.parametrize("balance", [True, False])
def test_subset_steps_on_unequal_workers(balance):
    scan = Scan(32, 64, 1e4, seed=1)
    bins = scan.events()
    best = mpibreg.solve(scan.A, scan.b, background=scan.r, tol=1e-8, **scan.options).x
    options = scan.options | {"sensitivity": scan.sensitivity, "slow": {3: 5.0}, "balance": balance}
    result = simulate(scan.A[bins], np.ones(bins.size), 3, background=scan.r, **options)
    assert distance(result.x, best) < 1e-3
    assert result.iterations > 8 * result.passes


def test_the_papers_algorithm_descends_to_it():
    rows, counts = np.array([[2.0, 1.0], [1.0, 3.0], [1.0, 1.0]]), np.array([4.0, 7.0, 3.0])
    result = simulate(rows, counts, 2, sensitivity=rows.sum(axis=0), algorithm="async", tol=1e-7)
    assert result.x == pytest.approx([1, 2], rel=1e-2)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"sensitivity": SUMS[1:]}, "29 entries, but A has 30 columns"),
        ({"sensitivity": -SUMS}, "not negative"),
        ({"sensitivity": 0 * SUMS}, "is 0 wherever"),
        ({"sensitivity": np.r_[0, SUMS[1:]]}, "support=sensitivity > 0"),
        ({"sensitivity": SUMS, "loss": "kl"}, "needs loss='poisson'"),
    ],
)
def test_a_bad_sensitivity_is_refused(options, words):
    with pytest.raises(mpibreg.InputError, match=words):
        mpibreg.solve(A[BINS], ONES, **options)


def test_a_log_resumes_only_with_its_sensitivity():
    options = {"log": "run.h5", "l1": 0.5}
    mpibreg.solve(A[BINS], ONES, sensitivity=SUMS, max_iterations=4, **options)
    for other in (SUMS[::-1], None):
        with pytest.raises(mpibreg.InputError, match="different problem"):
            mpibreg.solve(A[BINS], ONES, sensitivity=other, resume=True, **options)
    result = mpibreg.solve(A[BINS], ONES, sensitivity=SUMS, resume=True, **options)
    assert distance(result.x, cvxpy_minimum("poisson", A, B, l1=0.5)[1]) < 1e-3


@pytest.mark.parametrize("form", [aslinearoperator, Counted])
def test_a_log_resumes_only_with_its_events(form):
    options = {"log": "run.h5", "sensitivity": SUMS, "resume": True}
    first = mpibreg.solve(form(A[BINS]), ONES, **options)
    with pytest.raises(mpibreg.InputError, match="different problem"):
        mpibreg.solve(form(A[np.r_[BINS[1:], (BINS[0] + 1) % B.size]]), ONES, **options)
    assert mpibreg.solve(form(A[BINS[::-1]].astype("f4")), ONES, **options).objective == first.objective


def test_the_choice_of_beta_does_not_depend_on_how_events_are_listed():
    scan = Scan(20, 30, 3e4)
    options = scan.options | {"smooth": "auto", "background": scan.r, "tol": 1e-2}
    of_bins = distance(mpibreg.solve(scan.A, scan.b, **options).x, scan.truth)
    bins, seen = np.sort(scan.events()), scan.b > 0
    for rows, counts in (scan.A[bins], np.ones(bins.size)), (scan.A[seen], scan.b[seen]):
        x = mpibreg.solve(rows, counts, sensitivity=scan.sensitivity, **options).x
        assert distance(x, scan.truth) < 1.15 * of_bins
