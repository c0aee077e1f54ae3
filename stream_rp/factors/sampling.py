"""The rate at which a group's SNR is made, and how it is interpolated between samples."""

from dataclasses import dataclass

import numpy as np

from stream_rp.core.arrays import Array, phasors

_RATES_HZ = (128, 192, 256, 384, 512, 768, 1024)
_ALIASED_POWER = 2e-4
_REACH = 7
"""The samples on each side that interpolation uses."""
_INTERPOLATED_AT = np.arange(-5, 6) / 8
"""Where around a sample the series is interpolated, in samples."""


@dataclass(frozen=True)
class Sampling:
    """The surrogates' outputs are made at `rate_hz`."""

    rate_hz: int
    dip: float
    """The fraction of a peak's height that the worst template has left half a sample away."""
    interpolator: Array
    """(offsets, taps) weights for even offsets that reach one past each of -1/2 and 1/2."""


def choose_sampling(power: Array, grid_hz: Array) -> Sampling:
    """Choose the cheapest sampling for templates with the (n, grid) shares of power."""
    aliased = power @ (grid_hz[:, None] > 0.85 * np.array(_RATES_HZ[:-1])).astype(np.float32)
    rate = _RATES_HZ[np.count_nonzero(aliased.max(axis=0) >= _ALIASED_POWER)]
    half_a_sample = phasors(np.pi * grid_hz / rate).view(np.float32).reshape(-1, 2)
    dip = np.linalg.norm(power @ half_a_sample, axis=1).min()
    # The SNR is barely oversampled, so a sinc would be long. But its power is far from uniform,
    # which a least-squares (Wiener) interpolator turns to account.
    # Its equations are nearly singular, so they need double precision.
    steps = np.exp(2j * np.pi * grid_hz / rate)
    waves = np.vander(steps, 2 * _REACH + 1, increasing=True) * steps[:, None].conj() ** _REACH
    weighted = waves.conj().T * power.mean(axis=0)
    to_offsets = weighted @ np.exp(2j * np.pi * np.outer(grid_hz / rate, _INTERPOLATED_AT))
    weights = np.linalg.solve(weighted @ waves + 1e-7 * np.eye(len(weighted)), to_offsets)
    interpolator = np.ascontiguousarray(weights.T, np.complex64)
    return Sampling(rate, float(dip), interpolator)
