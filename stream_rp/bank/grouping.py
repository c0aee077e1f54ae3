"""Grouping of templates that are neighbours in phase, which keeps each group's rank low.

The bank is halved again and again, for as long as that makes it cheaper to search. One stride of a
group of n templates at rank r is taken to cost

    r (n + surrogate cost) + group cost,

in units of one element of Q in the product that rebuilds the SNRs.
"""

import math

import numpy as np

from stream_rp.bank.coarse import CoarseWaveforms
from stream_rp.core.arrays import Array

_SURROGATE_COST = 230.0
"""The cost of correlating and transforming one surrogate."""
_GROUP_COST = 1500.0
"""The cost of a group whatever its size. These two affect the speed, and not the tolerance."""
_STRIDE_MARGIN = 0.04
"""The share of a hop that is scanned beyond the stride's own samples."""
_FAINT = 1e-3
"""The share of a template's power, at either end of its band, that does not count for the rank."""
_SAMPLE = 4096
"""The most templates that are looked at to choose a cut, or are held whitened at once."""
_EDGE_RANK = 4.5
"""What the edges of the swept area add to the rank, at the default tolerance."""


def unit_amplitudes(coarse: CoarseWaveforms, rows: Array, weights: Array) -> Array:
    """Return the whitened amplitudes of `rows` with unit norm. `weights` is df / S(f)."""
    amplitude = coarse.amplitude[rows] * np.sqrt(weights / weights.max())
    return np.asarray(amplitude / (np.linalg.norm(amplitude, axis=1, keepdims=True) + 1e-300))


def phase_coordinates(phase: Array, frequencies_hz: Array, power: Array) -> Array:
    """Return points whose squared distances are about twice the mismatch between the phases.

    `power` is the share of SNR squared at each frequency. Time and a constant phase are
    taken out, since the search maximizes over both.
    """
    root = np.sqrt(power)
    free, _ = np.linalg.qr(np.column_stack([root, root * frequencies_hz]))
    weighted = phase * root
    return np.asarray(weighted - (weighted @ free) @ free.T)


def group_templates(
    coarse: CoarseWaveforms, rows: Array, weights: Array, largest: int, stride_share: float = 1.0
) -> list[Array]:
    """Halve `rows` while they are more than `largest`, or the halves are cheaper to search.

    A stride that is only a share of the hop rebuilds fewer samples, but needs whole transforms.
    """

    def cost(part: Array) -> float:
        rebuilt = len(part) * (stride_share + _STRIDE_MARGIN) / (1 + _STRIDE_MARGIN)
        return expected_rank(coarse, part, weights) * (rebuilt + _SURROGATE_COST) + _GROUP_COST

    if len(rows) > 1:
        halves = _halves(coarse, rows, weights)
        if len(rows) > largest or sum(map(cost, halves)) < cost(rows):
            parts = (group_templates(coarse, h, weights, largest, stride_share) for h in halves)
            return [group for part in parts for group in part]
    return [np.sort(rows)]


def expected_rank(coarse: CoarseWaveforms, rows: Array, weights: Array) -> float:
    """Return the area of the time-frequency plane that the templates sweep, which is their rank.

    The area is the integral over frequency of the longest lead time less the shortest.
    """
    up_to = np.cumsum(unit_amplitudes(coarse, rows, weights) ** 2, axis=1)
    below = np.pad(up_to[:, :-1], ((0, 0), (1, 0)))
    matters = (up_to > _FAINT) & (below < 1 - _FAINT)
    lead_s = coarse.lead_s[rows]
    longest_s = np.max(lead_s, axis=0, where=matters, initial=-np.inf)
    shortest_s = np.min(lead_s, axis=0, where=matters, initial=np.inf)
    area = np.trapezoid(np.maximum(longest_s - shortest_s, 0), coarse.frequencies_hz)
    return min(float(area) + _EDGE_RANK, len(rows))


def _halves(coarse: CoarseWaveforms, rows: Array, weights: Array) -> list[Array]:
    """Cut `rows` across the direction in which they differ most, as a sample of them shows it."""
    f = coarse.frequencies_hz
    pieces = math.ceil(len(rows) / _SAMPLE)
    sample = rows[::pieces]
    amplitude = unit_amplitudes(coarse, sample, weights)
    power = np.mean(amplitude**2, axis=0)
    points = np.hstack([phase_coordinates(coarse.phase[sample], f, power), amplitude])
    points -= points.mean(axis=0)
    widest = np.linalg.eigh(points.T @ points).eigenvectors[:, -1]
    # An eigenvector's sign is arbitrary, and the groups must not depend on it.
    widest *= np.sign(widest[np.argmax(np.abs(widest))])
    by_phase = phase_coordinates(np.eye(len(f)), f, power) @ widest[: len(f)]
    by_amplitude = widest[len(f) :]
    along = [
        coarse.phase[part] @ by_phase + unit_amplitudes(coarse, part, weights) @ by_amplitude
        for part in np.array_split(rows, pieces)
    ]
    return np.array_split(rows[np.argsort(np.concatenate(along), kind="stable")], 2)
