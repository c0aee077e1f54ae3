"""Random mergers of a population, and the probability density with which each is drawn.

Masses and aligned spins are those of `Sources`. A spin's part in the orbital plane is normal too,
with the same width about zero, and is cut where the whole spin reaches its largest size.
Redshifts are uniform in comoving volume and source time, times the population's growth g:

    p(z) ~ g(z) dVc/dz / (1 + z).
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import integrate, special, stats

from stream_rp.bank import cosmology
from stream_rp.bank.population import Population, Sources
from stream_rp.core.arrays import Array
from stream_rp.simulation.horizon import Columns

_POINTS = 8193
"""Distributions are inverted on grids of so many points, which are finer than 0.1% of a mass."""


class Kind:
    """The mergers of one of a population's kinds of sources, out to `highest_redshift`."""

    def __init__(self, population: Population, sources: Sources, highest_redshift: float) -> None:
        self.sources = sources
        self._population = population
        self._highest_redshift = highest_redshift
        self._redshifts = np.linspace(0, highest_redshift, _POINTS)
        self._volumes_gpc3 = _cumulative(self._volume_per_redshift_gpc3, self._redshifts)
        lightest = max(sources.mass1[0], sources.mass2[0])
        heaviest = min(sources.mass1[1], sources.mass2[1] * sources.max_mass_ratio)
        self._masses = np.geomspace(lightest, heaviest, _POINTS)
        self._lighter = _cumulative(self._marginal, self._masses)

    @property
    def rate_hz(self) -> float:
        """How often one of them reaches the Earth."""
        return float(self.sources.rate * self._volumes_gpc3[-1] / cosmology.YEAR_S)

    def draw(self, count: int, rng: np.random.Generator) -> Columns:
        """Return mergers from all directions and in all orientations, but with no time."""
        z = np.interp(
            rng.random(count), self._volumes_gpc3 / self._volumes_gpc3[-1], self._redshifts
        )
        mass1 = np.interp(rng.random(count), self._lighter / self._lighter[-1], self._masses)
        low, high = self._mass2_ends(mass1)
        exponent = self.sources.mass2_power + 1
        below = rng.random(count) * special.boxcox(high / low, exponent)
        mass2 = np.minimum(low * special.inv_boxcox(below, exponent), high)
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

    def by_masses(self, mass1: Array, mass2: Array) -> Array:
        """Return that of the two masses in the source frame."""
        low, high = self._mass2_ends(mass1)
        inside = (self._masses[0] <= mass1) & (mass1 <= self._masses[-1])
        inside &= (low <= mass2) & (mass2 <= high)
        shape = mass1**self.sources.mass1_power * mass2**self.sources.mass2_power
        return np.asarray(inside * shape / self._lighter[-1])

    def by_spins(self, mergers: Columns) -> Array:
        """Return that of the six components of the spins."""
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
        growth = (1 + np.minimum(z, 2)) ** self._population.evolution
        return np.asarray(growth * cosmology.volume_per_redshift_gpc3(z) / (1 + z))

    def _mass2_ends(self, mass1: Array) -> tuple[Array, Array]:
        low, high = self.sources.mass2
        return np.maximum(low, mass1 / self.sources.max_mass_ratio), np.minimum(high, mass1)

    def _marginal(self, mass1: Array) -> Array:
        """Return m1^a integral(m2^b dm2). Box and Cox's (x^e - 1) / e holds at e = 0 too."""
        low, high = self._mass2_ends(mass1)
        exponent = self.sources.mass2_power + 1
        integral = low**exponent * special.boxcox(high / low, exponent)
        return np.asarray(mass1**self.sources.mass1_power * integral.clip(0))

    def _spin(self, body: str, largest: float, count: int, rng: np.random.Generator) -> Columns:
        mean, width = self.sources.spin_mean, self.sources.spin_width
        ends = stats.norm.cdf([-largest, largest], mean, width)
        aligned = (mean + width * special.ndtri(rng.uniform(*ends, count))).clip(-largest, largest)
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
        rates = np.array([kind.sources.rate for kind in self._kinds])
        return np.asarray(rates @ self._intrinsic(mergers) / rates.sum())

    def _intrinsic(self, mergers: Columns) -> Array:
        masses = mergers["mass1_source"], mergers["mass2_source"]
        return np.array([kind.by_masses(*masses) * kind.by_spins(mergers) for kind in self._kinds])


def joined(parts: Sequence[Columns]) -> Columns:
    """Return the rows of some tables with the same columns, one after the other."""
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def taken(columns: Columns, rows: Array | slice) -> Columns:
    """Return some rows of a table."""
    return {name: values[rows] for name, values in columns.items()}


def _cumulative(density: Callable[[Array], Array], points: Array) -> Array:
    return np.asarray(integrate.cumulative_trapezoid(density(points), points, initial=0))
