"""The screen: every template's SNR power at a lower rate and rank, a block of templates at a time.

There are two ways to it. The portable one is a BLAS product in single precision. Where the
processor multiplies pairs of 16-bit integers at once, the other is about three times faster.
"""

from typing import Any

import numpy as np

from stream_rp.core.arrays import Array
from stream_rp.core.kernels import inlined, kernel
from stream_rp.core.vectors import (
    HAS_DOT_PAIRS,
    LANES,
    dot_pairs,
    larger,
    load_ints,
    multiply,
    multiply_add,
    splat,
    splat_int,
    store,
    to_floats,
)
from stream_rp.factors.screening import BLOCK, FULL_SCALE

TIMES_AT_ONCE = 3


@kernel
def float_basis(series: Array, first: int, count: int, step: int, rank: int) -> Array:
    """Return (2 count, 2 rank) rows that give the real and the imaginary part of each sample."""
    basis = np.empty((2 * count, 2 * rank), np.float32)
    for t in range(count):
        values = series[first + t * step]
        for j in range(0, 2 * rank, 2):
            basis[2 * t, j], basis[2 * t, j + 1] = values[j], -values[j + 1]
            basis[2 * t + 1, j], basis[2 * t + 1, j + 1] = values[j + 1], values[j]
    return basis


@kernel
def float_powers(q: Array, basis: Array, power: Array, largest: Array) -> None:
    """Fill the (times, BLOCK) `power` and its `largest` for up to BLOCK rows of Q."""
    weights = np.zeros((BLOCK, basis.shape[1]), np.float32)
    weights[: len(q)] = q.view(np.float32)[:, : basis.shape[1]]
    parts = np.dot(basis, weights.T)
    largest[:] = 0
    for t in range(len(power)):
        for i in range(BLOCK):
            power[t, i] = parts[2 * t, i] ** 2 + parts[2 * t + 1, i] ** 2
            largest[i] = max(largest[i], power[t, i])


@kernel
def integer_basis(
    series: Array, first: int, count: int, step: int, scales: Array
) -> tuple[Array, float]:
    """Return the same as (count, 2, rank) pairs of integers, and the SNR of a unit product.

    No sample's norm exceeds the full scale, and no template's does, so no sum can overflow.
    """
    width, longest = len(scales), np.float32(1e-30)
    for t in range(count):
        values, squares = series[first + t * step], np.float32(0)
        for j in range(width):
            squares += (values[j] * scales[j]) ** 2
        longest = max(longest, squares)
    gain = np.float32(FULL_SCALE / np.sqrt(longest))
    rounded, basis = np.empty(width, np.int16), np.empty((count, 2, width // 2), np.int32)
    pairs = rounded.view(np.uint32)
    for t in range(count):
        values = series[first + t * step]
        for j in range(width):
            rounded[j] = np.int16(np.rint(values[j] * scales[j] * gain))
        for j in range(width // 2):
            real, imag = pairs[j] & 0xFFFF, pairs[j] >> 16
            basis[t, 0, j], basis[t, 1, j] = real | -imag << 16, imag | real << 16
    return basis, 1 / (float(gain) * FULL_SCALE)


@kernel
def integer_powers(weights: Array, basis: Array, power: Array, largest: Array) -> None:
    """Fill `power` and `largest` for a block's (rank, BLOCK) pairs of integers."""
    if not HAS_DOT_PAIRS:  # The compiler then drops all below, which it could not compile.
        return
    for lane in range(0, BLOCK, 2 * LANES):
        low_top = high_top = splat(np.float32(0))
        for t in range(0, len(power), TIMES_AT_ONCE):
            zero = splat_int(np.int32(0))
            first = second = third = (zero, zero, zero, zero)
            for j in range(len(weights)):
                low = load_ints(weights, j * BLOCK + lane)
                high = load_ints(weights, j * BLOCK + lane + LANES)
                first = _accumulate(first, low, high, basis[t, 0, j], basis[t, 1, j])
                second = _accumulate(second, low, high, basis[t + 1, 0, j], basis[t + 1, 1, j])
                third = _accumulate(third, low, high, basis[t + 2, 0, j], basis[t + 2, 1, j])
            at = t * BLOCK + lane
            low_top, high_top = _finish(first, power, at, low_top, high_top)
            low_top, high_top = _finish(second, power, at + BLOCK, low_top, high_top)
            low_top, high_top = _finish(third, power, at + 2 * BLOCK, low_top, high_top)
        store(largest, lane, low_top)
        store(largest, lane + LANES, high_top)


@inlined
def _accumulate(sums: Any, low: Any, high: Any, for_real: int, for_imag: int) -> Any:
    real, imag = splat_int(for_real), splat_int(for_imag)
    return (
        dot_pairs(sums[0], low, real),
        dot_pairs(sums[1], low, imag),
        dot_pairs(sums[2], high, real),
        dot_pairs(sums[3], high, imag),
    )


@inlined
def _finish(sums: Any, power: Array, at: int, low_top: Any, high_top: Any) -> Any:
    a, b, c, d = to_floats(sums[0]), to_floats(sums[1]), to_floats(sums[2]), to_floats(sums[3])
    low, high = multiply_add(a, a, multiply(b, b)), multiply_add(c, c, multiply(d, d))
    store(power, at, low)
    store(power, at + LANES, high)
    return larger(low, low_top), larger(high, high_top)
