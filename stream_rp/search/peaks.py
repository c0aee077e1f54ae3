"""The exact refinement of what passes the screen: at full rank, and between the samples."""

import numpy as np

from stream_rp.arrays import Array
from stream_rp.compiled import inlined, kernel, lean
from stream_rp.vectors import LANES, load, multiply_add, splat, total


@inlined
def _rebuild(weights: Array, series: Array, at: int) -> complex:
    width = series.shape[1]
    real = imag = splat(np.float32(0))
    for column in range(0, width, LANES):
        values = load(series, at * width + column)
        real = multiply_add(values, load(weights, column), real)
        imag = multiply_add(values, load(weights, width + column), imag)
    return complex(total(real), total(imag))


@inlined
def squared(value: complex) -> float:
    """Return the squared modulus."""
    return value.real * value.real + value.imag * value.imag


@lean
def climb(weights: Array, series: Array, at: int, reach: int) -> tuple[int, float]:
    """Go uphill for at most `reach` samples. Return where, and the power that a parabola gives."""
    left = squared(_rebuild(weights, series, at - 1))
    centre = squared(_rebuild(weights, series, at))
    right, direction = squared(_rebuild(weights, series, at + 1)), 1
    if left > right:
        left, right, direction = right, left, -1
    for _ in range(reach):
        if right <= centre:
            break
        at += direction
        left, centre, right = centre, right, squared(_rebuild(weights, series, at + direction))
    if right > centre:
        return at, right
    return at, centre + (right - left) ** 2 / max(8 * (2 * centre - left - right), 1e-30)


@kernel
def interpolate(
    weights: Array, series: Array, at: int, interpolator: Array
) -> tuple[complex, float]:
    """Return the largest SNR within half a sample of `at`, and its offset in samples."""
    count, taps = interpolator.shape
    values = np.zeros(count, np.complex64)
    for j in range(taps):
        sample = np.complex64(_rebuild(weights, series, at + j - taps // 2))
        for k in range(count):
            values[k] += interpolator[k, j] * sample
    top = 1
    for k in range(2, count - 1):
        if squared(values[k]) > squared(values[top]):
            top = k
    spacing = 1 / (count - 3)
    offset = (top - count // 2) * spacing
    early, middle, late = complex(values[top - 1]), complex(values[top]), complex(values[top + 1])
    left, centre, right = squared(early), squared(middle), squared(late)
    if centre < max(left, right):
        return middle, offset
    x = 0.5 * (right - left) / max(2 * centre - left - right, 1e-30)
    peak = middle + 0.5 * x * (late - early + x * (late - 2 * middle + early))
    return peak, offset + x * spacing
