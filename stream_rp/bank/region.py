"""The binaries that a bank is to cover, and random draws of them."""

from typing import NamedTuple

import numpy as np

from stream_rp.bank.table import Bank, chirp_mass
from stream_rp.core.arrays import Array
from stream_rp.settings import NEUTRON_STAR_BELOW_MSUN, Region

_OVERSHOOT = 0.03
"""Draws reach this far past each boundary and are moved onto it, or edges would be thin."""


class Body(NamedTuple):
    """A range of masses, and the largest aligned spin."""

    lightest: float
    heaviest: float
    spin: float


class Kind(NamedTuple):
    """A part of a region: two neutron stars, one with a black hole, or two black holes."""

    first: Body
    second: Body
    max_mass_ratio: float

    @property
    def chirp_masses(self) -> tuple[float, float]:
        """The lowest and the highest that it has."""
        lightest = max(self.second.lightest, self.first.lightest / self.max_mass_ratio)
        heaviest = min(self.first.heaviest, self.second.heaviest * self.max_mass_ratio)
        low, high = chirp_mass(
            np.array([self.first.lightest, heaviest]), np.array([lightest, self.second.heaviest])
        )
        return float(low), float(high)

    def draw(self, rng: np.random.Generator, count: int, chirps: tuple[float, float]) -> Bank:
        """Return binaries that are uniform in spin, ln(chirp mass) and ln(mass ratio)."""
        uniform = rng.uniform(-_OVERSHOOT, 1 + _OVERSHOOT, (4, count)).clip(0, 1)
        log_chirp = np.log(chirps[0]) + uniform[0] * np.log(chirps[1] / chirps[0])

        # At one chirp mass, the first body grows with the mass ratio and the second shrinks.
        log_ratios = np.linspace(0, np.log(self.max_mass_ratio), 256)
        first = -np.log(chirp_mass(np.ones(1), np.exp(-log_ratios)))
        second = first - log_ratios

        def log_ratio_at(mass1: float, mass2: float) -> tuple[Array, Array]:
            by_first = np.interp(np.log(mass1) - log_chirp, first, log_ratios)
            return by_first, np.interp(log_chirp - np.log(mass2), -second, log_ratios)

        low = np.maximum(*log_ratio_at(self.first.lightest, self.second.heaviest))
        high = np.minimum(*log_ratio_at(self.first.heaviest, self.second.lightest))
        ratio = np.exp(low + uniform[1] * (high - low))
        mass2 = np.exp(log_chirp) / chirp_mass(ratio, np.ones(1))
        return Bank.from_columns(
            {
                "mass1": np.clip(ratio * mass2, self.first.lightest, self.first.heaviest),
                "mass2": np.clip(mass2, self.second.lightest, self.second.heaviest),
                "spin1z": (2 * uniform[2] - 1) * self.first.spin,
                "spin2z": (2 * uniform[3] - 1) * self.second.spin,
            }
        )


def kinds_in(region: Region) -> list[Kind]:
    """Divide a region where a body's range of spin changes."""
    boundary = NEUTRON_STAR_BELOW_MSUN
    star = Body(region.min_mass, min(region.max_mass, boundary), region.max_neutron_star_spin)
    hole = Body(max(region.min_mass, boundary), region.max_mass, region.max_spin)
    partner = Body(
        lightest=hole.lightest,
        heaviest=region.max_partner_mass or hole.heaviest,
        spin=hole.spin if region.max_partner_spin is None else region.max_partner_spin,
    )
    # A limit on the partner's mass takes the place of that on the mass ratio.
    mixed_ratio = np.inf if region.max_partner_mass else region.max_mass_ratio
    pairs = (
        (star, star, region.max_mass_ratio),
        (partner, star, mixed_ratio),
        (hole, hole, region.max_mass_ratio),
    )
    return [
        Kind(first, second, min(ratio, first.heaviest / second.lightest))
        for first, second, ratio in pairs
        if first.lightest < first.heaviest and second.lightest < second.heaviest
    ]


def region_of(bank: Bank) -> Region:
    """Return the smallest region that holds a bank, within the limits that a region has."""
    masses = np.array([bank.mass1, bank.mass2])
    spins = np.abs([bank.spin1z, bank.spin2z]).clip(max=0.998)
    # A placed bank has bodies of both kinds on the boundary itself.
    is_star = masses < NEUTRON_STAR_BELOW_MSUN
    is_hole = masses > NEUTRON_STAR_BELOW_MSUN
    mixed = is_hole[0] & is_star[1]
    has_both = bool(mixed.any() and is_hole[1].any())
    ratios = bank.mass1 / bank.mass2
    # A region must have some width, even for a bank of one mass.
    heaviest = max(masses.max(), 1.002 * masses.min())
    return Region(
        min_mass=max(masses.min(), 0.2),
        max_mass=min(heaviest, 1000),
        max_mass_ratio=ratios[is_hole[1]].max() if has_both else ratios.max(),
        max_spin=spins[is_hole].max(initial=0),
        max_neutron_star_spin=spins[is_star].max(initial=0),
        max_partner_mass=min(bank.mass1[mixed].max(), 1000) if has_both else None,
        max_partner_spin=spins[0, mixed].max() if has_both else None,
    )
