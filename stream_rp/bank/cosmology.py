"""Redshift and comoving volume by luminosity distance, in Planck 2015's flat universe."""

from functools import cache
from typing import TYPE_CHECKING

import numpy as np

from stream_rp.core.arrays import Array

if TYPE_CHECKING:
    from astropy.cosmology import FlatLambdaCDM

HUBBLE_KM_S_MPC, MATTER_SHARE = 67.9, 0.3065
"""These are LAL's defaults. Astropy's own `Planck15` is another fit to the same data."""
MPC3_PER_GPC3 = 1e9
YEAR_S = 365.25 * 86400
"""The Julian year, in which the LVK gives rates."""


def redshift(distance_mpc: Array) -> Array:
    """Return the redshift at each luminosity distance, in the same shape."""
    distances_mpc, redshifts = _table()
    return np.asarray(np.interp(distance_mpc, distances_mpc, redshifts))


def luminosity_distance_mpc(z: Array) -> Array:
    """Return the luminosity distance at each redshift, in the same shape."""
    distances_mpc, redshifts = _table()
    return np.asarray(np.interp(z, redshifts, distances_mpc))


def comoving_volume_mpc3(distance_mpc: Array) -> Array:
    """Return the volume within a luminosity distance d: 4/3 pi r^3, with r = d / (1 + z)."""
    return np.asarray(4 / 3 * np.pi * (distance_mpc / (1 + redshift(distance_mpc))) ** 3)


def volume_per_redshift_gpc3(z: Array) -> Array:
    """Return dVc/dz = 4 pi r^2 dr/dz over the whole sky, where r is the comoving distance."""
    comoving_mpc = luminosity_distance_mpc(z) / (1 + z)
    return np.asarray(4 * np.pi * comoving_mpc**2 * _comoving_per_redshift_mpc(z) / MPC3_PER_GPC3)


def distance_per_redshift_mpc(z: Array) -> Array:
    """Return dd/dz = r + (1 + z) dr/dz, for the luminosity distance d = (1 + z) r."""
    comoving_mpc = luminosity_distance_mpc(z) / (1 + z)
    return np.asarray(comoving_mpc + (1 + z) * _comoving_per_redshift_mpc(z))


def volume_ratio(distance_mpc: Array, z: Array) -> Array:
    """Return comoving volume times source time, for each Euclidean volume times our time.

    With the comoving distance r, the luminosity distance is d = (1 + z) r, so the ratio is

        r^2 dr / (d^2 dd) / (1 + z) = (1 + z)^-3 / (1 + z + r dz/dr).
    """
    comoving_mpc = distance_mpc / (1 + z)
    return np.asarray((1 + z) ** -3 / (1 + z + comoving_mpc / _comoving_per_redshift_mpc(z)))


def _comoving_per_redshift_mpc(z: Array) -> Array:
    """Return dr/dz. In a flat universe it is c / H(z), which is the Hubble distance over E(z)."""
    universe = _universe()
    return np.asarray(universe.hubble_distance.to_value("Mpc") / universe.efunc(z))


@cache
def _universe() -> "FlatLambdaCDM":
    from astropy.cosmology import FlatLambdaCDM  # It is slow to import, and --help needs none.

    return FlatLambdaCDM(H0=HUBBLE_KM_S_MPC, Om0=MATTER_SHARE)


@cache
def _table() -> tuple[Array, Array]:
    """Return luminosity distances in Mpc, and their redshifts."""
    z = np.append(0, np.geomspace(1e-4, 100, 500))
    return _universe().luminosity_distance(z).to_value("Mpc"), z
