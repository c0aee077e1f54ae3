"""The terms of S, the sum over templates and times, and a fair draw of them."""

import numpy as np

from stream_rp.coherent.extrinsic import power
from stream_rp.coherent.likelihood import TABLE_STEP, likelihood_table
from stream_rp.core.arrays import Array
from stream_rp.core.kernels import kernel

_NEGLIGIBLE = 9.0
"""A template whose peak is this many e-folds below the best one's is left out: a term of 1e-4."""
_FLATTENING = 0.6
"""Terms are drawn in proportion to this power of their size. It is a choice, a little above the
1/2 that suits a second detector which says as much as the first."""


def template_sums(snr: Array, heights: Array, scales: Array, log_weights: Array) -> Array:
    """Return each template's weight times g(scale |z|), summed over time, or 0 if negligible."""
    peaks = log_weights + (heights * scales) ** 2 / 2
    kept = np.flatnonzero(peaks > peaks.max() - _NEGLIGIBLE)
    sums = np.zeros(len(snr))
    _fill_sums(snr, kept, (scales**2 / TABLE_STEP).astype(np.float32), likelihood_table(), sums)
    sums[kept] *= np.exp(log_weights[kept])
    return sums


@kernel
def _fill_sums(snr: Array, rows: Array, steps_per_power: Array, table: Array, sums: Array) -> None:
    for place in range(len(rows)):
        row = rows[place]
        summed = 0.0
        for t in range(snr.shape[1]):
            steps = power(snr[row, t]) * steps_per_power[row] + np.float32(0.5)
            summed += table[np.uint32(min(steps, np.float32(len(table) - 1)))]
        sums[row] = summed


def draw_terms(terms: Array, count: int) -> tuple[Array, Array]:
    """Pick at most `count` terms of a sum, and return them with how many each stands for.

    The chances are flatter than the terms, since another detector may favour a lesser one. A term
    whose chance would exceed 1 is always picked, and its surplus goes to the others. Three rounds
    of that leave little surplus, and what is left costs draws but biases nothing.
    """
    preferences = (terms / terms.max()).astype(np.float32) ** np.float32(_FLATTENING)
    picked, counts_for = np.empty(count + 1, int), np.empty(count + 1)
    found = _fill_picks(preferences, count, np.zeros(len(terms)), picked, counts_for)
    return picked[:found], counts_for[:found]


@kernel
def _fill_picks(
    preferences: Array, count: int, chances: Array, picked: Array, counts_for: Array
) -> int:
    for _ in range(3):
        rest = 0.0
        left = count
        for n in range(len(chances)):
            rest += preferences[n] * (chances[n] < 1)
            left -= chances[n] >= 1
        if rest < 1e-3:
            break
        for n in range(len(chances)):
            chances[n] = 1.0 if chances[n] >= 1 else min(preferences[n] * left / rest, 1.0)

    # One is picked wherever the running sum of the chances passes a half-integer.
    found = 0
    running = 0.5
    for n in range(len(chances)):
        running += chances[n]
        if running >= found + 1 and chances[n] > 0 and found < len(picked):
            picked[found] = n
            counts_for[found] = 1 / chances[n]
            found += 1
    return found
