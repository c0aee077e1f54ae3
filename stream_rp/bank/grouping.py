"""Grouping of templates that are neighbours in phase, which keeps each group's rank low.

The bank is halved again and again, for as long as that makes it cheaper to search. One stride of a
group of n templates at rank r is taken to cost

    r (surrogate cost + n times the samples that are screened) + group cost.

The higher the rank, the more often noise alone has the energy of a peak, and so has to be screened.
"""

import math

import numpy as np
from scipy import special

from stream_rp.bank.coarse import CoarseWaveforms
from stream_rp.core.arrays import Array

_SURROGATE_COST = 130.0
"""The cost of filtering with one surrogate. The unit is one element of Q at all samples."""
_GROUP_COST = 900.0
"""The cost of a group whatever its size. These two affect the speed, and not the tolerance."""
_PEAK_ENERGY = 0.85
_ENERGY_DEVIATIONS = 2.3
"""A peak at the threshold has this share of its SNR^2 in a sample, and at least the noise's mean
energy less so many standard deviations. search/levels.py has the exact form."""
_STRIDE_MARGIN = 0.04
"""The share of a hop that is scanned beyond the stride's own samples."""
_FAINT = 1e-3
"""The share of a template's power, at either end of its band, that does not count for the rank."""
_SAMPLE = 256
"""The most templates that are looked at to choose a cut."""
_AT_ONCE = 4096
"""The most templates that are worked on in double precision at a time."""
_EDGE_RANK = 4.5
"""What the edges of the swept area add to the rank, at the default tolerance."""
_ITERATIONS = 12
"""Of the power method. If it has not settled by then, several directions are about as wide."""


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


class Grouper:
    """Divides some templates. `weights` is df / S(f), and `thresholds` are theirs in SNR."""

    def __init__(self, coarse: CoarseWaveforms, weights: Array, thresholds: Array) -> None:
        self._coarse = coarse
        self._thresholds = thresholds
        self._amplitudes = np.empty_like(coarse.amplitude)
        self._leads_s = np.empty_like(coarse.lead_s)
        """NaN where a template has too little power to matter."""
        for first in range(0, len(thresholds), _AT_ONCE):
            rows = np.arange(first, min(first + _AT_ONCE, len(thresholds)))
            self._amplitudes[rows] = unit_amplitudes(coarse, rows, weights)
            power = self._amplitudes[rows] ** 2
            up_to = np.cumsum(power, axis=1)
            matters = (up_to > _FAINT) & (up_to - power < 1 - _FAINT)
            self._leads_s[rows] = np.where(matters, coarse.lead_s[rows], np.nan)

    def groups(self, largest: int, stride_share: float = 1.0) -> list[Array]:
        """Halve the templates while they are more than `largest`, or the halves are cheaper.

        A stride that is only a share of the hop screens fewer samples, but needs whole transforms.
        """
        screened = (stride_share + _STRIDE_MARGIN) / (1 + _STRIDE_MARGIN)

        def cost(rows: Array) -> float:
            rank = self.expected_rank(rows)
            passing = _share_screened(rank, self._thresholds[rows].min())
            return rank * (_SURROGATE_COST + len(rows) * screened * passing) + _GROUP_COST

        def divided(rows: Array) -> list[Array]:
            if len(rows) > 1:
                halves = self._halves(rows)
                if len(rows) > largest or sum(map(cost, halves)) < cost(rows):
                    return [group for half in halves for group in divided(half)]
            return [rows]

        return divided(np.arange(len(self._thresholds)))

    def expected_rank(self, rows: Array) -> float:
        """Return the area of the time-frequency plane that templates sweep, which is their rank.

        The area is the integral over frequency of the longest lead time less the shortest.
        """
        leads_s = self._leads_s[rows]
        spread_s = np.nan_to_num(np.fmax.reduce(leads_s) - np.fmin.reduce(leads_s))
        area = np.trapezoid(spread_s, self._coarse.frequencies_hz)
        return min(float(area) + _EDGE_RANK, len(rows))

    def _halves(self, rows: Array) -> list[Array]:
        """Cut `rows` across the direction in which they differ most, as a sample of them shows."""
        f, phase = self._coarse.frequencies_hz, self._coarse.phase
        sample = rows[:: math.ceil(len(rows) / _SAMPLE)]
        amplitude = self._amplitudes[sample]
        to_coordinates = phase_coordinates(np.eye(len(f)), f, np.mean(amplitude**2, axis=0))
        points = np.hstack([phase[sample] @ to_coordinates, amplitude])
        points -= points.mean(axis=0)
        widest = points[np.argmax(np.einsum("ij,ij->i", points, points))]
        for _ in range(_ITERATIONS):
            widest = (points @ widest) @ points
            widest /= np.linalg.norm(widest) + np.finfo(float).tiny
        # An eigenvector's sign is arbitrary, and the groups must not depend on it.
        widest *= np.sign(widest[np.argmax(np.abs(widest))])
        by_phase = to_coordinates @ widest[: len(f)]
        by_amplitude = widest[len(f) :].astype(np.float32)
        along = [
            phase[part] @ by_phase + self._amplitudes[part] @ by_amplitude
            for part in np.array_split(rows, math.ceil(len(rows) / _AT_ONCE))
        ]
        ordered = rows[np.argsort(np.concatenate(along), kind="stable")]
        return [np.sort(half) for half in np.array_split(ordered, 2)]


def _share_screened(rank: float, threshold: float) -> float:
    """Return the share of samples at which noise has as much energy as a peak at the threshold."""
    rest = max(2 * rank - 3, 0)
    level = _PEAK_ENERGY * threshold**2 + max(rest - _ENERGY_DEVIATIONS * np.sqrt(2 * rest), 0)
    return float(special.chdtrc(2 * rank, level))
