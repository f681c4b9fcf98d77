"""Signs that a transmission scan's values are not the line integrals of anything, whatever its geometry."""

import numpy as np

from mpibreg.arrays import Array, Vector
from mpibreg.tomography import signals
from mpibreg.tomography.sinograms import Sinograms, noise_of, top_of

STARVED = "Almost no light gets through parts of the sample, and the beam may harden there. No flag corrects that."
_FRINGES = (
    "The sample's edges have bright fringes, as in phase contrast, and the result will exaggerate them. "
    "Retrieve the phase first, such as with Paganin's filter, and give its line integrals."
)
_DENSE, _FEWEST_PHOTONS, _MANY_RAYS = 3.0, 5.0, 0.005  # a ray above this line integral is starved with fewer photons
_BRIGHT, _CHANCE = 0.02, 3.5  # a fringe is this part of the highest line integrals, plus so many standard deviations


def is_starved(data: Sinograms, angles: Vector) -> bool:
    few = data.weights < _FEWEST_PHOTONS * noise_of(data, angles) ** 2
    return bool(np.mean(few & (data.values > _DENSE)) > _MANY_RAYS)


def fringes(sinogram: Array) -> tuple[str, ...]:
    """A warning if most views are somewhere brighter than the air. A stripe, being so in all, does not count."""
    some = sinogram[:: max(1, len(sinogram) // 64)]
    brighter = np.maximum(-some, 0) - np.maximum(-np.median(some, axis=0), 0)
    noise = signals.robust_size(np.diff(some, axis=0)[np.maximum(some[1:], some[:-1]) < np.median(some)]) / np.sqrt(2)
    peak = float(np.median(brighter.max(axis=2), axis=0).max())
    top = top_of(some)
    return (_FRINGES,) * bool(_BRIGHT * top + _CHANCE * noise < peak < top / 2)  # any more, and all is air
