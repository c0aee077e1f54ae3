"""How a group is screened, and the chance that a peak slips through.

The screen makes the SNR of a few representative templates, at a lower rate and rank. Beside a
template's peak of height h, its representative's sample is about normal. For their match m,

    mean = m gain h,    variance = m^2 scatter^2 + 1 - m^2.

`gain` and `scatter` depend on how far the sample lies from the peak. They are reckoned for the
widest template. The chance is that at the threshold, and louder peaks are far safer.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from stream_rp.core.arrays import Array, phasors
from stream_rp.factors.covering import BLOCK, Covering
from stream_rp.settings import SearchSettings

FULL_SCALE = 32000.0
MATCHES = np.sin(np.linspace(0, np.pi / 2, 20))
"""The matches at which levels are tabulated. They crowd towards 1, where the level is steepest."""
_LONGEST_STEP = 8
_OFFSETS = (np.arange(6) + 0.5) / 12
"""Distances from a peak to the nearest screened sample, in steps."""
_RANK_LOSSES = (0.003, 0.01, 0.02, 0.04)
_SAMPLE_COST = 40.0
_CHECK_COST = 450.0
_CHECK_COST_BY_RANK = 16.0
_CLIMB_COST = 4000.0
"""What it costs to prepare a surrogate's sample for the screen, to check one sample of a template,
and to climb to its peak. The unit is one product of the screen. They affect only the speed."""


@dataclass(frozen=True)
class Screen:
    """The representatives' first surrogates as 16-bit integers, for every `step`-th sample."""

    threshold: float
    """The SNR threshold for which it is cheapest. It serves any other too."""
    covering: Covering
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


def choose_screens(
    q: Array,
    norms: Array,
    power: Array,
    grid_hz: Array,
    rate_hz: int,
    options: Sequence[Covering],
    thresholds: list[float],
) -> list[Screen]:
    """Choose the cheapest screen for each threshold, with one of the coverings in `options`.

    `q` rebuilds the templates from surrogates of the given `norms`. `power` is theirs on the grid.
    """
    shares = np.square(np.abs(q) * norms)
    left = (1 - np.cumsum(shares, axis=1) / shares.sum(axis=1, keepdims=True)).max(axis=0).clip(0)
    ranks = np.unique(np.searchsorted(-left, -np.array(_RANK_LOSSES)).clip(max=len(left) - 1)) + 1
    steps = np.arange(1, _LONGEST_STEP + 1)
    gain, variance = _beside_a_peak(power, grid_hz, np.outer(steps, _OFFSETS) / rate_hz)
    # From here on, the first two axes are the choice of rank and of step.
    lost = left[ranks - 1, None, None]
    gain = gain * (1 - lost)
    scatter = np.sqrt(variance + lost)
    check_cost = _CHECK_COST + _CHECK_COST_BY_RANK * q.shape[1]

    levels = least_levels(gain, scatter, np.reshape(thresholds, (-1, 1, 1)))
    passing = np.exp(-(levels.clip(0) ** 2) / 2)  # The share of noise's samples.
    costs = []
    for covering in options:
        screened = -(-len(covering.representatives) // BLOCK) * BLOCK
        nearest = np.rint(np.interp(covering.matches, MATCHES, np.arange(len(MATCHES))))
        checks = passing @ np.bincount(nearest.astype(int), minlength=len(MATCHES))
        cost = (screened * (2 * ranks + 8) + _SAMPLE_COST * ranks)[:, None] + check_cost * checks
        costs.append((cost + _CLIMB_COST * len(q) * passing[..., -1]) / steps)

    screens = []
    for threshold, cost in zip(thresholds, np.stack(costs, axis=1), strict=True):
        option, by_rank, by_step = map(int, np.unravel_index(np.argmin(cost), cost.shape))
        scales = np.sqrt(shares.sum(axis=1).max()) / norms[: ranks[by_rank]]
        screen = Screen(
            threshold=threshold,
            covering=options[option],
            step=int(steps[by_step]),
            weights=_as_pairs(q[options[option].representatives, : len(scales)] / scales),
            scales=np.repeat(scales, 2).astype(np.float32),
            gain=gain[by_rank, by_step],
            scatter=scatter[by_rank, by_step],
        )
        screens.append(screen)
    return screens


def least_levels(
    gain: Array,
    scatter: Array,
    height: Array,
    dismissal: float = SearchSettings.false_dismissal,
) -> Array:
    """Return, for each of `MATCHES`, the level that all but `dismissal` of a height's peaks reach.

    A template's own sample is checked after its representative's, so each may lose half.
    """
    match = MATCHES[:, None]
    mean = match * (gain * height[..., None])[..., None, :]
    deviation = np.sqrt(1 - match**2 * (1 - scatter[..., None, :] ** 2))
    # Each distance from the peak has a level of its own. That of their mixture lies between them.
    own = mean + deviation * special.ndtri(dismissal / 2)
    low = own.min(axis=-1)
    width = np.ptp(own, axis=-1)
    for _ in range(8):
        width /= 2
        below = special.ndtr(((low + width)[..., None] - mean) / deviation).mean(axis=-1)
        low += width * (below <= dismissal / 2)
    return np.asarray(low)


def _as_pairs(weights: Array) -> Array:
    """Return (templates, rank) complex weights as (blocks, rank, BLOCK) pairs of integers."""
    padded = np.pad(weights, ((0, -len(weights) % BLOCK), (0, 0))).astype(np.complex64)
    pairs = np.rint(padded.view(np.float32) * FULL_SCALE).astype("<i2").view("<i4")
    return np.ascontiguousarray(pairs.reshape(-1, BLOCK, weights.shape[1]).transpose(0, 2, 1))


def _beside_a_peak(power: Array, grid_hz: Array, lags_s: Array) -> tuple[Array, Array]:
    """Return the SNR's mean and variance at some lags from a unit peak, for the widest template."""
    mean_hz, mean_square = (power @ np.column_stack([grid_hz, grid_hz**2]).astype(np.float32)).T
    widest = int(np.argmax(mean_square - mean_hz**2))
    shares, turning = power[widest] / power[widest].sum(), 2 * np.pi * (grid_hz - mean_hz[widest])
    waves = phasors(lags_s[..., None] * turning)
    correlation, slope = waves @ shares, waves @ (1j * turning * shares)
    # At a peak the modulus has no slope, which takes away the largest part of the scatter.
    known = (
        (slope * correlation.conj()).real ** 2 / np.abs(correlation) ** 2 / (shares @ turning**2)
    )
    return np.abs(correlation), np.maximum(1 - np.abs(correlation) ** 2 - known, 1e-6)
