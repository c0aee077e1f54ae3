"""The mergers that are expected: their masses, spins and rates."""

import hashlib
import math
from dataclasses import astuple, dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from stream_rp.bank.cosmology import redshift, volume_ratio
from stream_rp.bank.table import Bank, chirp_mass
from stream_rp.core.arrays import Array
from stream_rp.errors import InputError
from stream_rp.settings import require_range

_PEAK_REDSHIFT = 2.0
"""The rate grows no further beyond this, where star formation peaked."""
_POINTS = 200
"""The masses of each body at which a kind of source is summed."""
_LOG_CHIRPS = np.arange(-3.5, 9.5, 0.01)
_SURPRISE = 1e-7
"""The density outside all sources, over their rate. A signal there still gets its own masses."""
_PER_MPC3_S = 1e-9 / (365.25 * 86400)


@dataclass(frozen=True)
class Sources:
    """One kind of binary. Masses are in the source frame, with m2 <= m1.

    Its density is proportional to m1^mass1_power m2^mass2_power. Each aligned spin is normal, and
    cut at its body's largest.
    """

    rate: float
    """Mergers in a Gpc^3 and a year, at redshift zero."""
    mass1: tuple[float, float]
    mass2: tuple[float, float]
    mass1_power: float = 0.0
    mass2_power: float = 0.0
    max_mass_ratio: float = math.inf
    max_spin1: float = 0.9
    max_spin2: float = 0.9
    spin_mean: float = 0.0
    spin_width: float = 100.0

    def __post_init__(self) -> None:
        require_range("rate", self.rate, 1e-12, 1e15)
        for name, (low, high) in (("mass1", self.mass1), ("mass2", self.mass2)):
            require_range(f"the lowest {name}", low, 0.05, 9000)
            require_range(f"the highest {name}", high, 1.001 * low, 1e4)
        for name in ("mass1_power", "mass2_power"):
            require_range(name, getattr(self, name), -20, 20)
        require_range("max_mass_ratio", self.max_mass_ratio, 1.01, math.inf)
        for name in ("max_spin1", "max_spin2"):
            require_range(name, getattr(self, name), 0.01, 1)
        largest_mean = min(self.max_spin1, self.max_spin2)
        require_range("spin_mean", self.spin_mean, -largest_mean, largest_mean)
        require_range("spin_width", self.spin_width, 0.01, 1e4)
        if not self.grid[2].any():
            raise InputError("no mass2 lies below a mass1, within max_mass_ratio")

    @cached_property
    def grid(self) -> tuple[Array, Array, Array]:
        """Masses that are evenly spaced in the logarithm, and the weight of each pair's bin."""
        edges = [np.geomspace(*ends, _POINTS + 1) for ends in (self.mass1, self.mass2)]
        mass1, mass2 = np.meshgrid(*(np.sqrt(own[1:] * own[:-1]) for own in edges))
        area = np.prod([np.log(own[1] / own[0]) for own in edges])
        return mass1, mass2, self._shape(mass1, mass2) * area

    def by_mass(self, mass1: Array, mass2: Array) -> Array:
        """Return the rate for each unit of ln m1 and ln m2."""
        return np.asarray(self._shape(mass1, mass2) * (self.rate / self._norm))

    def by_spin(self, spin1: Array, spin2: Array) -> Array:
        """Return the probability density of the aligned spins."""
        return np.asarray(self._normal(spin1, self.max_spin1) * self._normal(spin2, self.max_spin2))

    @cached_property
    def _norm(self) -> float:
        return float(self.grid[2].sum())

    def _shape(self, mass1: Array, mass2: Array) -> Array:
        inside = (self.mass1[0] <= mass1) & (mass1 <= self.mass1[1])
        inside &= (self.mass2[0] <= mass2) & (mass2 <= self.mass2[1])
        inside &= (mass2 <= mass1) & (mass1 <= self.max_mass_ratio * mass2)
        shape = np.zeros(inside.shape)
        shape[inside] = mass1[inside] ** (self.mass1_power + 1)
        shape[inside] *= mass2[inside] ** (self.mass2_power + 1)
        return shape

    def _normal(self, spin: Array, largest: float) -> Array:
        low, high = special.ndtr((np.array([-largest, largest]) - self.spin_mean) / self.spin_width)
        density = np.exp(-(((spin - self.spin_mean) / self.spin_width) ** 2) / 2)
        density /= np.sqrt(2 * np.pi) * self.spin_width * (high - low)
        return np.asarray(density * (np.abs(spin) <= largest))


@dataclass(frozen=True)
class Population:
    """Kinds of binary, whose rates in comoving volume all grow as (1 + z)^evolution."""

    sources: tuple[Sources, ...]
    evolution: float = 2.7

    def __post_init__(self) -> None:
        require_range("evolution", self.evolution, -10, 10)
        if not self.sources:
            raise InputError("it has no table of sources")

    @property
    def rate(self) -> float:
        """That of all sources together."""
        return sum(own.rate for own in self.sources)

    def digest(self) -> str:
        """Return a short text that differs between populations, other than by a common factor."""
        shapes = [astuple(replace(own, rate=own.rate / self.rate)) for own in self.sources]
        numbers = sorted(tuple(f"{x:.6g}" for x in np.hstack(shape)) for shape in shapes)
        return hashlib.sha256(f"{numbers}{self.evolution:g}".encode()).hexdigest()[:16]

    def density(self, binaries: Bank, distance_mpc: Array) -> Array:
        """Return the rate of each binary at its row of distances, in Hz.

        It is for each Euclidean Mpc^3, and each unit of both spins and both ln(mass).
        """
        z = redshift(distance_mpc)
        mass1 = binaries.mass1[:, None] / (1 + z)
        mass2 = binaries.mass2[:, None] / (1 + z)
        rate = np.full(z.shape, _SURPRISE * self.rate)
        for own in self.sources:
            by_spin = own.by_spin(binaries.spin1z, binaries.spin2z)
            rate += own.by_mass(mass1, mass2) * by_spin[:, None]
        return np.asarray(rate * self._scale(distance_mpc, z))

    def chirp_density(self, chirp: Array, distance_mpc: Array) -> Array:
        """Return the same for each unit of ln(chirp mass), in the detector frame."""
        z = redshift(distance_mpc)
        rate = np.interp(np.log(chirp / (1 + z)), _LOG_CHIRPS, self._by_chirp)
        return np.asarray(rate * self._scale(distance_mpc, z))

    def growth(self, z: Array) -> Array:
        """Return the rate in comoving volume at some redshifts, over that at zero."""
        return np.asarray((1 + np.minimum(z, _PEAK_REDSHIFT)) ** self.evolution)

    def _scale(self, distance_mpc: Array, z: Array) -> Array:
        return np.asarray(_PER_MPC3_S * self.growth(z) * volume_ratio(distance_mpc, z))

    @cached_property
    def _by_chirp(self) -> Array:
        step = _LOG_CHIRPS[1] - _LOG_CHIRPS[0]
        rates = np.zeros(len(_LOG_CHIRPS))
        for own in self.sources:
            mass1, mass2, weights = (part.ravel() for part in own.grid)
            bins = np.rint((np.log(chirp_mass(mass1, mass2)) - _LOG_CHIRPS[0]) / step).astype(int)
            rates += own.rate * np.bincount(bins, weights / weights.sum(), len(rates)) / step
        return rates


DEFAULT_POPULATION = Population(
    (
        Sources(100, (1, 3), (1, 3), -2, -2, max_spin1=0.05, max_spin2=0.05),
        Sources(30, (3, 23), (1, 3), -2, -2, max_spin1=0.5, max_spin2=0.05, spin_width=0.2),
        Sources(15, (6, 90), (6, 90), -5.5, 1.1, 10, spin_mean=0.04, spin_width=0.2),
        Sources(1.2, (28, 42), (12, 42), -2, 2, spin_mean=0.04, spin_width=0.2),
        Sources(3, (3, 200), (3, 200), -3.3, 0, 20),
    )
)
"""Round figures within the ranges of GWTC-3 (arXiv:2111.03634): neutron stars, those with a black
hole, the black holes' power law, its peak at 35 solar masses, and room for any mass and spin."""
