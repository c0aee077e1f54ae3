"""How many signals a set of detectors expects.

A source has the response w_d in detector d, whose range is r_d times the most sensitive one's. So
the network reaches a given SNR in

    W = <(sum_d r_d^2 w_d^2)^(3/2)> / <w^3>

times that detector's volume, where the means are over sky and orientation. Two equal LIGO detectors
have W = 2.7.
"""

from collections.abc import Mapping
from functools import cache
from typing import NamedTuple

import numpy as np

from stream_rp.coherent.directions import even_directions
from stream_rp.coherent.extrinsic import orientation_blocks
from stream_rp.coherent.sky import antenna_patterns
from stream_rp.core.arrays import Array

_DIRECTIONS, _ORIENTATIONS = 144, 8
"""They give W to 1%."""


class Expectation(NamedTuple):
    """What the population gives in some detectors, at one time."""

    offset: float
    """ln of their volume over the reference detector's. A ranking less this is a relative ranking,
    which has about the same distribution in all detectors and times."""
    signals_hz: float
    """The rate of signals with an optimal SNR above 6 in all of them together."""


def network_expectation(alone: Mapping[str, Expectation]) -> Expectation:
    """Return what some detectors expect together, given what each does alone."""
    best = max(alone.values())
    if len(alone) == 1:
        return best
    powers = sum(
        _squared_responses(name) * np.exp(2 / 3 * (own.offset - best.offset))
        for name, own in alone.items()
    )
    gain = float(np.mean(powers**1.5))
    return Expectation(best.offset + float(np.log(gain)), best.signals_hz * gain)


@cache
def _squared_responses(detector: str) -> Array:
    """Return w^2 of a fixed set of sources, in the unit that makes <w^3> = 1."""
    plus, cross = antenna_patterns([detector], even_directions(_DIRECTIONS))[:, 0].T
    products = np.column_stack([plus**2, cross**2, plus * cross])
    orientations = orientation_blocks(_DIRECTIONS, _ORIENTATIONS)[:, :3]
    squared = np.einsum("si,sik->sk", products, orientations).clip(0).ravel()
    return np.asarray(squared / np.mean(squared**1.5) ** (2 / 3))
