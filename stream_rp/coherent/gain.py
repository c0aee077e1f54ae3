"""By what factor other detectors raise the likelihood that the first has found.

The first detector's posterior is given as weighted points, each a template and a time. The gain is

    C = < n^3 g(x) F / L_1 > / < |a_1|^3 >,

with the terms of extrinsic.py. L_1 is the same sum in the first detector alone, which for one
harmonic is g(|z_1|). The means are over those points, the sky and the orientations.

It is drawn by importance, in three steps:

1. One of the other detectors leads. A point and a delay to it are picked by how well it fits there.
2. Each pick takes a direction with that delay. If there are further detectors, there are more picks
   than are needed, and they are thinned by how loud those detectors are.
3. Each direction meets a block of orientations, and counts by its prior over its chance.

The chances come from a Gaussian prior on another detector's signal. With the correlation r of the
antenna patterns and the expected power P, it has the mean mu = r sigma z_1 and the variance
V = (1 - r^2) P. Its likelihood goes as exp((V |z|^2 / 2 + 2 Re(conj(mu) z)) / (V + 2)).

No draw is random. All come from evenly spread sequences, so the same input gives the same output.
"""

from typing import NamedTuple

import numpy as np

from stream_rp.coherent.directions import sky_directions
from stream_rp.coherent.extrinsic import (
    GOLDEN,
    INCLINATIONS,
    coherent_sum,
    orientation_blocks,
    power,
)
from stream_rp.coherent.likelihood import likelihood_table
from stream_rp.coherent.sky import pattern_correlation
from stream_rp.core.arrays import Array
from stream_rp.core.kernels import helper, inlined, kernel

# These are choices. They set the precision of C, which tests/coherent/test_gain.py measures.
_BLOCKS = 13
"""Each direction meets one of so many blocks of orientations."""
_SURPLUS = 2
"""With further detectors, this many directions are picked for each that is kept."""
_CORRELATION_SHARE = 0.9
"""r is this share of the patterns' correlation. On simulated follow-ups, a share of 0 nearly
doubled the error for faint peaks in H1 and L1, and one of 1 raised it by a third for loud ones."""
_FURTHER_POWER = 0.6
"""The thinning goes by this power of the further detectors' likelihood, without its phase. It is
below 1, since their loudest time may not have a phase that fits."""

_RING_OFFSET = 2**0.5
"""Each ring's sequence starts this many turns after the last one's. Any irrational would do."""
_TYPICAL_SNR = 6.0
"""The SNR that is expected in the first detector. It is a choice, which steers the draws and biases
nothing. Significant signals are seldom fainter, and louder ones are softened to 8."""


class Points(NamedTuple):
    """The first detector's posterior, as m points. Each array is (p, m), or (1, m) if shared."""

    rows: Array
    """The template, as a row of the other detectors' series."""
    times: Array
    """In samples of those series, from the sum's centre."""
    snrs: Array
    """z_1, softened. It has a further axis of h harmonics."""
    likelihoods: Array
    """L_1."""
    weights: Array
    """They add up to 1 in each row."""


def network_gain(
    detectors: tuple[str, ...],
    points: Points,
    series: Array,
    priors: Array,
    *,
    rate_hz: float,
    centres: Array,
    scales: Array,
    sensitivities: Array,
    leads: Array,
    draws: Array,
) -> Array:
    """Return the (p,) gains C of p sums.

    Parameters
    ----------
    detectors
        The first detector, and then the d others.
    series : (d, templates, h, times) complex64
        The others' z at `rate_hz`. It must reach the longest light-travel time beyond each point.
    priors : (templates, h, INCLINATIONS) float32
        Those of the harmonics, as `coherent_sum` takes them. With one harmonic they are not read.
    centres : (p, d)
        The sample of each series that stands for the points' time zero.
    scales : (p, d)
        The factor on each detector's z and sigma. One with the scale 0 is left out.
    sensitivities : (d,)
        Each detector's sigma, over the softened sigma of the first.
    leads : (p,)
        The other detector that has most to say. If its scale is 0, C is 1.
    draws : (p,)
        How many directions are summed.
    """
    correlations = [pattern_correlation(detectors[0], name) for name in detectors[1:]]
    return _gains(
        tuple(map(np.ascontiguousarray, points)),
        np.ascontiguousarray(series),
        np.ascontiguousarray(priors),
        np.ascontiguousarray(centres),
        np.ascontiguousarray(scales, np.float32),
        np.ascontiguousarray(sensitivities * scales, np.float32),
        np.array(correlations),
        leads,
        draws,
        tuple(sky_directions(detectors, rate_hz)),
        orientation_blocks(_BLOCKS, INCLINATIONS),
        likelihood_table(),
    )


def rough_log_gain(snrs: Array, sensitivities: Array) -> Array:
    """Return about the most that a detector's peak can add to ln C.

    A Gaussian prior on the amplitude, of the expected power P, gives |z|^2 P / (2 P + 4).
    """
    expected = (_TYPICAL_SNR * sensitivities) ** 2
    return np.asarray(snrs**2 * expected / (2 * expected + 4))


@kernel
def _gains(
    points: tuple[Array, ...],
    series: Array,
    priors: Array,
    centres: Array,
    scales: Array,
    sensitivities: Array,
    correlations: Array,
    leads: Array,
    draws: Array,
    sky: tuple[Array, ...],
    orientations: Array,
    table: Array,
) -> Array:
    """Return the gains. `points` and `sky` hold the fields of `Points` and `Directions`."""
    rows, times, own_snrs, own_likelihoods, own_weights = points
    delays, patterns, solid_angles, ring_starts = sky
    others, _, harmonics, _ = series.shape
    rings = ring_starts.shape[1] - 1
    surplus = _SURPLUS if others > 1 else 1

    most = 0
    for p in range(len(draws)):
        most = max(most, draws[p])
    slopes = np.empty(others, np.float32)
    pulls = np.empty(others, np.float32)
    chances = np.empty(rows.shape[1] * rings, np.float32)
    turns = np.empty(rings, np.float64)
    picked_points = np.empty(surplus * most, np.int32)
    picked_directions = np.empty(surplus * most, np.int32)
    further_chances = np.empty(surplus * most, np.float32)
    picks = np.empty(surplus * most, np.int32)
    kept = np.empty(most, np.int32)
    weights = np.empty(most, np.float64)
    snrs = np.empty((most, harmonics, 1 + others), np.complex64)
    picked_priors = np.empty((most, harmonics, INCLINATIONS), np.float32)
    responses = np.empty((most, 1 + others, 2), np.float32)

    gains = np.empty(len(centres), np.float64)
    for p in range(len(centres)):
        own = p if len(rows) > 1 else 0
        lead = leads[p]
        count = draws[p]
        gains[p] = 1
        if scales[p, lead] == 0:
            continue

        # A detector's factor on a chance is exp(slope |z|^2 + pull Re(conj(z_1) z)).
        for d in range(others):
            r = _CORRELATION_SHARE * correlations[d]
            typical = _TYPICAL_SNR * sensitivities[p, d]
            variance = (1 - r * r) * typical * typical
            slopes[d] = scales[p, d] * scales[p, d] * variance / (2 * variance + 4)
            pulls[d] = scales[p, d] * 2 * r * sensitivities[p, d] / (variance + 2)

        # Step 1. The directions that share a delay form a ring on the sky.
        slope = slopes[lead]
        starts, ends = ring_starts[lead], ring_starts[lead, 1:]
        for m in range(rows.shape[1]):
            window = series[lead, rows[own, m], 0, centres[p, lead] + times[own, m] - rings // 2 :]
            by_ring = chances[m * rings :]
            weight = np.float32(own_weights[own, m])
            pull = pulls[lead] * own_snrs[own, m, 0]
            for ring in range(rings):
                size = np.float32(ends[ring] - starts[ring])
                z = window[ring]
                exponent = slope * power(z) + pull.real * z.real + pull.imag * z.imag
                by_ring[ring] = weight * size * _nearly_exp(exponent)
        spacing = _resample(chances, picks[: surplus * count])

        # Step 2. A ring's picks go round it by the golden angle.
        for ring in range(rings):
            turns[ring] = ring * _RING_OFFSET
        for n in range(surplus * count):
            m = int(np.uint32(picks[n]) // np.uint32(rings))  # Unsigned division is quicker.
            ring = picks[n] - m * rings
            turns[ring] += GOLDEN
            turns[ring] -= int(turns[ring])
            direction = starts[ring] + int(turns[ring] * (ends[ring] - starts[ring]))
            exponent = np.float32(0)
            for d in range(others):
                if d != lead:
                    at = centres[p, d] + times[own, m] + delays[lead, direction, d]
                    exponent += slopes[d] * power(series[d, rows[own, m], 0, at])
            picked_points[n] = m
            picked_directions[n] = direction
            further_chances[n] = exponent
        for n in range(surplus * count):
            further_chances[n] = _nearly_exp(np.float32(_FURTHER_POWER) * further_chances[n])
        spacing *= _resample(further_chances[: surplus * count], kept[:count])

        # Step 3.
        for s in range(count):
            n = kept[s]
            m = picked_points[n]
            direction = picked_directions[n]
            ring = picks[n] - m * rings
            size = ends[ring] - starts[ring]
            chance = np.float64(chances[picks[n]]) * further_chances[n] / size
            prior = own_weights[own, m] * solid_angles[lead, direction]
            weights[s] = prior / (chance * own_likelihoods[own, m])
            row = rows[own, m]
            for h in range(harmonics):
                snrs[s, h, 0] = own_snrs[own, m, h]
                for k in range(INCLINATIONS if harmonics > 1 else 0):
                    picked_priors[s, h, k] = priors[row, h, k]
            responses[s, 0, 0] = patterns[lead, direction, 0, 0]
            responses[s, 0, 1] = patterns[lead, direction, 0, 1]
            for d in range(others):
                at = centres[p, d] + times[own, m] + delays[lead, direction, d]
                for h in range(harmonics):
                    snrs[s, h, 1 + d] = scales[p, d] * series[d, row, h, at]
                responses[s, 1 + d, 0] = sensitivities[p, d] * patterns[lead, direction, 1 + d, 0]
                responses[s, 1 + d, 1] = sensitivities[p, d] * patterns[lead, direction, 1 + d, 1]

        likelihoods, _, _ = coherent_sum(
            snrs[:count], responses[:count], picked_priors, orientations, table
        )
        summed = 0.0
        for s in range(count):
            for k in range(INCLINATIONS):
                summed += weights[s] * likelihoods[s, k]
        gains[p] = summed * spacing / INCLINATIONS
    return gains


@helper
def _resample(chances: Array, picks: Array) -> float:
    """Fill `picks` with indices, one at each even step of the running sum of `chances`.

    Return that step. An index is picked `chances[index] / step` times on average.
    """
    total = 0.0
    for index in range(len(chances)):
        total += chances[index]
    step = total / len(picks)
    # Each index marks the first pick that lies beyond it. That way no loop has a branch to predict.
    for n in range(len(picks)):
        picks[n] = 0
    running = 0.0
    for index in range(len(chances) - 1):
        running += chances[index]
        beyond = int(running / step + 0.5)
        if beyond < len(picks):
            picks[beyond] = index + 1
    latest = picks[0]
    for n in range(len(picks)):
        latest = max(latest, picks[n])
        picks[n] = latest
    return step


@inlined
def _nearly_exp(x: np.float32) -> np.float32:
    """Return (1 + x / 64)^64, up to x = 64. It vectorizes, and a chance need not be exact."""
    value = np.float32(1) + min(x, np.float32(64)) * np.float32(1 / 64)
    for _ in range(6):
        value *= value
    return value
