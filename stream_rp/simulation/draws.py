"""Random mergers of a population, and the probability density with which each is drawn.

Masses and aligned spins are those of `Sources`. A spin's part in the orbital plane is normal too,
with the same width about zero, and is cut where the whole spin reaches its largest size.
Redshifts are uniform in comoving volume and source time, times the population's growth g:

    p(z) ~ g(z) dVc/dz / (1 + z).
"""

from collections.abc import Sequence

import numpy as np
from scipy import integrate, special, stats

from stream_rp.bank import cosmology
from stream_rp.bank.population import Population, Sources
from stream_rp.core.arrays import Array
from stream_rp.simulation.horizon import Columns
from stream_rp.simulation.masses import Masses

_POINTS = 8193
"""The distribution of redshifts is inverted on a grid of so many points."""


class Kind:
    """The mergers of one of a population's kinds of sources, out to `highest_redshift`."""

    def __init__(self, population: Population, sources: Sources, highest_redshift: float) -> None:
        self.sources = sources
        self._population = population
        self._highest_redshift = highest_redshift
        self._redshifts = np.linspace(0, highest_redshift, _POINTS)
        self._volumes_gpc3 = integrate.cumulative_trapezoid(
            self._volume_per_redshift_gpc3(self._redshifts), self._redshifts, initial=0
        )
        powers = sources.mass1_power, sources.mass2_power
        self.masses = Masses(sources.mass1, sources.mass2, *powers, sources.max_mass_ratio)

    @property
    def rate_hz(self) -> float:
        """How often one of them reaches the Earth."""
        return float(self.sources.rate * self._volumes_gpc3[-1] / cosmology.YEAR_S)

    def draw(self, count: int, rng: np.random.Generator) -> Columns:
        """Return mergers from all directions and in all orientations, but with no time."""
        z = np.interp(
            rng.random(count), self._volumes_gpc3 / self._volumes_gpc3[-1], self._redshifts
        )
        mass1, mass2 = self.masses.draw(count, rng)
        return {
            "mass1_source": mass1,
            "mass2_source": mass2,
            "redshift": z,
            "mass1": (1 + z) * mass1,
            "mass2": (1 + z) * mass2,
            "distance": cosmology.luminosity_distance_mpc(z),
            **self._spin("spin1", self.sources.max_spin1, count, rng),
            **self._spin("spin2", self.sources.max_spin2, count, rng),
            "longitude": rng.uniform(0, 2 * np.pi, count),
            "dec": np.arcsin(rng.uniform(-1, 1, count)),
            "polarization": rng.uniform(0, np.pi, count),
            "inclination": np.arccos(rng.uniform(-1, 1, count)),
            "coa_phase": rng.uniform(0, 2 * np.pi, count),
        }

    def by_redshift(self, z: Array) -> Array:
        """Return the probability density of the redshift."""
        density = self._volume_per_redshift_gpc3(z) / self._volumes_gpc3[-1]
        return np.asarray(density * (z <= self._highest_redshift))

    def by_spins(self, mergers: Columns) -> Array:
        """Return the probability density of the six components of the spins."""
        sources = self.sources
        density = sources.by_spin(mergers["spin1z"], mergers["spin2z"])
        variance = sources.spin_width**2
        for body, largest in (("spin1", sources.max_spin1), ("spin2", sources.max_spin2)):
            square = mergers[f"{body}x"] ** 2 + mergers[f"{body}y"] ** 2
            room = largest**2 - mergers[f"{body}z"] ** 2
            inside = square < room
            mass = -np.expm1(-np.where(inside, room, 1) / (2 * variance))
            density = density * inside * np.exp(-square / (2 * variance))
            density /= 2 * np.pi * variance * mass
        return density

    def _volume_per_redshift_gpc3(self, z: Array) -> Array:
        growth = self._population.growth(z)
        return np.asarray(growth * cosmology.volume_per_redshift_gpc3(z) / (1 + z))

    def _spin(self, body: str, largest: float, count: int, rng: np.random.Generator) -> Columns:
        mean, width = self.sources.spin_mean, self.sources.spin_width
        low, high = stats.norm.cdf([-largest, largest], mean, width)
        quantiles = rng.uniform(low, high, count)
        aligned = (mean + width * special.ndtri(quantiles)).clip(-largest, largest)
        # The square of the part in the plane is exponential, up to the room that is left.
        mass = -np.expm1(-(largest**2 - aligned**2) / (2 * width**2))
        in_plane = width * np.sqrt(-2 * np.log1p(-mass * rng.random(count)))
        angle = rng.uniform(0, 2 * np.pi, count)
        parts = in_plane * np.cos(angle), in_plane * np.sin(angle), aligned
        return {body + axis: part for axis, part in zip("xyz", parts, strict=True)}


class Mixture:
    """Several kinds, each of which makes up its share of the draws."""

    def __init__(self, kinds: Sequence[Kind], shares: Array) -> None:
        self._kinds = kinds
        self._shares = shares / shares.sum()

    def draw(self, count: int, rng: np.random.Generator) -> Columns:
        """Return mergers in random order. Their `kind` is its place among the kinds."""
        counts = rng.multinomial(count, self._shares)
        parts = [kind.draw(own, rng) for kind, own in zip(self._kinds, counts, strict=True)]
        mergers = joined(parts) | {"kind": np.repeat(np.arange(len(counts)), counts)}
        return taken(mergers, rng.permutation(count))

    def density(self, mergers: Columns) -> Array:
        """Return the density in the source-frame masses, the redshift and the six spins."""
        by_redshift = [kind.by_redshift(mergers["redshift"]) for kind in self._kinds]
        return np.asarray(self._shares @ (self._intrinsic(mergers) * by_redshift))

    def local_density(self, mergers: Columns) -> Array:
        """Return the population's own density in the masses and spins, whatever the shares."""
        return np.asarray(self._local_shares @ self._intrinsic(mergers))

    @property
    def mass_shares(self) -> Array:
        """The part of that density that lies in each bin of chirp mass."""
        return np.asarray(self._local_shares @ [kind.masses.shares for kind in self._kinds])

    @property
    def _local_shares(self) -> Array:
        rates = np.array([kind.sources.rate for kind in self._kinds])
        return np.asarray(rates / rates.sum())

    def _intrinsic(self, mergers: Columns) -> Array:
        masses = mergers["mass1_source"], mergers["mass2_source"]
        return np.array(
            [own.masses.density(*masses) * own.by_spins(mergers) for own in self._kinds]
        )


def joined(parts: Sequence[Columns]) -> Columns:
    """Return the rows of some tables with the same columns, one after the other."""
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def taken(columns: Columns, rows: Array | slice) -> Columns:
    """Return some rows of a table."""
    return {name: values[rows] for name, values in columns.items()}
