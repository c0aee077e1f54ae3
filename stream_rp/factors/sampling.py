"""The rate at which a group's SNR is made, and how it is interpolated between samples."""

from dataclasses import dataclass

import numpy as np

from stream_rp.core.arrays import Array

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

    def autocorrelation(shares: Array, lags_s: Array) -> Array:
        return np.asarray(shares @ np.exp(2j * np.pi * np.multiply.outer(grid_hz, lags_s)))

    wide_enough = (
        rate for rate in _RATES_HZ if np.max(power @ (grid_hz > 0.85 * rate)) < _ALIASED_POWER
    )
    rate = next(wide_enough, _RATES_HZ[-1])
    dip = np.abs(autocorrelation(power, np.array([0.5 / rate]))).min()
    # The SNR is barely oversampled, so a sinc would be long. But its power is far from uniform,
    # which a least-squares (Wiener) interpolator turns to account.
    mean, taps = power.mean(axis=0), np.arange(-_REACH, _REACH + 1)
    lags = np.arange(-2 * _REACH, 2 * _REACH + 1)
    between_taps = autocorrelation(mean, lags / rate)[taps[None, :] - taps[:, None] + 2 * _REACH]
    to_offsets = [autocorrelation(mean, (offset - taps) / rate) for offset in _INTERPOLATED_AT]
    weights = np.linalg.solve(between_taps + 1e-7 * np.eye(len(taps)), np.transpose(to_offsets))
    interpolator = np.ascontiguousarray(weights.T, np.complex64)
    return Sampling(rate, float(dip), interpolator)
