"""What the screen must know of a group: its weights as integers, and its power in some bands.

Scaled to unit variance, the surrogates' outputs are u_j. A template has the SNR

    z = sum_j conj(c_j) u_j,    with sum_j |c_j|^2 <= 1.

So |z|^2 is at most the *energy* E = sum_j |u_j|^2. In a band, the u_j have a covariance with the
eigenvalues l_j, and noise gives E the mean 2 sum_j l_j and the variance 4 sum_j l_j^2.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from stream_rp.core.arrays import Array
from stream_rp.factors.sampling import RATES_HZ, USABLE_SHARE

FULL_SCALE = 32000.0
"""The 16-bit integer that stands for 1. Sums of products of unit vectors then fit into 32 bits."""
BAND_TOPS_HZ = np.append(USABLE_SHARE * np.array(RATES_HZ[:-1]), np.inf)
"""Where the bands end. Each goes with one of `RATES_HZ`, and the last holds everything."""
SPECTRUM_EDGES_HZ = np.union1d(np.geomspace(8, 1024, 49), BAND_TOPS_HZ[:-1])
"""Between the steps of `Screen.widest`: seven to an octave, and the tops of the bands."""


@dataclass(frozen=True)
class Screen:
    """Of a group of n templates at rank r. Arrays of the shape (bands,) follow `BAND_TOPS_HZ`."""

    mean_weights: Array
    """(r,) the mean of |c_j|^2. Q has orthogonal columns, so <|z|^2> has no cross terms."""
    least_shares: Array
    mean_shares: Array
    """(bands,) the share of a template's power: the worst one's, and the mean."""
    energies: Array
    energy_squares: Array
    """(bands,) sum_j l_j, and sum_j l_j^2."""
    widest: Array
    """The shares of power of the template whose peaks are narrowest, by frequency."""


def integer_weights(q: Array) -> tuple[Array, float]:
    """Return c times `FULL_SCALE` as (n, 2 r) integers, and the scale u_j / y_j, which is about 1.

    `q` rebuilds the templates from orthonormal surrogates.
    """
    scale = float(np.linalg.norm(q, axis=1).max())
    weights = np.ascontiguousarray(q * (FULL_SCALE / scale), np.complex64).view(np.float32)
    return np.rint(weights).astype(np.int16), scale


def describe_screen(weights: Array, unit_b: Array, power: Array, grid_hz: Array) -> Screen:
    """Return a group's screen.

    Parameters
    ----------
    weights
        From `integer_weights`.
    unit_b : (r, grid) complex
        The surrogates whose outputs are u_j.
    power : (n, grid)
        Each template's power at the rising frequencies `grid_hz`.
    """
    # A step of the grid that a band's top divides is taken to be even in power.
    steps_hz = np.maximum(np.gradient(grid_hz), np.finfo(np.float32).eps)
    inside = ((BAND_TOPS_HZ[:, None] - grid_hz) / steps_hz + 0.5).clip(0, 1).astype(np.float32)
    moments = np.array([grid_hz, grid_hz**2], np.float32)
    sums = power @ np.vstack([moments, inside]).T
    sums /= sums[:, -1:]
    shares = sums[:, 2:]
    widest = power[np.argmax(sums[:, 1] - sums[:, 0] ** 2)]
    below = np.interp(SPECTRUM_EDGES_HZ, grid_hz + steps_hz / 2, np.cumsum(widest), left=0)

    edges = [0, *np.searchsorted(grid_hz, BAND_TOPS_HZ).tolist()]
    parts = [unit_b[:, first:end] for first, end in pairwise(edges)]
    covariances = np.cumsum([part @ part.conj().T for part in parts], axis=0)
    squares = np.mean(np.square(weights / np.float32(FULL_SCALE)), axis=0)
    return Screen(
        mean_weights=squares.reshape(-1, 2).sum(axis=1),
        least_shares=shares.min(axis=0),
        mean_shares=shares.mean(axis=0),
        energies=np.trace(covariances, axis1=1, axis2=2).real,
        energy_squares=np.sum(np.square(np.abs(covariances)), axis=(1, 2)),
        widest=(np.diff(below) / below[-1]).astype(np.float32),
    )
