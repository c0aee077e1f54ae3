"""The transform from the surrogates' output spectra to their time series.

The surrogates of a group lie side by side in a vector, so no butterfly needs a shuffle between
them. That makes this several times faster than a library's transform of one series at a time.

It computes x(t) = sum_f X(f) w^(f t), with w = exp(-2 pi i / N), by Cooley and Tukey's method with
decimation in frequency. For a radix r and M = N / r, the outputs t = r m + k are a transform of
length M:

    x(r m + k) = sum_p w^(r p m) [w^(p k) sum_j X(p + j M) exp(-2 pi i j k / r)].

Each pass puts the brackets in place of X, which leaves the outputs in digit-reversed order.
"""

from functools import cache
from typing import Any

import numpy as np

from stream_rp.core.arrays import Array
from stream_rp.core.kernels import aligned, inlined, kernel
from stream_rp.core.vectors import (
    LANES,
    add,
    add_turned,
    load,
    multiply,
    multiply_add,
    splat,
    store,
    subtract,
    times_i,
)

_IN_CACHE = 384
"""Transforms of at most this length are finished one at a time, within the first-level cache."""
_POWERS_OF_FOUR = 0x55555555
"""The bits that stand for 1, 4, 16 and so on."""


@cache
def transform_plan(samples: int) -> tuple[Array, Array]:
    """Return the roots of unity, and where each output ends up. The length has factors 2 and 3."""
    places = np.zeros(samples, np.int32)
    higher_digits = np.arange(samples)
    left = samples
    while left > 1:
        radix = _radix(left)
        left //= radix
        higher_digits, digit = np.divmod(higher_digits, radix)
        places += digit * left
    return np.exp(-2j * np.pi * np.arange(samples) / samples).astype(np.complex64), places


@kernel
def output_series(outputs: Array, plan: tuple[Array, Array], first: int, count: int) -> Array:
    """Return `count` samples from `first` on of the (bins, width) spectra's forward transform.

    Bins beyond the transform's length are folded back, so the samples are exact at any rate.
    """
    width = outputs.shape[1]
    roots, places = plan
    series = aligned(count * width).reshape(count, width)
    work = aligned(len(roots) * LANES)
    for column in range(0, width, LANES):
        _transform_column(outputs, column, roots, places, work, first, series)
    return series


@kernel
def _transform_column(
    outputs: Array, column: int, roots: Array, places: Array, x: Array, first: int, series: Array
) -> None:
    """Transform the `LANES` columns from `column` on into `series`, with `x` as room to work."""
    bins, width = outputs.shape
    samples = len(roots)
    for f in range(min(bins, samples)):
        store(x, f * LANES, load(outputs, f * width + column))
    for f in range(bins, samples):
        store(x, f * LANES, splat(np.float32(0)))
    for f in range(samples, bins):
        at = f % samples * LANES
        store(x, at, add(load(x, at), load(outputs, f * width + column)))
    size = samples
    while size > _IN_CACHE:
        size = _split(x, 0, samples, roots, size, _radix(size))
    for start in range(0, samples, size):
        left = size
        while left > 1:
            left = _split(x, start, start + size, roots, left, _radix(left))
    for t in range(len(series)):
        # The series is periodic. Two tests cost less than a division.
        at = first + t
        if at >= samples:
            at -= samples
        elif at < 0:
            at += samples
        store(series, t * width + column, load(x, places[at] * LANES))


@kernel
def _radix(size: int) -> int:
    """Return the factor to split off. The last is 4, whose pass is then free of roots."""
    if size % 3 == 0:
        return 3
    return 4 if size & _POWERS_OF_FOUR else 2


@kernel
def _split(x: Array, start: int, end: int, roots: Array, size: int, radix: int) -> int:
    """Split each transform of `size` in place, by decimation in frequency. Return the new size."""
    part = size // radix
    apart = part * LANES
    pace = len(roots) // size  # The root w^p of this size is roots[p * pace].
    for base in range(start * LANES, end * LANES, size * LANES):
        if size == 4:
            a, b, c, d = _four(x, base, apart)
            store(x, base, a)
            store(x, base + apart, b)
            store(x, base + 2 * apart, c)
            store(x, base + 3 * apart, d)
        elif radix == 4:
            # Unsigned indices spare numba's test for negative ones.
            for p in range(np.uint32(part)):
                at = base + int(np.int64(p)) * LANES
                turn = np.uint32(p * pace)
                a, b, c, d = _four(x, at, apart)
                store(x, at, a)
                store(x, at + apart, _turn(b, roots[turn]))
                store(x, at + 2 * apart, _turn(c, roots[np.uint32(2 * turn)]))
                store(x, at + 3 * apart, _turn(d, roots[np.uint32(3 * turn)]))
        elif radix == 3:
            cosine = splat(np.float32(-0.5))  # Of a third of a turn.
            sine = splat(np.float32(np.sqrt(0.75)))
            for p in range(part):
                at = base + p * LANES
                a = load(x, at)
                b = load(x, at + apart)
                c = load(x, at + 2 * apart)
                middle = multiply_add(add(b, c), cosine, a)
                turned = multiply(times_i(subtract(b, c)), sine)
                store(x, at, add(a, add(b, c)))
                store(x, at + apart, _turn(subtract(middle, turned), roots[p * pace]))
                store(x, at + 2 * apart, _turn(add(middle, turned), roots[2 * p * pace]))
        else:
            for p in range(part):
                at = base + p * LANES
                a = load(x, at)
                b = load(x, at + apart)
                store(x, at, add(a, b))
                store(x, at + apart, _turn(subtract(a, b), roots[p * pace]))
    return part


@inlined
def _four(x: Array, at: int, apart: int) -> Any:
    """Return the transform of the four vectors that lie `apart` from `at` on."""
    a = load(x, at)
    b = load(x, at + apart)
    c = load(x, at + 2 * apart)
    d = load(x, at + 3 * apart)
    even = add(a, c)
    odd = add(b, d)
    across = subtract(a, c)
    turned = times_i(subtract(b, d))
    return add(even, odd), subtract(across, turned), subtract(even, odd), add(across, turned)


@inlined
def _turn(values: Any, root: Any) -> Any:
    """Multiply a vector of complex numbers by one root of unity."""
    return add_turned(multiply(values, splat(root.real)), multiply(values, splat(root.imag)))
