"""Directions all over the sky, sorted so that those with a given delay can be drawn."""

from functools import cache
from typing import NamedTuple

import numpy as np

from stream_rp.coherent.extrinsic import GOLDEN, NO_PRIORS, coherent_sum, orientation_blocks
from stream_rp.coherent.likelihood import likelihood_table
from stream_rp.coherent.sky import antenna_patterns, baseline_s, delays_s
from stream_rp.core.arrays import Array

_LATTICE = 2**14
"""The directions before thinning. It is a choice. They lie 1.6 degrees apart, over which no delay
between LIGO and Virgo changes by as much as 1 ms."""
_THINNING_POWER = 0.5
"""A direction is kept in proportion to this power of F+^2 + Fx^2 in the first detector. It is a
choice. The volume seen goes as the power 1.5, and a lower one serves the peaks that only rare
sources can give."""
_NORMALIZING_ORIENTATIONS = 32
"""It is a choice. The directions take so many blocks of so many, and n^3 is smooth in all."""


class Directions(NamedTuple):
    """n directions, as the first detector and d others have them.

    There are d copies. Copy i is sorted by the delay to other detector i, which leaves a ring of
    the sky for each delay, and then by the angle around that ring.
    """

    delays: Array
    """(d, n, d) how many samples later than the first each other detector has the signal."""
    patterns: Array
    """(d, n, 1 + d, 2) F+ and Fx, with the first detector first."""
    weights: Array
    """(d, n) the solid angles, in the unit that makes the first detector's n^3 add up to 1."""
    ring_starts: Array
    """(d, 2 reach + 2) where in copy i the delays -reach, ..., reach to detector i begin."""


@cache
def sky_directions(detectors: tuple[str, ...], rate_hz: float) -> Directions:
    """Return the directions for some detectors, with delays in samples at `rate_hz`."""
    towards, patterns, weights = _thinned_lattice(detectors)
    delays = np.rint(delays_s(detectors, towards)[:, 1:] * rate_hz).astype(np.int16)
    reach = int(np.abs(delays).max())
    orders = []
    ring_starts = []
    for d, name in enumerate(detectors[1:]):
        # The last two rows of V are perpendicular to the baseline.
        across = np.linalg.svd(baseline_s(detectors[0], name)[None])[2][1:]
        order = np.lexsort((np.arctan2(*across @ towards.T), delays[:, d]))
        orders.append(order)
        ring_starts.append(np.searchsorted(delays[order, d], np.arange(-reach, reach + 2)))
    copies = np.array(orders)
    return Directions(delays[copies], patterns[copies], weights[copies], np.array(ring_starts))


@cache
def _thinned_lattice(detectors: tuple[str, ...]) -> tuple[Array, Array, Array]:
    """Return the unit vectors, antenna patterns and weights of a thinned Fibonacci lattice."""
    number = np.arange(_LATTICE) + 0.5
    towards = even_directions(_LATTICE)
    patterns = antenna_patterns(detectors, towards).astype(np.float32)

    chances = np.sum(patterns[:, 0] ** 2, axis=1) ** _THINNING_POWER
    # Multiples of sqrt(2) are evenly spread too, and independent of the lattice's own.
    kept = number * np.sqrt(2) % 1 < chances
    weights = 1 / chances[kept].astype(float)
    return towards[kept], patterns[kept], weights / (weights @ _volumes(patterns[kept, :1]))


def _volumes(patterns: Array) -> Array:
    """Return the (n,) mean of n^3 over orientations, given one detector's (n, 1, 2) patterns."""
    silence = np.zeros((len(patterns), 1, 1), np.complex64)
    orientations = orientation_blocks(_NORMALIZING_ORIENTATIONS, _NORMALIZING_ORIENTATIONS)
    _, amplitudes, _ = coherent_sum(
        silence, np.ascontiguousarray(patterns), NO_PRIORS, orientations, likelihood_table()
    )
    return np.asarray(np.mean(amplitudes**3, axis=1))


def even_directions(count: int) -> Array:
    """Return (count, 3) unit vectors that cover the sky evenly: a Fibonacci lattice."""
    number = np.arange(count) + 0.5
    height = 2 * number / count - 1
    equatorial = np.sqrt(1 - height**2) * np.exp(2j * np.pi * GOLDEN * number)
    return np.column_stack([equatorial.real, equatorial.imag, height])
