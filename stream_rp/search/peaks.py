"""One template's SNR from the surrogates' series, and the top of a peak between its samples.

With y_j(t) the filter output of surrogate j, template i has the complex SNR

    z_i(t) = sum_j conj(Q_ij) y_j(t).
"""

from typing import Any

import numpy as np

from stream_rp.core.kernels import helper, inlined
from stream_rp.core.vectors import (
    LANES,
    Pointer,
    add_turned,
    advanced,
    load,
    multiply_add,
    pointer,
    splat,
    store,
    total,
)
from stream_rp.factors.sampling import OFFSETS, TAPS
from stream_rp.factors.screening import FULL_SCALE
from stream_rp.search.scan_tables import INTERPOLATOR_WIDTH

_TINY = 1e-30
"""Keeps the curvature of a parabola through three equal values from being zero."""

Template = tuple[Pointer, Pointer, int]
"""Its weights from `set_weights`, the (samples, width) series of conj(y), and that width."""


@helper
def set_weights(group: Any, row: int, width: int, weights: Pointer) -> None:
    """Fill the two rows whose dot products with conj(y) are the real and imaginary parts of z."""
    integers = advanced(pointer(group.weights, np.int16), row * 2 * group.rank)
    scales = pointer(group.scales, np.float32)
    for j in range(0, width, 2):
        real = imag = np.float32(0)
        if j < 2 * group.rank:
            real = np.float32(integers[j]) * scales[j] * np.float32(1 / FULL_SCALE)
            imag = np.float32(integers[j + 1]) * scales[j] * np.float32(1 / FULL_SCALE)
        weights[j] = real
        weights[j + 1] = weights[width + j] = -imag
        weights[width + j + 1] = -real


@helper
def loudest_peak(
    template: Template, starts: Pointer, tier: Any, threshold: float, values: Pointer
) -> tuple[complex, float]:
    """Return the SNR and the sample of the loudest peak near some samples.

    `starts` holds their number, and then the samples. The sample that is returned is -1 if no peak
    reaches the threshold. `values` is room for the interpolation.
    """
    height = threshold
    snr = 0j
    position = -1.0
    first = previous = -1
    for start in range(1, starts[0] + 1):
        at, power = climb(template, starts[start], tier.step // 2 + 1)
        if at != previous and at != first and np.sqrt(power) + tier.slack * height >= height:
            top, offset = _interpolate(template, at, pointer(tier.interpolator, np.float32), values)
            if squared(top) >= height**2:
                height = np.sqrt(squared(top))
                snr = top
                position = at + offset
        previous = at
        first = at if start == 1 else first
    return snr, position


@helper
def climb(template: Template, at: int, reach: int) -> tuple[int, float]:
    """Go uphill for at most `reach` samples. Return where, and the power that a parabola gives."""
    behind = squared(_rebuild(template, at - 1))
    here = squared(_rebuild(template, at))
    ahead = squared(_rebuild(template, at + 1))
    direction = 1
    if behind > ahead:
        behind, ahead = ahead, behind
        direction = -1
    while ahead > here and reach > 0:
        reach -= 1
        at += direction
        behind = here
        here = ahead
        ahead = squared(_rebuild(template, at + direction))
    if ahead > here:
        return at, ahead
    return at, here + (ahead - behind) ** 2 / max(8 * (2 * here - behind - ahead), _TINY)


@inlined
def squared(value: complex) -> float:
    """Return |value|^2."""
    return value.real * value.real + value.imag * value.imag


@inlined
def _rebuild(template: Template, at: int) -> complex:
    """Return z at one sample."""
    weights, series, width = template
    real = imag = splat(np.float32(0))
    for j in range(0, width, LANES):
        values = load(series, at * width + j)
        real = multiply_add(values, load(weights, j), real)
        imag = multiply_add(values, load(weights, width + j), imag)
    return complex(np.float64(total(real)), np.float64(total(imag)))


@helper
def _interpolate(
    template: Template, at: int, interpolator: Pointer, values: Pointer
) -> tuple[complex, float]:
    """Return the largest SNR within half a sample of `at`, and its offset in samples."""
    samples = advanced(values, INTERPOLATOR_WIDTH)
    for j in range(TAPS):
        z = _rebuild(template, at + j - TAPS // 2)
        samples[2 * j] = z.real
        samples[2 * j + 1] = z.imag
    for k in range(0, INTERPOLATOR_WIDTH, LANES):
        by_real = by_imag = splat(np.float32(0))
        for j in range(TAPS):
            taps = load(interpolator, j * INTERPOLATOR_WIDTH + k)
            by_real = multiply_add(taps, splat(samples[2 * j]), by_real)
            by_imag = multiply_add(taps, splat(samples[2 * j + 1]), by_imag)
        store(values, k, add_turned(by_real, by_imag))

    # The first and the last value lie just beyond half a sample, and serve only as neighbours.
    between = pointer(values, np.complex64)
    top = 1
    for k in range(2, OFFSETS - 1):
        if squared(complex(between[k])) > squared(complex(between[top])):
            top = k
    spacing = 1 / (OFFSETS - 3)
    offset = (top - OFFSETS // 2) * spacing

    early = complex(between[top - 1])
    middle = complex(between[top])
    late = complex(between[top + 1])
    left = squared(early)
    centre = squared(middle)
    right = squared(late)
    if centre < max(left, right):
        return middle, offset
    # A parabola through the three powers has its vertex at x. One through the values gives z there.
    x = 0.5 * (right - left) / max(2 * centre - left - right, _TINY)
    peak = middle + 0.5 * x * (late - early + x * (late - 2 * middle + early))
    return peak, offset + x * spacing
