"""A first look at a few slices of a scan, for what all of its slabs have in common."""

from typing import NamedTuple

import numpy as np

from mpibreg.errors import InputError
from mpibreg.threads import Threads
from mpibreg.tomography.beam import ParallelBeam
from mpibreg.tomography.scan import Scan

_PROBES = 6  # slices, spread over the scan
_SOFTNESS = 1.5  # bins: a blur under which the noise no longer counts as level
_EDGE = 0.02  # of the object's level


class Survey(NamedTuple):
    center: float
    margin: float
    edge: float  # δ, unless it is given
    richest: int  # the probed slice with the most detail


def survey(scan: Scan, threads: Threads) -> Survey:
    # These load SciPy and the compiler, which a resumed run has no use for on rank 0.
    from mpibreg.tomography import rotation_axis
    from mpibreg.tomography.shear import ShearProjector

    count = len(scan.slices)
    probes = np.unique((np.arange(_PROBES) + 0.5) * count // _PROBES).astype(int).tolist()
    sinogram = np.concatenate([scan.read(z, z + 1).filled() for z in probes], axis=1)
    if not sinogram.any():
        raise InputError(f"{scan.name} shows nothing in the slices that were probed: all is zero, dark or masked.")
    scan.refuse_raw_counts(sinogram)
    if (center := scan.options.center) is None:
        center, sure = rotation_axis.find_center(sinogram, scan.angles)
        if not sure:
            scan.notes.append(
                f"The rotation axis is unsure, and is taken at {center:.2f}. If edges are doubled, give --center."
            )
    beam = ParallelBeam(scan.angles, scan.bins, center)
    margin = rotation_axis.margin(sinogram, both_sides=beam.field_of_view < scan.bins / 2 + 1)
    beam = ParallelBeam(scan.angles, scan.bins, center, margin)
    at = int(np.abs(np.diff(sinogram[:: max(1, len(sinogram) // 16)], axis=0)).sum(axis=(0, 2)).argmax())
    image = ShearProjector(beam, threads).filtered_back_projection(sinogram[:, at : at + 1], _SOFTNESS).astype(float)
    sizes = np.abs(image[0][beam.disc(beam.field_of_view)])
    return Survey(float(center), margin, _EDGE * float(sizes @ sizes / sizes.sum()), probes[at])
