"""The priors of a posterior. By default they are of the kind that 4-OGC has (arXiv:2112.06878).

Both masses are uniform in the source frame, and the source is uniform in comoving volume. Spins are
isotropic, and uniform in magnitude. Where they are aligned, they are the components of such spins.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from stream_rp.bank.cosmology import redshift, volume_ratio
from stream_rp.bank.table import Bank, chirp_mass
from stream_rp.core.arrays import Array
from stream_rp.errors import InputError
from stream_rp.settings import NEUTRON_STAR_BELOW_MSUN, require_range

MODELS = {
    "precessing": "IMRPhenomXPHM",
    "aligned": "IMRPhenomXAS",
    "tidal": "IMRPhenomD_NRTidalv2",
}
"""The waveform model of each kind of binary. Only the first has higher modes. LAL makes
IMRPhenomXAS_NRTidalv2 wrongly at frequencies that end early, as an early warning's do."""
LOG_DISTANCES = np.linspace(np.log(1e-3), np.log(1e5), 1024)
"""Of luminosity distances in Mpc. The prior is tabulated at these, and ends where they do."""

_SLOW_SPIN = 0.05
"""The fastest pulsar that will merge has 0.04 by then."""


@dataclass(frozen=True)
class Priors:
    """The kind of binary, and the bounds. Masses are in the source frame."""

    binary: str = "precessing"
    min_mass: float = 1.0
    max_mass: float = 1000.0
    min_mass_ratio: float = 0.05
    max_spin: float = 0.99
    max_lambda: float = 5000.0
    min_distance_mpc: float = 1e-3
    max_distance_mpc: float = 1e5
    min_snr: float = 4.0
    """Of the optimal network SNR. Without it, most of a faint signal's posterior lies where the
    volume is largest and no signal can be seen."""

    def __post_init__(self) -> None:
        if self.binary not in MODELS:
            raise InputError(f"binary must be one of {', '.join(MODELS)}")
        require_range("min-mass", self.min_mass, 0.05, 1000)
        require_range("max-mass", self.max_mass, 1.001 * self.min_mass, 1e4)
        require_range("min-mass-ratio", self.min_mass_ratio, 0.001, 0.99)
        require_range("max-spin", self.max_spin, 0.001, 0.998)
        require_range("max-lambda", self.max_lambda, 1, 20000)
        require_range("min-distance", self.min_distance_mpc, 1e-3, 1e4)
        require_range("max-distance", self.max_distance_mpc, 1.1 * self.min_distance_mpc, 1e5)
        require_range("min-snr", self.min_snr, 1, 100)

    @classmethod
    def of_any_spins(cls, template: Bank, *, has_harmonics: bool) -> "Priors":
        """Return the usual priors, made wider if the one `template` lies near or beyond an edge."""
        is_subsolar = chirp_mass(template.mass1, template.mass2)[0] < 1
        return cls(
            binary="precessing" if has_harmonics else "aligned",
            min_mass=0.05 if is_subsolar else cls.min_mass,
            min_mass_ratio=min(
                cls.min_mass_ratio, float(template.mass2[0] / template.mass1[0]) / 2
            ),
        )

    @classmethod
    def of_two_stars(cls) -> "Priors":
        """Return those of two slowly spinning neutron stars, with tides."""
        return cls(
            "tidal", max_mass=NEUTRON_STAR_BELOW_MSUN, min_mass_ratio=1 / 3, max_spin=_SLOW_SPIN
        )

    @property
    def approximant(self) -> str:
        """LAL's name of the waveform model."""
        return MODELS[self.binary]


@cache
def log_distance_prior() -> Array:
    """Return ln of the density in ln D, at `LOG_DISTANCES` and given the detector's masses.

        p(m1, m2, D) = dVc/dD / (1 + z)^2,

    since each mass is 1 + z times that in the source frame.
    """
    distances_mpc = np.exp(LOG_DISTANCES)
    return np.asarray(
        np.log(volume_density(distances_mpc) * distances_mpc / (1 + redshift(distances_mpc)) ** 2)
    )


def volume_density(distances_mpc: Array) -> Array:
    """Return dVc/dD for each steradian, in Mpc^2."""
    z = redshift(distances_mpc)
    # The ratio has a factor 1 / (1 + z) for the source's slower clock, which this prior lacks.
    return np.asarray(distances_mpc**2 * volume_ratio(distances_mpc, z) * (1 + z))
