"""The one smooth step that all tapers are made of."""

import numpy as np

from stream_rp.arrays import Array


def ramp(x: Array) -> Array:
    """Return 0 below ``x = 0`` and 1 above ``x = 1``, with ``ramp(x) + ramp(1 - x) = 1``."""
    return np.asarray(np.sin(np.pi / 2 * np.clip(x, 0, 1)) ** 2)
