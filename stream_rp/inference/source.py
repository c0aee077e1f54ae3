"""A candidate's source, as its record and its alerts tell of it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from stream_rp.bank.table import chirp_mass
from stream_rp.core.arrays import Array
from stream_rp.events.candidate import Description
from stream_rp.inference.doubts import doubt_of_posterior
from stream_rp.inference.posterior import Posterior
from stream_rp.inference.properties import classes, properties
from stream_rp.inference.sky_map import SkyMap

LEVELS = (0.05, 0.5, 0.95)
"""The median, and the usual 90% interval."""
_NEAR_ENOUGH = 1.01
"""A template whose chirp mass is within this factor of the interval counts as inside. It is a
choice, which moves a distance by less than the error of calibration."""


@dataclass(frozen=True)
class Source:
    """What a candidate is, if it is a signal."""

    classes: Mapping[str, float]
    properties: Mapping[str, float]
    chirp_masses: Array
    distances_mpc: Array
    """The 5%, 50% and 95% points of each."""
    doubt: str | None
    """Why those could miss the truth, if so."""
    sky_area_90_deg2: float
    sky_peak_deg: tuple[float, float]
    sky_map: SkyMap | None
    """It is dropped where it will not be written."""
    effective_samples: float | None = None
    """It is None unless the posterior has been sampled."""

    @classmethod
    def of(cls, posterior: Posterior) -> "Source":
        """Return what the samples say."""
        samples = posterior.samples
        masses = samples["mass_1_source"], samples["mass_2_source"]
        weights = np.ones(len(masses[0]))
        spin = (
            samples["chi_1"] if "chi_1" in samples else samples["a_1"] * np.cos(samples["tilt_1"])
        )
        return cls(
            classes=classes(*masses, weights),
            properties=properties(*masses, spin, weights),
            chirp_masses=np.quantile(samples["chirp_mass"], LEVELS),
            distances_mpc=np.quantile(samples["luminosity_distance"], LEVELS),
            doubt=doubt_of_posterior(posterior),
            sky_area_90_deg2=posterior.sky_map.area_deg2(0.9),
            sky_peak_deg=posterior.sky_map.peak_deg(),
            sky_map=posterior.sky_map,
            effective_samples=posterior.effective_count,
        )

    def nearest(self, descriptions: Sequence[Description]) -> Description:
        """Return the first whose chirp mass is within the interval, or else the nearest to it."""
        low, *_, high = self.chirp_masses

        def beyond(description: Description) -> float:
            own = chirp_mass(description.template.mass1, description.template.mass2)
            return float(max(low / own, own / high, _NEAR_ENOUGH))

        return min(descriptions, key=beyond)
