"""Scans: the projector against ASTRA, whole reconstructions against svMBIR, and each rank's memory."""

import sys
import time
import warnings
from functools import partial

import astra
import h5py
import numpy as np
import svmbir
from algotom.prep.removal import remove_stripe_based_sorting
from skimage.transform import iradon

import mpibreg
from mpibreg.threads import Threads
from mpibreg.tomography.beam import ParallelBeam
from mpibreg.tomography.corrections import fields, rings
from mpibreg.tomography.ellipsoids import exposed, line_integrals, sampled, specimen
from mpibreg.tomography.projector import Projector

from bench.common import CORES, interleaved, python, spread, table

_VIEWS, _HELD_OUT = 180, 6  # one view in so many
_CACHE = f"{sys.prefix}/svmbir"


def _error(found, truth):
    return np.linalg.norm(found - truth) / np.linalg.norm(truth)


def _timed(call):
    began = time.perf_counter()
    return call(), time.perf_counter() - began


def _each(function, planes):
    return list(map(function, planes))


def _projector(side, slices, repeats):
    angles = np.arange(_VIEWS) * np.pi / _VIEWS
    ours = Projector(ParallelBeam(angles, side, (side - 1) / 2), slices, Threads(1))
    x = np.random.default_rng(0).random((slices, side, side)).astype("f4")
    y = ours.matvec(x.ravel().astype(float))
    geometries = astra.create_proj_geom("parallel", 1.0, side, angles), astra.create_vol_geom(side, side)
    kinds = [astra.OpTomo(astra.create_projector(kind, *geometries)) for kind in ("line", "linear")]
    views, plain = y.reshape(ours.sinogram).swapaxes(0, 1).astype("f4", order="C"), x.ravel().astype(float)
    figures = []
    for mine, method, planes in ((lambda: ours.matvec(plain), "FP", x), (lambda: ours.rmatvec(y), "BP", views)):
        peers = [partial(_each, getattr(kind, method), planes) for kind in kinds]
        seconds = interleaved([mine, *peers], repeats)
        figures.append(spread(seconds[1:].min(axis=0) / seconds[0]))
    return f"{side}² × {slices}", *figures


def _svmbir(sinogram, degrees, offset=0.0, **options):
    angles, options = np.radians(degrees), {"num_threads": CORES, "verbose": 0, "svmbir_lib_path": _CACHE} | options
    return svmbir.recon(sinogram, angles, center_offset=offset, **options).transpose(0, 2, 1)


def _write(path, frames, degrees):
    with h5py.File(path, "w") as file:
        file.update({f"exchange/{name}": each for name, each in (frames | {"theta": degrees}).items()})


def _command(scan, folder):
    words = ("-m", "mpibreg", "reconstruct", scan, "-o", folder / "x.npy", "--overwrite")
    seconds = _timed(lambda: python(1, *words))[1]
    with mpibreg.open_run(folder / "x.log.h5") as log:
        return np.load(folder / "x.npy"), seconds, dict(log.attrs)


def _integrals(frames):
    flat, dark = (frames[name].mean(axis=0) for name in ("data_white", "data_dark"))
    return fields.line_integrals(frames["data"] * 1.0, flat, dark)[0]


def _phantom(seed, photons, folder, side=256, slices=32):
    degrees, parts, center = np.arange(_VIEWS) * 180 / _VIEWS, specimen(side, slices, seed), (side - 1) / 2
    frames = exposed(line_integrals(parts, np.radians(degrees), slices, side, center), photons, seed)
    truth, sinogram = sampled(parts, slices, side), _integrals(frames)
    _write(folder / "scan.h5", frames, degrees)
    _svmbir(sinogram[:, :1], degrees)  # its cache
    (usual, seconds), weighted = (
        _timed(lambda options=options: _svmbir(sinogram, degrees, **options))
        for options in ({}, {"weight_type": "transmission"})
    )
    goal, seconds = min(_error(usual, truth), _error(weighted[0], truth)), min(seconds, weighted[1])
    ours, whole, facts = _command(folder / "scan.h5", folder)
    given = {"flat": frames["data_white"], "dark": frames["data_dark"], "center": center, "smooth": facts["smooth"]}
    sooner = "not reached"
    for most in (2, 3, 4, 6, 8, 11, 15, 20, 30):
        with warnings.catch_warnings(action="ignore"):  # that it ran into its limit
            x, took = _timed(lambda k=most: mpibreg.reconstruct(frames["data"], degrees, max_iterations=k, **given))
        if _error(x, truth) <= goal:
            sooner = f"{seconds / took:.2g}"
            break
    projector = Projector(ParallelBeam(np.radians(degrees), side, center), slices, Threads(CORES))
    filtered = min(_error(projector.filtered_back_projection(sinogram, blur), truth) for blur in (0, 0.5, 0.7, 1, 1.5))
    errors = (f"{error:.4f}" for error in (_error(ours, truth), _error(usual, truth), goal, filtered))
    return f"seed {seed}, {photons:,} photons", f"{seconds:.3g}", sooner, f"{seconds / whole:.2g}", *errors


def _measured(path, folder):
    """Each predicts the views that were held out with its own projector. svMBIR is told the axis."""
    with h5py.File(path) as file:
        frames = {name: file["exchange"][name][:] for name in ("data", "data_white", "data_dark")}
        degrees = file["exchange/theta"][:]
    unseen, sinogram = np.arange(degrees.size) % _HELD_OUT == _HELD_OUT // 2, _integrals(frames)
    _write(folder / "seen.h5", frames | {"data": frames["data"][~unseen]}, degrees[~unseen])
    ours, seconds, facts = _command(folder / "seen.h5", folder)
    slices, bins = sinogram.shape[1:]
    beam, offset = ParallelBeam(np.radians(degrees[unseen]), bins, facts["center"]), facts["center"] - (bins - 1) / 2
    predicted = Projector(beam, slices, Threads(CORES)).matvec(ours.ravel().astype(float))
    yield (
        f"mpibreg, axis at {facts['center']:.2f}",
        f"{seconds:.3g}",
        f"{_error(predicted, sinogram[unseen].ravel()):.5f}",
    )
    _svmbir(sinogram[~unseen, :1], degrees[~unseen], offset, max_iterations=1)
    for options in ({}, {"weight_type": "transmission"}, {"weight_type": "transmission", "positivity": False}):
        x, seconds = _timed(partial(_svmbir, sinogram[~unseen], degrees[~unseen], offset, **options))
        where = {"center_offset": offset, "svmbir_lib_path": _CACHE, "verbose": 0}
        predicted = svmbir.project(np.ascontiguousarray(x.transpose(0, 2, 1)), beam.angles, bins, **where)
        yield f"svMBIR {options}", f"{seconds:.3g}", f"{_error(predicted, sinogram[unseen]):.5f}"


def _rings(drift, side=256):
    degrees, random = np.arange(_VIEWS) * 180 / _VIEWS, np.random.default_rng(0)
    clean = line_integrals(specimen(side, 1, 5), np.radians(degrees), 1, side, side // 2)
    seen = clean + random.normal(0, drift, side) + random.normal(0, 0.01, clean.shape)
    sorted_out = -np.log(remove_stripe_based_sorting(np.exp(-seen[:, 0]), 5))[:, None]

    def left(sinogram):
        offsets = np.broadcast_to((sinogram - clean).mean(axis=0), clean[:, 0].shape)
        return f"{np.linalg.norm(iradon(offsets.T, degrees)) / np.linalg.norm(iradon(clean[:, 0].T, degrees)):.3f}"

    return (
        f"{drift:.0%}",
        left(seen),
        left(seen - rings.stripes(seen, np.radians(degrees), side // 2)),
        left(sorted_out),
    )


def _memory(slices, folder, side=512):
    degrees = np.arange(_VIEWS) * 180 / _VIEWS
    frames = exposed(line_integrals(specimen(side, 8), np.radians(degrees), 8, side, side / 2), 10_000)
    _write(folder / "tall.h5", {name: np.tile(each, (1, slices // 8, 1)) for name, each in frames.items()}, degrees)
    words = ("reconstruct", folder / "tall.h5", "-o", folder / "tall.npy", "--overwrite", "--quiet")
    output, seconds = _timed(lambda: python(3, "-m", "bench.measured", *words))
    peaks = {int(line.split()[1]): float(line.split()[2]) for line in output.splitlines() if line.startswith("peak")}
    sizes = (4e-6 * side**2 * slices, peaks.pop(0), max(peaks.values()), seconds)
    return f"{side}² × {slices}", *(f"{size:.0f}" for size in sizes)


def run(options, folder):
    rows = (_projector(*size, options.repeats) for size in ((256, 32), (640, 1)))
    table("The projector on one core, times as quick as ASTRA's quickest", ("Size", "forward", "back"), rows)
    times = ("svMBIR, s", "times sooner to its error", "the whole command")
    errors = ("our error", "svMBIR's", "svMBIR's best", "filtered back-projection's")
    rows = (_phantom(seed, photons, folder) for seed, photons in ((11, 10_000), (12, 1000)))
    table("256² × 32, 180 views", ("Scan", *times, *errors), rows)
    table("Rings left", ("Drift", "no filter", "ours", "Algotom's sorting"), map(_rings, (0, 0.01, 0.03)))
    if options.scan:
        table("A measured scan", ("Tool", "seconds", "error in the unseen views"), _measured(options.scan, folder))
    header = ("Volume", "its MB", "rank 0", "a worker", "seconds")
    table("Peak memory on 3 ranks, MB", header, (_memory(slices, folder) for slices in (32, 320)))
