"""The population over which volumes are averaged, for a set that others have drawn.

Such a set has each row's draw density, but neither the population's formula nor the hopeless rows.
So it is reweighted to a fixed population, within the ranges that its rows show. The rows at the
very edges get no weight: they have set the ranges, and so are no random sample of what lies within.
"""

from collections.abc import Mapping

import numpy as np

from stream_rp.core.arrays import Array
from stream_rp.simulation.draw_record import ALIGNED, MASSES_AND_REDSHIFT
from stream_rp.simulation.masses import MASS_BINS, Masses, mass_bins

_POWERS = -4.35, 1.0
"""Of m1 and m2. It is Salpeter's m1^-2.35, with a density of q = m2 / m1 that rises as q."""
_FEWEST_ROWS = 30
"""A choice. Fewer rows in a bin do not show its ranges."""
_LIGHTEST_HOLE = 2.0
"""Lighter bodies have a range of spins of their own, as in the LVK's sets."""


def reference_population(columns: Mapping[str, Array], density: str) -> tuple[Array, Array]:
    """Return ln of its density at each row, and its share in each bin of chirp mass.

    `density` names the set's draw density, and so the spins that it is in.
    """
    mass1, mass2 = columns["mass1_source"], columns["mass2_source"]
    bins = mass_bins(mass1, mass2)
    values = np.zeros(len(bins))
    integrals = np.zeros(MASS_BINS)
    for number in range(MASS_BINS):
        rows = np.flatnonzero((bins == number) & (mass2 <= mass1))
        if len(rows) < _FEWEST_ROWS:
            continue
        ranges = [(own[rows].min(), own[rows].max()) for own in (mass1, mass2)]
        masses = Masses(ranges[0], ranges[1], *_POWERS, np.max(mass1[rows] / mass2[rows]))
        if masses.integral > 0:
            values[rows] = masses.integral * masses.density(mass1[rows], mass2[rows])
            integrals[number] = masses.integral * masses.shares[number]
    if density != MASSES_AND_REDSHIFT:
        values *= _by_spin(columns, "1", density) * _by_spin(columns, "2", density)
    total = integrals.sum() or 1.0
    with np.errstate(divide="ignore"):
        return np.log(values / total), integrals / total


def _by_spin(columns: Mapping[str, Array], body: str, density: str) -> Array:
    """Return the density of one spin, whose size is uniform and whose direction is isotropic."""
    size = np.sqrt(sum(columns[f"spin{body}{axis}"] ** 2 for axis in "xyz"))
    sphere = np.full(len(size), 2.0) if density == ALIGNED else 4 * np.pi * size**2
    is_light = columns[f"mass{body}_source"] < _LIGHTEST_HOLE
    values = np.ones(len(size))
    for rows in (is_light, ~is_light):
        # Where such bodies have no spin at all, the set's density is not in it.
        if largest := size[rows].max(initial=0):
            values[rows] = (size[rows] < largest) / largest / sphere[rows].clip(1e-30)
    return values
