"""What a pair of neighbours p and q costs, with its slope and curvature in p. NumPy and the compiler share these."""

from typing import Any

import numpy as np


def huber(p: Any, q: Any, edge: float, _: float) -> tuple[Any, Any, Any]:
    d = p - q
    slope = np.minimum(np.maximum(d, -edge), edge)
    return slope * (d - slope / 2), slope, 1 / np.maximum(np.abs(d) * (1 / edge), 1.0)


def relative(p: Any, q: Any, gamma: float, epsilon: float) -> tuple[Any, Any, Any]:
    d = p - q
    inverse = 1 / (p + q + gamma * np.abs(d) + (epsilon + 1e-150))
    ratio, share = d * inverse, (2 * q + epsilon) * inverse
    return d * ratio, ratio * (1 + share), 2 * share * share * inverse
