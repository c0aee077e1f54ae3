"""The screen: the representatives' SNR power at a lower rate and rank, a block of them at a time.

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
    conjugate,
    dot_pairs,
    load,
    load_ints,
    multiply,
    multiply_add,
    splat,
    splat_int,
    store,
    store_shorts,
    swap_parts,
    to_floats,
    total,
)
from stream_rp.factors.covering import BLOCK
from stream_rp.factors.screening import FULL_SCALE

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
def float_powers(q: Array, basis: Array, power: Array) -> None:
    """Fill the (times, BLOCK) `power` for up to BLOCK rows of Q."""
    weights = np.zeros((BLOCK, basis.shape[1]), np.float32)
    weights[: len(q)] = q.view(np.float32)[:, : basis.shape[1]]
    parts = np.dot(basis, weights.T)
    for t in range(len(power)):
        for i in range(BLOCK):
            power[t, i] = parts[2 * t, i] ** 2 + parts[2 * t + 1, i] ** 2


@kernel
def integer_basis(
    series: Array, first: int, count: int, step: int, scales: Array
) -> tuple[Array, float]:
    """Return the same as (count, 2, padded rank) pairs of integers, and the SNR of a unit product.

    No sample's norm exceeds the full scale, and no template's does, so no sum can overflow.
    """
    width = series.shape[1]
    padded = (len(scales) + LANES - 1) // LANES * LANES
    factors = np.zeros(padded, np.float32)
    factors[: len(scales)] = scales
    longest = np.float32(1e-30)
    for t in range(count):
        squares = splat(np.float32(0))
        for j in range(0, padded, LANES):
            values = multiply(load(series, (first + t * step) * width + j), load(factors, j))
            squares = multiply_add(values, values, squares)
        longest = max(longest, total(squares))
    gain = np.float32(FULL_SCALE / np.sqrt(longest))
    factors *= gain
    basis = np.empty((count, 2, padded // 2), np.int32)
    for t in range(count):
        for j in range(0, padded, LANES):
            values = multiply(load(series, (first + t * step) * width + j), load(factors, j))
            store_shorts(basis, t * padded + j // 2, conjugate(values))
            store_shorts(basis, t * padded + (padded + j) // 2, swap_parts(values))
    return basis, 1 / (float(gain) * FULL_SCALE)


@kernel
def integer_powers(weights: Array, basis: Array, power: Array) -> None:
    """Fill `power` for a block's (rank, BLOCK) pairs of integers."""
    if not HAS_DOT_PAIRS:  # The compiler then drops all below, which it could not compile.
        return
    for lane in range(0, BLOCK, 2 * LANES):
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
            _finish(first, power, at)
            _finish(second, power, at + BLOCK)
            _finish(third, power, at + 2 * BLOCK)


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
def _finish(sums: Any, power: Array, at: int) -> None:
    a, b, c, d = to_floats(sums[0]), to_floats(sums[1]), to_floats(sums[2]), to_floats(sums[3])
    store(power, at, multiply_add(a, a, multiply(b, b)))
    store(power, at + LANES, multiply_add(c, c, multiply(d, d)))
