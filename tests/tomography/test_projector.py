"""The projector against closed forms and its peers."""

import numpy as np
import pytest
from skimage.transform import radon

from mpibreg.threads import Threads
from mpibreg.tomography.beam import ParallelBeam
from mpibreg.tomography.ellipsoids import Ellipsoid, line_integrals, sampled, specimen
from mpibreg.tomography.projector import Projector, ShearedProjector

from helpers import distance

ANGLES = np.radians(np.r_[0, 45, 90, 135, np.random.default_rng(0).uniform(-180, 360, 23)])


def projector(bins, slices=1, center=None, angles=ANGLES, margin=0.0, threads=2, **options):
    beam = ParallelBeam(angles, bins, (bins - 1) / 2 if center is None else center, margin)
    return Projector(beam, slices, Threads(threads), **options)


@pytest.mark.parametrize(
    ("slices", "dtype", "rel"), [(1, "f4", 1e-5), (3, "f8", 1e-13), (8, "f4", 1e-5), (19, "f4", 1e-5)]
)
def test_the_adjoint_is_exact(slices, dtype, rel):
    random = np.random.default_rng(slices)
    A = projector(70, slices, 21.3, margin=9, dtype=dtype)
    x, y = 1e-30 * random.random(A.shape[1]), 1e35 * random.random(A.shape[0])
    assert A.matvec(x) @ y == pytest.approx(x @ A.rmatvec(y), rel=rel)


def test_a_disc_has_the_chords_of_a_circle():
    A, disc = projector(128, center=60.25), [Ellipsoid(1.0, (0, -11.0, 17.0), (1, 30, 30))]
    across = np.arange(128) - 60.25 - (17 * np.cos(ANGLES) + 11 * np.sin(ANGLES))[:, None]
    chords = 2 * np.sqrt(np.maximum(900 - across**2, 0))
    assert distance(A.matvec(sampled(disc, 1, 128).ravel()), chords.ravel()) < 0.01
    assert distance(line_integrals(disc, ANGLES, 1, 128, 60.25)[:, 0], chords) < 0.01


def test_ellipsoids_have_their_closed_forms_on_any_threads():
    parts = specimen(128, 5)
    one, two = (projector(128, 5, 66.1, threads=count).matvec(sampled(parts, 5, 128).ravel()) for count in (1, 2))
    assert (one == two).all()
    assert distance(one, line_integrals(parts, ANGLES, 5, 128, 66.1).ravel()) < 0.007


@pytest.mark.parametrize("degrees", [0, 1, 18.435, 26.565, 44, 45, 63.435, 135])
def test_there_is_no_moire(degrees):
    A = projector(128, angles=np.radians([degrees]))
    assert A.rmatvec(np.ones(128))[A.beam.disc(60).ravel()] == pytest.approx(1, abs=1e-5)
    axis = np.arange(128) - 63.5
    view = A.matvec(np.exp(-(axis**2 + axis[:, None] ** 2) / 450).ravel())
    assert view == pytest.approx(np.sqrt(450 * np.pi) * np.exp(-(axis**2) / 450), abs=0.003 * view.max())


def test_it_is_turned_as_scikit_image_has_it():
    image, degrees = sampled(specimen(101, 1), 1, 101)[0], np.arange(0, 180, 1.5)
    A, theirs = projector(101, angles=np.radians(degrees)), radon(image, degrees)
    assert distance(A.matvec(image.ravel()), theirs.T.ravel()) < 0.003


def test_it_is_astras_distance_driven_projector():
    astra = pytest.importorskip("astra")
    rays, grid = astra.create_proj_geom("parallel", 1, 96, ANGLES), astra.create_vol_geom(96, 96)
    theirs, image = astra.OpTomo(astra.create_projector("distance_driven", rays, grid)), sampled(specimen(96, 1), 1, 96)
    assert distance(projector(96).matvec(image.ravel()), theirs @ image.ravel()) < 1e-3


@pytest.mark.parametrize("kind", [Projector, ShearedProjector])
def test_some_views_are_those_rows_of_the_whole_in_any_unit(kind):
    beam = ParallelBeam(np.radians(np.arange(0, 360, 7.0)), 30, 20.0)
    A, x = Projector(beam, 2, Threads(1), "f8"), 1e-60 * np.random.default_rng(0).random(2 * beam.side**2)
    rows = np.arange(A.shape[0]).reshape(A.sinogram)[3::5].ravel()
    some, y = kind(beam, 2, Threads(1)).rows(rows), np.isin(np.arange(A.shape[0]), rows) * 1e60
    assert distance(some.matvec(x), A.matvec(x)[rows]) < 1e-5
    assert distance(some.rmatvec(y[rows]), A.rmatvec(y)) < 1e-5
