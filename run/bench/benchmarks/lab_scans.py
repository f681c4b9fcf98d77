"""Measured scans: a cylinder in a cone beam, and discs in a fan. docs/cone-beams.md says whose they are."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from PIL import Image
from scipy.io import loadmat
from scipy.ndimage import gaussian_filter

import mpibreg
from mpibreg.engine.outcome import Observer
from mpibreg.threads import Threads
from mpibreg.tomography.cone.projector import ConeProjector
from mpibreg.tomography.cone.survey import survey
from mpibreg.tomography.corrections import steps
from mpibreg.tomography.options import ReconstructOptions
from mpibreg.tomography.scan import scan_of_arrays

from bench.common import CORES, table

_CYLINDER = {"source_axis": 308.7, "source_detector": 457.7, "pixel_size": 127 / 343, "flat": "auto", "sideways": True}
_DISCS = {"source_axis": 410.66, "source_detector": 553.74, "pixel_size": 0.2}
_HELD_OUT = 6  # one view in so many


def cylinder(folder, binned=2):
    """The views that were held out are corrected like the others. Only rows whose rays stay in the volume count."""
    files = sorted(Path(folder).glob("Projection*.png"), key=lambda path: int(path.stem.removeprefix("Projection")))
    counts, flags = np.array([np.asarray(Image.open(file)) for file in files]), _CYLINDER | {"bin": binned}
    degrees, unseen = -360 * np.arange(len(files)) / len(files), np.arange(len(files)) % _HELD_OUT == _HELD_OUT // 2
    scan = scan_of_arrays(counts, degrees, ReconstructOptions(**flags))
    found = survey(scan, Observer())[0]
    beam = replace(found.cone(scan), margin=0.0)
    beyond = max(-beam.slices_seen(range(beam.rows)).start, 1)
    data = steps.corrected(scan, found.flaws, found.axis, 0, scan.rows)[0].filled()[unseen, beyond:-beyond]
    projector = ConeProjector(replace(beam, angles=beam.angles[unseen]), Threads(CORES))
    ours, fdk = (mpibreg.reconstruct(counts[~unseen], degrees[~unseen], quick=each, **flags) for each in (False, True))
    blurred = {f"FDK, blurred by σ = {size}": gaussian_filter(fdk, size) for size in (0.5, 1)}
    for name, x in ({"the default": ours, "FDK": fdk} | blurred).items():
        predicted = projector.bands.as_views(projector.matvec(x.ravel()))[:, beyond:-beyond]
        yield name, f"{np.linalg.norm(predicted - data) / np.linalg.norm(data):.4f}"


def disc(path):
    """The published image is the middle of our grid. Its corners lie outside the field of view, and are not zero."""
    sinogram = loadmat(path, simplify_cells=True)["CtDataFull"]["sinogram"][:720:12]
    published = loadmat(next(path.parent.glob(f"{path.stem.removesuffix('_full')}_*recon_fbp.mat")))["reconFullFbp"]
    axis, row = np.arange(512) - 255.5, [path.stem]
    inside = np.hypot(axis, axis[:, None]) < 256
    for quick in (False, True):
        x = mpibreg.reconstruct(sinogram, "0:360", quick=quick, **_DISCS)[24:-24, 24:-24]
        miss, size = gaussian_filter(x - published, 2), gaussian_filter(published, 2)
        row += [f"{np.linalg.norm(miss[at]) / np.linalg.norm(size[at]):.1%}" for at in (..., inside)]
    return row


def run(options, folder):
    if options.cylinder:
        table("The cylinder, binned by 2", ("Volume", "error in the unseen views"), cylinder(options.cylinder))
    if options.discs:
        header = ("Disc", "the default", "within the circle", "FDK", "within the circle")
        rows = map(disc, sorted(Path(options.discs).glob("htc2022_*_full.mat")))
        table("From 60 views: the distance to the published image, with both blurred by σ = 2", header, rows)
