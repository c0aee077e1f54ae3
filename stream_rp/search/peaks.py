"""One template's SNR from the surrogates' series, and the top of a peak between its samples.

With y_j(t) the filter output of surrogate j, template i has the complex SNR

    z_i(t) = sum_j conj(Q_ij) y_j(t).
"""

import numpy as np

from stream_rp.core.arrays import Array
from stream_rp.core.kernels import inlined, kernel
from stream_rp.core.vectors import (
    LANES,
    conjugate,
    load,
    load_first,
    multiply_add,
    splat,
    swap_parts,
    total,
)

_TINY = 1e-30
"""Keeps the curvature of a parabola through three equal values from being zero."""


@inlined
def rebuild(q: Array, row: int, series: Array, at: int) -> complex:
    """Return z at one sample, for one row of Q. The series holds the conjugates of y."""
    width = series.shape[1]
    rank = q.shape[1]
    straight = crossed = splat(np.float32(0))
    for j in range(0, width, LANES):
        weights = load_first(q, row * rank + j // 2, 2 * rank - j)
        values = load(series, at * width + j)
        straight = multiply_add(values, weights, straight)
        crossed = multiply_add(swap_parts(values), weights, crossed)
    return complex(total(conjugate(straight)), -total(crossed))


@inlined
def squared(value: complex) -> float:
    """Return |value|^2."""
    return value.real * value.real + value.imag * value.imag


@kernel
def loudest_peak(
    q: Array,
    row: int,
    series: Array,
    starts: Array,
    reach: int,
    interpolator: Array,
    values: Array,
    slack: float,
    threshold: float,
) -> tuple[complex, float]:
    """Return the SNR and the sample of the loudest peak within `reach` of the samples `starts`.

    The sample is -1 if none reaches the threshold. A peak is taken to exceed the parabola through
    its samples by at most the share `slack`. `values` is room for each offset of the interpolator.
    """
    height = threshold
    snr = 0j
    position = -1.0
    previous = -1
    for start in range(len(starts)):
        at, power = _climb(q, row, series, starts[start], reach)
        if at != previous and np.sqrt(power) + slack * height >= height:
            top, offset = _interpolate(q, row, series, at, interpolator, values)
            if squared(top) >= height**2:
                height = np.sqrt(squared(top))
                snr = top
                position = at + offset
        previous = at
    return snr, position


@inlined
def _climb(q: Array, row: int, series: Array, at: int, reach: int) -> tuple[int, float]:
    """Go uphill for at most `reach` samples. Return where, and the power that a parabola gives."""
    behind = squared(rebuild(q, row, series, at - 1))
    here = squared(rebuild(q, row, series, at))
    ahead = squared(rebuild(q, row, series, at + 1))
    direction = 1
    if behind > ahead:
        behind, ahead = ahead, behind
        direction = -1
    # With `and` or `break` the loop would have two exits, and numba would count references.
    while (ahead > here) & (reach > 0):
        reach -= 1
        at += direction
        behind = here
        here = ahead
        ahead = squared(rebuild(q, row, series, at + direction))
    if ahead > here:
        return at, ahead
    return at, here + (ahead - behind) ** 2 / max(8 * (2 * here - behind - ahead), _TINY)


@inlined
def _interpolate(
    q: Array, row: int, series: Array, at: int, interpolator: Array, values: Array
) -> tuple[complex, float]:
    """Return the largest SNR within half a sample of `at`, and its offset in samples."""
    count, taps = interpolator.shape
    for k in range(count):
        values[k] = 0
    for j in range(taps):
        sample = np.complex64(rebuild(q, row, series, at + j - taps // 2))
        for k in range(count):
            values[k] += interpolator[k, j] * sample
    # The first and the last value lie just beyond half a sample, and serve only as neighbours.
    top = 1
    for k in range(2, count - 1):
        if squared(values[k]) > squared(values[top]):
            top = k
    spacing = 1 / (count - 3)
    offset = (top - count // 2) * spacing

    early = complex(values[top - 1])
    middle = complex(values[top])
    late = complex(values[top + 1])
    left = squared(early)
    centre = squared(middle)
    right = squared(late)
    if centre < max(left, right):
        return middle, offset
    # A parabola through the three powers has its vertex at x. One through the values gives z there.
    x = 0.5 * (right - left) / max(2 * centre - left - right, _TINY)
    peak = middle + 0.5 * x * (late - early + x * (late - 2 * middle + early))
    return peak, offset + x * spacing
