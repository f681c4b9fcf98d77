"""List-mode OSEM on SciPy's products. A penalty enters one step late, as in Green's method."""

import numpy as np


def list_mode_osem(events, background, sensitivity, count, passes, penalty=None):
    """Yield the passes and x after each update, and from the ninth pass on after each pass.

    `penalty` has the shape, β and ε. Its set-up is free.
    """
    parts = [(part, part.T) for part in (events[first::count] for first in range(count))]
    x = np.full(events.shape[1], events.shape[0] / sensitivity.sum())
    for update in range(passes * count):
        A, transposed = parts[update % count]
        slopes = relative_slopes(x, *penalty) if penalty else 0.0
        x = x * count * (transposed @ (1 / (A @ x + background))) / (sensitivity + slopes)
        if update < 8 * count or update % count == count - 1:
            yield (update + 1) / count, x


def relative_slopes(x, shape, beta, epsilon):
    """The gradient of β Σ (p − q)² / (p + q + 2|p − q| + ε) over neighbours."""
    slopes = np.zeros(shape)
    for image, out in ((x.reshape(shape), slopes), (x.reshape(shape).T, slopes.T)):
        p, q = image[:-1], image[1:]
        inverse = 1 / (p + q + 2 * abs(p - q) + epsilon)
        out[:-1] += (p - q) * inverse * (1 + (2 * q + epsilon) * inverse)
        out[1:] -= (p - q) * inverse * (1 + (2 * p + epsilon) * inverse)
    return beta * slopes.ravel()
