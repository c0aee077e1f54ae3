"""The rate at which a group's SNR is made, and how it is interpolated between samples."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from stream_rp.core.arrays import Array, phasors

RATES_HZ = (128, 192, 256, 384, 512, 768, 1024)
USABLE_SHARE = 0.85
"""A complex series can be interpolated if its frequencies end at this share of its rate."""
_LOWEST_SHARE, _KNEE = 0.01, 0.15
"""The interpolator is made for power that begins at the first share of the rate, and falls as
f^-2 from the second."""
_ALIASED_POWER = 2e-4
TAPS = 15
"""The samples that interpolation uses."""
OFFSETS = 11
_INTERPOLATED_AT = (np.arange(OFFSETS) - OFFSETS // 2) / (OFFSETS - 3)
"""Where around a sample the series is interpolated, in samples."""


@dataclass(frozen=True)
class Sampling:
    """The surrogates' outputs are made at `rate_hz`."""

    rate_hz: int
    dip: float
    """The fraction of a peak's height that the worst template has left half a sample away."""


def choose_sampling(power: Array, grid_hz: Array) -> Sampling:
    """Choose the cheapest sampling for templates with the (n, grid) shares of power."""
    beyond = grid_hz[:, None] > USABLE_SHARE * np.array(RATES_HZ[:-1])
    aliased = power @ beyond.astype(np.float32)
    rate = RATES_HZ[np.count_nonzero(aliased.max(axis=0) >= _ALIASED_POWER)]
    half_a_sample = phasors(np.pi * grid_hz / rate).view(np.float32).reshape(-1, 2)
    dip = np.linalg.norm(power @ half_a_sample, axis=1).min()
    return Sampling(rate, float(dip))


@cache
def interpolator() -> Array:
    """Return the (OFFSETS, TAPS) weights for even offsets that reach one past -1/2 and 1/2.

    The SNR is barely oversampled, so a sinc would be long. But its power falls with frequency,
    which a least-squares (Wiener) interpolator turns to account.
    """
    cycles = np.linspace(_LOWEST_SHARE, USABLE_SHARE, 256)
    waves = np.exp(2j * np.pi * np.outer(cycles, np.arange(TAPS) - TAPS // 2))
    wanted = np.exp(2j * np.pi * np.outer(cycles, _INTERPOLATED_AT))
    amplitudes = 1 / np.maximum(cycles, _KNEE)[:, None]
    return np.asarray(np.linalg.lstsq(waves * amplitudes, wanted * amplitudes)[0].T, np.complex64)
