"""What kinds of body a binary has, and whether matter is left outside the final black hole.

The definitions are those of the LVK's alerts. All assume that the candidate is a signal.
"""

import lal
import numpy as np

from stream_rp.core.arrays import Array
from stream_rp.settings import NEUTRON_STAR_BELOW_MSUN

_MASS_GAP_MSUN = (3.0, 5.0)
_RADII_KM = np.array([10.8, 11.5, 11.9, 12.3, 13.0])
"""Equally likely radii of a neutron star. GW170817 gives 11.9 +- 1.4 km (arXiv:1805.11581)."""


def classes(mass1: Array, mass2: Array, weights: Array) -> dict[str, float]:
    """Return the share of each kind among weighted binaries, with masses in the source frame."""
    stars = (mass1 < NEUTRON_STAR_BELOW_MSUN).astype(int) + (mass2 < NEUTRON_STAR_BELOW_MSUN)
    shares = np.bincount(stars, weights, 3)
    bbh, nsbh, bns = (shares / shares.sum()).tolist()
    return {"BNS": bns, "NSBH": nsbh, "BBH": bbh}


def properties(mass1: Array, mass2: Array, spin1z: Array, weights: Array) -> dict[str, float]:
    """Return HasNS, HasRemnant and HasMassGap of the same."""
    has_star = mass2 < NEUTRON_STAR_BELOW_MSUN
    has_remnant = (mass1 < NEUTRON_STAR_BELOW_MSUN).astype(float)
    mixed = has_star & (mass1 >= NEUTRON_STAR_BELOW_MSUN)
    has_remnant[mixed] = _disrupted_share(mass1[mixed], mass2[mixed], spin1z[mixed])
    low, high = _MASS_GAP_MSUN
    in_gap = ((low <= mass1) & (mass1 <= high)) | ((low <= mass2) & (mass2 <= high))
    kinds = {"HasNS": has_star, "HasRemnant": has_remnant, "HasMassGap": in_gap}
    return {name: min(float(np.average(own, weights=weights)), 1.0) for name, own in kinds.items()}


def _disrupted_share(hole: Array, star: Array, spin: Array) -> Array:
    """Return the share of the radii at which a black hole tears a star apart.

    With the star's compactness C, the fit of Foucart, Hinderer and Nissanke (arXiv:1807.00011)
    leaves matter where

        0.406 (1 - 2 C) / eta^(1/3) - 0.139 r_isco C / eta + 0.255 > 0.
    """
    eta = hole * star / (hole + star) ** 2
    compactness = star * lal.MRSUN_SI / (1e3 * _RADII_KM[:, None])
    pulled = 0.406 * (1 - 2 * compactness) / np.cbrt(eta)
    swallowed = 0.139 * _last_stable_orbit(spin) * compactness / eta
    return np.asarray(np.mean(pulled - swallowed + 0.255 > 0, axis=0))


def _last_stable_orbit(spin: Array) -> Array:
    """Return its radius over the black hole's mass (Bardeen, Press and Teukolsky 1972)."""
    z1 = 1 + np.cbrt(1 - spin**2) * (np.cbrt(1 + spin) + np.cbrt(1 - spin))
    z2 = np.sqrt(3 * spin**2 + z1**2)
    return np.asarray(3 + z2 - np.sign(spin) * np.sqrt((3 - z1).clip(0) * (3 + z1 + 2 * z2)))
