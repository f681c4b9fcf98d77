"""The quick projector, its filter and the quick solver, against closed forms and SciPy."""

import tracemalloc

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d
from scipy.optimize import minimize
from skimage.transform import iradon

from mpibreg.methods import rounds
from mpibreg.threads import Threads
from mpibreg.tomography import fit, search
from mpibreg.tomography.beam import ParallelBeam
from mpibreg.tomography.ellipsoids import Ellipsoid, line_integrals, sampled, specimen
from mpibreg.tomography.projector import Projector
from mpibreg.tomography.shear import ShearProjector

from helpers import distance

ANGLES = np.radians(np.r_[0, 45, 90, 135, 1e-3, 26.565, np.random.default_rng(0).uniform(-180, 360, 41)])
ONE = Threads(1)


def shot(views, side, slices, noise=0.0):
    parts, beam = specimen(side, slices, 4), ParallelBeam(np.arange(views) * np.pi / views, side, (side - 1) / 2)
    clean = line_integrals(parts, beam.angles, slices, side, beam.center)
    return beam, clean + np.random.default_rng(1).normal(0, noise, clean.shape), sampled(parts, slices, side)


@pytest.mark.parametrize(
    ("bins", "center", "margin", "slices"), [(4, 0.0, 0, 1), (47, 23.0, 0, 3), (70, 21.3, 9.51, 2), (150, 140.2, 0, 1)]
)
def test_the_adjoint_is_exact_on_any_threads_and_views(bins, center, margin, slices):
    beam, random = ParallelBeam(ANGLES, bins, center, margin), np.random.default_rng(bins)
    one, many, views = ShearProjector(beam, ONE), ShearProjector(beam, Threads(5)), random.permutation(47)[:40]
    x, y = random.random((slices, beam.side, beam.side)), random.random((views.size, slices, bins))
    assert np.vdot(one.forward(x, views), y) == pytest.approx(np.vdot(x, one.back(y, views)), rel=1e-6)
    assert (many.forward(x, views) == one.forward(x)[views]).all()
    assert (many.back(y, views) == one.back(y, views)).all()
    assert not one.back(y, views)[:, ~beam.disc()].any()


@pytest.mark.parametrize(("side", "to_exact", "to_closed_forms"), [(40, 1e-6, 0.03), (150, 1e-3, 0.007)])
def test_it_is_close_to_the_exact_projector_and_to_closed_forms(side, to_exact, to_closed_forms):
    beam, parts = ParallelBeam(ANGLES, side, 0.51 * side), specimen(side, 1)
    found = ShearProjector(beam, ONE).forward(truth := sampled(parts, 1, side))
    assert distance(found.ravel(), Projector(beam, 1, ONE).matvec(truth.ravel())) < to_exact
    assert distance(found, line_integrals(parts, ANGLES, 1, side, beam.center)) < to_closed_forms


def test_filtered_back_projection_is_scikit_images():
    beam, sinogram, _ = shot(120, 101, 1)
    found = ShearProjector(beam, ONE).filtered_back_projection(sinogram)[0]
    assert distance(found, iradon(sinogram[:, 0].T, np.degrees(beam.angles))) < 0.03


@pytest.mark.parametrize("center", [6.3, 25.3, 44.0, 70.6])
def test_a_whole_turn_about_an_offset_axis_is_level_over_the_whole_field(center):
    beam = ParallelBeam(np.radians(np.arange(0, 360, 1.5)), 96, center)
    size = beam.field_of_view - 8
    sinogram = line_integrals([Ellipsoid(1.0, (0, 2, -3), (9, size, size))], beam.angles, 1, 96, center)
    found = ShearProjector(beam, ONE).filtered_back_projection(sinogram, 1.0)[0]
    assert found[beam.disc(size - 8)] == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize(("nonnegative", "in_a_subset"), [(False, 14), (True, 14), (False, 1)])
def test_it_ends_at_the_minimum_between_two_planes_even_if_its_subsets_are_too_small(
    nonnegative, in_a_subset, monkeypatch
):
    monkeypatch.setattr(fit, "GROUPS_IN_A_SUBSET", in_a_subset)
    (beam, values, truth), beta, edge = shot(42, 24, 4, 0.1), 30.0, 0.01
    values, inside, A = values[:, 1:3], beam.disc(), Projector(beam, 2, ONE, "f8")
    weights = np.exp(-values)

    def function(x):
        residual = A.matvec(x).reshape(values.shape) - values
        whole = np.concatenate([truth[:1], x.reshape(A.volume) * inside, truth[3:]])
        value, gradient = (weights * residual**2).sum() / 2, A.rmatvec((weights * residual).ravel()).reshape(A.volume)
        for axis, part in ((0, whole), (1, whole[1:3]), (2, whole[1:3])):
            slopes = np.clip(d := np.diff(part, axis=axis), -edge, edge)
            value += beta * (slopes * (d - slopes / 2)).sum()
            gradient -= beta * (np.diff(slopes, axis=axis, prepend=0, append=0) if axis else np.diff(slopes, axis=0))
        return value, (gradient * inside).ravel()

    bounds = [(0, None)] * A.shape[1] if nonnegative else None
    best = minimize(function, np.zeros(A.shape[1]), jac=True, method="L-BFGS-B", bounds=bounds, tol=1e-12)
    prior = fit.Prior(edge, inside, nonnegative, (truth[0], truth[3]))
    solver = fit.Fit(ShearProjector(beam, ONE), values, weights, prior, ONE)
    point, settled = solver.solve(np.ones(A.volume), beta, 1e-4, fit.Effort())
    assert settled and point.value == pytest.approx(best.fun, rel=1e-5)
    assert distance(point.x.ravel(), best.x) < 2e-3


def test_the_default_accuracy_takes_few_passes():
    beam, values, _ = shot(200, 128, 1, 0.03)
    A, edge, (quick, long) = ShearProjector(beam, ONE), 3e-4, (fit.Effort(), fit.Effort())
    solver = fit.Fit(A, values, np.ones(values.shape), fit.Prior(edge, beam.disc()), ONE)
    found, best = (
        solver.solve(A.filtered_back_projection(values, 0.7), 1200.0, tol, effort)[0]
        for tol, effort in ((0.1, quick), (1e-4, long))
    )
    assert quick.steps == 3 * rounds.STEPS and quick.passes < 9 < long.passes
    assert found.value < 1.005 * best.value


def test_a_solve_from_an_earlier_point_saves_a_projection_and_changes_nothing():
    beam, values, _ = shot(60, 40, 2, 0.03)
    solver = fit.Fit(ShearProjector(beam, ONE), values, np.ones(values.shape), fit.Prior(1e-3, beam.disc()), ONE)
    earlier, (plain, quick) = (
        solver.solve(np.zeros((2, 40, 40)), 100.0, 0.5, fit.Effort())[0],
        (fit.Effort(), fit.Effort()),
    )
    expected = solver.solve(earlier.x, 300.0, 0.5, plain, is_close=True)[0]
    solver.prepare(earlier.x.shape, fit.Effort())
    found = solver.solve(earlier, 300.0, 0.5, quick, is_close=True)[0]
    assert (found.x == expected.x).all() and found.value == expected.value
    assert quick.passes == pytest.approx(plain.passes - 1.5)


def test_a_solve_holds_six_volumes():
    beam, values, _ = shot(28, 256, 8)
    solver = fit.Fit(ShearProjector(beam, ONE), values, np.ones(values.shape), fit.Prior(1e-3, beam.disc()), ONE)
    start = solver.solve(np.zeros((8, 256, 256)), 100.0, 0.5, fit.Effort(lambda effort: effort.steps < 1))[0].x
    tracemalloc.start()
    solver.solve(start, 100.0, 0.5, fit.Effort(lambda effort: effort.steps < 3), is_close=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 7 * start.nbytes


def test_the_search_solves_its_points_well_enough_where_the_solver_is_slow(monkeypatch):
    """That is on a small object with soft edges and little noise, in a wide field."""
    beam = ParallelBeam(np.arange(60) * np.pi / 60, 256, 127.5)
    values = gaussian_filter1d(line_integrals(specimen(100, 1, 4), beam.angles, 1, beam.bins, beam.center), 1.0)
    values += np.random.default_rng(1).normal(0, 0.004, values.shape)
    A, weights, prior = ShearProjector(beam, ONE), np.ones(values.shape), fit.Prior(4e-4, beam.disc())
    arguments = (A, values, weights, lambda each: A.filtered_back_projection(each, 0.7), prior, ONE)
    found = search.search(*arguments).smooth
    monkeypatch.setattr(search, "_TOL", 0.003)
    assert found == pytest.approx(search.search(*arguments).smooth, rel=0.15)


@pytest.mark.parametrize("flaw", ["none", "blurred noise", "outliers"])
def test_the_search_finds_about_the_best_smoothness(flaw):
    (beam, clean, truth), random = shot(100, 96, 2), np.random.default_rng(2)
    noise = random.normal(0, 0.06, clean.shape)
    values = clean + (2 * gaussian_filter1d(noise, 1.0) if flaw == "blurred noise" else noise)
    if flaw == "outliers":  # in views that are held out
        values[[5, 25, 45], 0, [30, 50, 70]] = 300
    A, weights, prior = ShearProjector(beam, ONE), np.ones(clean.shape), fit.Prior(4e-4, beam.disc())
    choice = search.search(A, values, weights, lambda each: A.filtered_back_projection(each, 0.7), prior, ONE)
    values = np.where(values == 300, clean, values)
    solver, start = fit.Fit(A, values, weights, prior, ONE), A.filtered_back_projection(values, 0.7)
    errors = [
        distance(solver.solve(start, choice.smooth * factor, 0.1, fit.Effort())[0].x, truth)
        for factor in (1, 0.25, 0.5, 2, 4)
    ]
    assert errors[0] < 1.1 * min(errors) and not choice.ran_out
