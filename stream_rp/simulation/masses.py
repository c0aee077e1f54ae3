"""A power law in two masses, and the bins of chirp mass in which sensitivity is reported."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import integrate, special

from stream_rp.bank.table import chirp_mass
from stream_rp.core.arrays import Array

CHIRP_EDGES = np.array([0, 2.5, 5, 10, 20, 40, 80, 160, 1e4])
"""In solar masses. The first bin holds all pairs of neutron stars, and the others are octaves."""
MASS_BINS = len(CHIRP_EDGES) - 1
_POINTS = 8193
"""The heavier mass is tabulated at so many points, which are closer than 0.1%."""
_QUANTILES = 128
"""The lighter mass is summed at so many."""


def mass_bins(mass1: Array, mass2: Array) -> Array:
    """Return the number of each binary's bin."""
    return np.asarray(np.searchsorted(CHIRP_EDGES[1:-1], chirp_mass(mass1, mass2), "right"))


@dataclass(frozen=True)
class Masses:
    """A density proportional to m1^mass1_power m2^mass2_power, within ranges and with m2 <= m1.

    Box and Cox's function (x^e - 1) / e is the integral of x^(e - 1) from 1, even at e = 0.
    """

    mass1: tuple[float, float]
    mass2: tuple[float, float]
    mass1_power: float
    mass2_power: float
    max_mass_ratio: float

    @property
    def integral(self) -> float:
        """That of the two powers."""
        return float(self._table[1][-1])

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return random pairs."""
        masses, below = self._table
        mass1 = np.interp(rng.random(count), below / self.integral, masses)
        return mass1, self._mass2_at(rng.random(count), mass1)

    def density(self, mass1: Array, mass2: Array) -> Array:
        """Return the probability density. It is zero on the edges."""
        inside = (self.mass1[0] < mass1) & (mass1 < self.mass1[1])
        inside &= (self.mass2[0] < mass2) & (mass2 < self.mass2[1])
        inside &= (mass2 <= mass1) & (mass1 / mass2 < self.max_mass_ratio)
        shape = mass1**self.mass1_power * mass2**self.mass2_power
        return np.asarray(inside * shape / self.integral)

    @cached_property
    def shares(self) -> Array:
        """The probability of each bin of chirp mass."""
        masses, below = (own[::4] for own in self._table)
        mass1 = np.sqrt(masses[1:] * masses[:-1])[:, None]
        mass2 = self._mass2_at((np.arange(_QUANTILES) + 0.5) / _QUANTILES, mass1)
        weights = np.repeat(np.diff(below) / self.integral / _QUANTILES, _QUANTILES)
        return np.bincount(mass_bins(mass1, mass2).ravel(), weights, MASS_BINS)

    @cached_property
    def _table(self) -> tuple[Array, Array]:
        """Values of m1, and the integral of the two powers up to each."""
        lightest = max(self.mass1[0], self.mass2[0])
        heaviest = min(self.mass1[1], self.mass2[1] * self.max_mass_ratio)
        mass1 = np.geomspace(lightest, heaviest, _POINTS)
        low, high = self._mass2_ends(mass1)
        exponent = self.mass2_power + 1
        over_mass2 = low**exponent * special.boxcox(high / low, exponent).clip(0)
        marginal = mass1**self.mass1_power * over_mass2
        return mass1, integrate.cumulative_trapezoid(marginal, mass1, initial=0)

    def _mass2_at(self, quantiles: Array, mass1: Array) -> Array:
        low, high = self._mass2_ends(mass1)
        exponent = self.mass2_power + 1
        below = quantiles * special.boxcox(high / low, exponent)
        return np.asarray(np.minimum(low * special.inv_boxcox(below, exponent), high))

    def _mass2_ends(self, mass1: Array) -> tuple[Array, Array]:
        low, high = self.mass2
        return np.maximum(low, mass1 / self.max_mass_ratio), np.minimum(high, mass1)
