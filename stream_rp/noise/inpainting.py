"""Removal of a glitch from the strain before whitening, so that the filter does not ring with it.

Each notch of the whitening filter rings for seconds after a loud glitch. Silencing the glitch alone
would leave that ringing, and silencing all of it would hide the signals that follow.
"""

import numpy as np
from scipy import linalg

from stream_rp.arrays import Array

_RIDGE = 1e-10
"""Bounds the fit at the frequencies that the filter stops, where nothing else does."""


def fit_glitch(whitened: Array, taps: Array, hole: int) -> Array:
    """Return the `hole` samples of strain that, once whitened, explain the most of `whitened`.

    `whitened` starts where the hole does and goes on past its end.
    """
    response = linalg.toeplitz(taps[: len(whitened)], np.zeros(hole))
    normal = response.T @ response
    normal[np.diag_indices(hole)] += _RIDGE * normal[0, 0]
    return np.asarray(linalg.cho_solve(linalg.cho_factor(normal), response.T @ whitened))
