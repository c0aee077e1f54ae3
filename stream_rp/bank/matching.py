"""Matches between neighbouring templates, from their amplitude and phase at a few frequencies."""

import numpy as np

from stream_rp.arrays import Array
from stream_rp.compiled import kernel

_HOPELESS_VARIANCE = 3.0
"""Past this variance of the phase difference, a coarse grid could alias it into a false match."""


@kernel
def best_matches(
    amplitude: Array, phase: Array, f_hz: Array, rows: Array, neighbours: Array, enough: float
) -> Array:
    """Return each row's best match with its `neighbours`, or the first that is `enough`.

    `amplitude` is whitened, weighted by the grid's spacing, and of unit norm.
    """
    best = np.zeros(len(rows))
    for i, row in enumerate(rows):
        for other in neighbours[i]:
            weight = amplitude[row] * amplitude[other]
            if weight.sum() > best[i]:
                best[i] = max(best[i], _match(weight, phase[row] - phase[other], f_hz))
                if best[i] >= enough:
                    break
    return best


@kernel
def first_come(
    amplitude: Array,
    phase: Array,
    f_hz: Array,
    rows: Array,
    points: Array,
    most: int,
    enough: float,
) -> Array:
    """Return those `rows` that no earlier kept one matches, of the `most` nearest in `points`."""
    kept, count = np.empty(len(rows), np.int64), 0
    distances, nearest = np.empty(most + 1), np.empty((1, most + 1), np.int64)
    for i, row in enumerate(rows):
        known = 0
        for other in kept[:count]:
            distance, place = 0.0, known
            for axis in range(points.shape[1]):
                distance += (points[row, axis] - points[other, axis]) ** 2
            while place and distances[place - 1] > distance:
                distances[place], nearest[0, place] = distances[place - 1], nearest[0, place - 1]
                place -= 1
            distances[place], nearest[0, place], known = distance, other, min(known + 1, most)
        others = nearest[:, :known].copy()
        if best_matches(amplitude, phase, f_hz, rows[i : i + 1], others, enough)[0] < enough:
            kept[count], count = row, count + 1
    return kept[:count]


@kernel
def _match(weight: Array, difference: Array, f_hz: Array) -> float:
    """Maximize the overlap over time: from a straight-line fit of the phase, by Newton's method."""
    share = weight / weight.sum()
    f = f_hz - np.sum(share * f_hz)
    slope = np.sum(share * f * difference) / max(np.sum(share * f * f), 1e-30)
    left = difference - np.sum(share * difference) - slope * f
    if np.sum(share * left * left) > _HOPELESS_VARIANCE:
        return 0.0
    best = 0.0
    for _ in range(3):
        terms = weight * np.exp(1j * left)
        z0, z1, z2 = terms.sum(), np.sum(terms * f), np.sum(terms * f * f)
        best = max(best, abs(z0))
        bend = (z0.conjugate() * z2).real - abs(z1) ** 2
        if bend <= 0:
            break
        left -= (z0.conjugate() * z1).imag / bend * f
    return best
