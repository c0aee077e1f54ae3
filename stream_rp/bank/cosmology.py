"""Redshift and comoving volume by luminosity distance, in Planck 2015's flat universe."""

from functools import cache

import numpy as np
from scipy.integrate import cumulative_trapezoid

from stream_rp.core.arrays import Array

_HUBBLE_DISTANCE_MPC = 299_792.458 / 67.9
_MATTER = 0.3065


def redshift(distance_mpc: Array) -> Array:
    """Return the redshift at a luminosity distance."""
    distances, redshifts = _table()
    return np.asarray(np.interp(distance_mpc, distances, redshifts))


def volume_ratio(distance_mpc: Array, z: Array) -> Array:
    """Return comoving volume times source time, for each Euclidean volume times our time.

    With the comoving distance r, the luminosity distance is d = (1 + z) r, so the ratio is

        r^2 dr / (d^2 dd) / (1 + z) = (1 + z)^-3 / (1 + z + r dz/dr).
    """
    comoving_mpc = distance_mpc / (1 + z)
    return np.asarray((1 + z) ** -3 / (1 + z + comoving_mpc * _expansion(z) / _HUBBLE_DISTANCE_MPC))


def _expansion(z: Array) -> Array:
    return np.asarray(np.sqrt(_MATTER * (1 + z) ** 3 + 1 - _MATTER))


@cache
def _table() -> tuple[Array, Array]:
    z = np.append(0, np.geomspace(1e-4, 100, 500))
    return (1 + z) * _HUBBLE_DISTANCE_MPC * cumulative_trapezoid(1 / _expansion(z), z, initial=0), z
