"""Most slides rank too low to matter one by one. Of those, a fair sample stands for all."""

import numpy as np

from stream_rp.core.arrays import Array

THINNED_BELOW = 2.0
"""The relative ranking from which all slides are kept. Noise reaches it about every 10 s, so the
default --far-threshold rests on no thinned one."""
_ONE_IN = 16
"""A choice, by which about as many slides are kept below that ranking as above it."""


def relative(rankings: Array | float, offsets: Array | float) -> Array:
    """Return rankings less their `Expectation.offset`, rounded as they are in a stored chunk."""
    return np.asarray(np.asarray(rankings, np.float32) - np.asarray(offsets, np.float32))


def slide_weights(relative_rankings: Array, detectors: int) -> Array:
    """Return how many slides each of some kept ones stands for. One detector's are all kept."""
    return np.where((relative_rankings < THINNED_BELOW) & (detectors > 1), _ONE_IN, 1)


def kept_slides(relative_rankings: Array, detectors: int, first: int) -> Array:
    """Tell which of a follow-up's (p,) slides are kept. `first` may be any number."""
    numbers = first + np.arange(len(relative_rankings))
    return np.asarray(numbers % slide_weights(relative_rankings, detectors) == 0)
