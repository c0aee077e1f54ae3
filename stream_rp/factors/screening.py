"""The rate and rank at which a group is screened, and the chance that a peak slips through.

Beside a peak of height h, the screen's sample is about normal, with a mean of `gain` times h and a
standard deviation `scatter`. Both depend on how far the sample lies from the peak. The chance
is reckoned for the widest template, at the threshold. Louder peaks are far safer.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from stream_rp.core.arrays import Array

BLOCK = 32
"""Templates that are screened together."""
FULL_SCALE = 32000.0
_LONGEST_STEP = 8
_OFFSETS = (np.arange(6) + 0.5) / 12
"""Distances from a peak to the nearest screened sample, in steps."""
_RANK_LOSSES = (0.003, 0.01, 0.02, 0.04)
_USUAL_THRESHOLD, _USUAL_DISMISSAL = 4.5, 0.01
_LOOK_COST = 4000.0
"""The cost of refining one sample, in units of one product of the screen."""


@dataclass(frozen=True)
class Screen:
    """The first surrogates of Q as 16-bit integers, for use at every `step`-th sample."""

    step: int
    weights: Array
    """(blocks, rank, BLOCK) Q over `scales`, times `FULL_SCALE`, as pairs in 32-bit integers."""
    scales: Array
    """(2 rank,) what brings each surrogate's output to about unit variance."""
    gain: Array
    scatter: Array

    @property
    def rank(self) -> int:
        """The number of surrogates that the screen uses."""
        return len(self.scales) // 2


def choose_screen(q: Array, norms: Array, power: Array, grid_hz: Array, rate_hz: int) -> Screen:
    """Choose the cheapest screen, given the surrogates' norms and the (n, grid) shares of power."""
    shares = np.square(np.abs(q) * norms)
    left = (1 - np.cumsum(shares, axis=1) / shares.sum(axis=1, keepdims=True)).max(axis=0).clip(0)
    ranks = np.unique(np.searchsorted(-left, -np.array(_RANK_LOSSES)).clip(max=len(left) - 1)) + 1
    steps = np.arange(1, _LONGEST_STEP + 1)
    gain, variance = _beside_a_peak(power, grid_hz, np.outer(steps, _OFFSETS) / rate_hz)
    lost = left[ranks - 1, None, None]
    gain, scatter = gain * (1 - lost), np.sqrt(variance + lost)
    level = least_level(gain, scatter, _USUAL_THRESHOLD, _USUAL_DISMISSAL).clip(0)
    cost = (2 * ranks[:, None] + 8 + _LOOK_COST * np.exp(-(level**2) / 2)) / steps
    best = np.unravel_index(np.argmin(cost), cost.shape)
    rank = ranks[best[0]]
    scales = np.sqrt(shares.sum(axis=1).max()) / norms[:rank]
    scaled = np.pad(q[:, :rank] / scales, ((0, -len(q) % BLOCK), (0, 0))).astype(np.complex64)
    pairs = np.rint(scaled.view(np.float32) * FULL_SCALE).astype("<i2").view("<i4")
    weights = np.ascontiguousarray(pairs.reshape(-1, BLOCK, rank).transpose(0, 2, 1))
    both = np.repeat(scales, 2).astype(np.float32)
    return Screen(int(steps[best[1]]), weights, both, gain[best], scatter[best])


def least_level(gain: Array, scatter: Array, height: Array | float, dismissal: float) -> Array:
    """Return the level that all but the share `dismissal` of the peaks of a height reach."""
    low = np.full(gain.shape[:-1], -10.0)
    width = np.asarray(height) + 10.0
    mean = gain * np.asarray(height)[..., None]
    for _ in range(20):
        width = width / 2
        below = special.ndtr(((low + width)[..., None] - mean) / scatter).mean(axis=-1)
        low += width * (below <= dismissal)
    return low


def _beside_a_peak(power: Array, grid_hz: Array, lags_s: Array) -> tuple[Array, Array]:
    """Return the SNR's mean and variance at some lags from a unit peak, for the widest template."""
    mean_hz = power @ grid_hz
    widest = int(np.argmax(power @ grid_hz**2 - mean_hz**2))
    shares, turning = power[widest] / power[widest].sum(), 2 * np.pi * (grid_hz - mean_hz[widest])
    waves = np.exp(1j * lags_s[..., None] * turning)
    correlation, slope = waves @ shares, waves @ (1j * turning * shares)
    # At a peak the modulus has no slope, which takes away the largest part of the scatter.
    known = (
        (slope * correlation.conj()).real ** 2 / np.abs(correlation) ** 2 / (shares @ turning**2)
    )
    return np.abs(correlation), np.maximum(1 - np.abs(correlation) ** 2 - known, 1e-6)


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
