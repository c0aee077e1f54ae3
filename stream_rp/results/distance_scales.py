"""How the distances of a set without draw densities were made to depend on its masses.

The set is divided into groups by mass, and each injection gets a scale s, such that within a group
u = distance / s does not depend on the masses. Drawn in chirp distance, there is one group and s
goes as the chirp mass to the power 5/6.

Of the ways to do that, the one is taken that describes the set most briefly. The map from
(ln mass, ln distance) to (ln mass, ln u) keeps areas, in the detector's frame and the source's.
So n injections take n H(ln mass) + n H(ln u) nats, where H is an entropy, and that is least when
the two are independent.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from stream_rp.bank.cosmology import redshift
from stream_rp.bank.table import chirp_mass
from stream_rp.core.arrays import Array

_CHIRP_SLOPE = 5 / 6
"""An inspiral's amplitude goes as this power of the chirp mass."""
# The rest are choices.
_MOST_ROWS = 4096
"""So many rows of a larger set decide."""
_FEWEST_ROWS = 12
_SLOPE_NATS = 5.0
_SPLIT_NATS = 12.0
"""What a slope and a split must gain. Chance gains a few."""
_STEEPEST = 1.5
_NARROWEST_LN_MASS = 0.1
"""Masses within this of each other count as one."""
_FINEST_LN_MASS = 0.002
_FINEST_LN_DISTANCE = 0.1
"""The entropy of equal values is that of a uniform spread over so much."""
_SPLITS = 8


@dataclass(frozen=True)
class Scales:
    """Each injection's group, and its scale."""

    groups: Array
    scales: Array
    is_source_frame: bool
    """Whether u is independent of the masses in the source frame, or else in the detector's."""

    def of_rows(self, rows: Array) -> "Scales":
        """Return those of some injections."""
        return Scales(self.groups[rows], self.scales[rows], self.is_source_frame)


@dataclass(frozen=True)
class _Group:
    """The chirp masses from `lowest` up to the next group's, where ln s = slope x a ln mass."""

    lowest: float
    slope: float = 0.0
    mass: int = 0
    """Which: 0 for the chirp mass, and 1 for the total mass."""


def distance_scales(mass1: Array, mass2: Array, distance_mpc: Array) -> Scales:
    """Return the groups and scales of a set, from its masses in the detector frame."""
    # One that is given by its SNR has no distance, and counts for no volume.
    distance_mpc = np.where(distance_mpc > 0, distance_mpc, distance_mpc.max(initial=1))
    detected = np.log([chirp_mass(mass1, mass2), mass1 + mass2])
    frames = [detected, detected - np.log1p(redshift(distance_mpc))]
    count = len(distance_mpc)
    rows = np.random.default_rng(0).choice(count, min(count, _MOST_ROWS), replace=False)
    fits = [_fit(masses[:, rows], np.log(distance_mpc[rows]), -np.inf) for masses in frames]
    nats = [
        own_nats + _nats(masses[0, rows], _FINEST_LN_MASS)
        for (own_nats, _), masses in zip(fits, frames, strict=True)
    ]
    best = int(np.argmin(nats))
    masses, groups = frames[best], fits[best][1]
    numbers = np.searchsorted([group.lowest for group in groups], masses[0], "right") - 1
    slopes = np.array([group.slope for group in groups])[numbers]
    which = np.array([group.mass for group in groups])[numbers]
    return Scales(numbers, np.exp(slopes * masses[which, np.arange(count)]), best == 1)


def _fit(masses: Array, distances: Array, lowest: float) -> tuple[float, list[_Group]]:
    """Return the nats that some ln distances take, given (2, n) ln masses, and their groups."""
    nats, group = _one_group(masses, distances, lowest)
    edges = _edges(masses[0])
    if not edges:
        return nats, [group]

    def halves(edge: float) -> list[tuple[Array, Array, float]]:
        above = masses[0] >= edge
        return [
            (masses[:, ~above], distances[~above], lowest),
            (masses[:, above], distances[above], edge),
        ]

    split_nats = [sum(_one_group(*half)[0] for half in halves(edge)) for edge in edges]
    if min(split_nats) + _SPLIT_NATS >= nats:
        return nats, [group]
    below, above = (_fit(*half) for half in halves(edges[int(np.argmin(split_nats))]))
    return below[0] + above[0] + _SPLIT_NATS, below[1] + above[1]


def _edges(masses: Array) -> list[float]:
    """Return where a split is tried: in the widest gaps between the masses, and at even steps."""
    ordered = np.sort(masses)
    places = np.arange(_FEWEST_ROWS, len(ordered) - _FEWEST_ROWS + 1)
    if not len(places) or ordered[-1] - ordered[0] < _NARROWEST_LN_MASS:
        return []
    gaps = ordered[places] - ordered[places - 1]
    even = np.linspace(0, len(places) - 1, 3 * _SPLITS).astype(int)
    tried = np.union1d(np.argsort(gaps)[-_SPLITS:], even)
    return [float(ordered[places[own]] - gaps[own] / 2) for own in tried if gaps[own] > 1e-9]


def _one_group(masses: Array, distances: Array, lowest: float) -> tuple[float, _Group]:
    """Return the best of no slope, that of chirp distance, and those of least squares."""
    choices = [(0.0, _Group(lowest))]
    if len(distances) >= _FEWEST_ROWS and np.ptp(masses, axis=1).min() >= _NARROWEST_LN_MASS:
        choices.append((_SLOPE_NATS / 2, _Group(lowest, _CHIRP_SLOPE)))
        for mass, own in enumerate(masses):
            slope = np.clip(
                (own - own.mean()) @ distances / len(own) / own.var(), -_STEEPEST, _STEEPEST
            )
            choices.append((_SLOPE_NATS, _Group(lowest, float(slope), mass)))
    costs = [
        (price + _nats(distances - group.slope * masses[group.mass], _FINEST_LN_DISTANCE), group)
        for price, group in choices
    ]
    return min(costs, key=lambda cost: cost[0])


def _nats(values: Array, finest: float) -> float:
    """Return n times the entropy, from the spacings of the sorted values.

    Where the density is p, k steps span a length L with the mean

        <ln L> = psi(k) - psi(n + 1) - ln p.
    """
    count = len(values)
    if count < 2:
        return 0.0
    ordered = np.sort(values)
    reach = max(1, round(np.sqrt(count) / 2))
    low = np.maximum(np.arange(count) - reach, 0)
    high = np.minimum(np.arange(count) + reach, count - 1)
    spans = ordered[high] - ordered[low]
    widths = spans * np.exp(special.digamma(count + 1) - special.digamma(high - low))
    return float(np.log(np.maximum(widths, finest)).sum())
