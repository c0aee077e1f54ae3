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

_IN_CACHE = 512
"""Transforms of at most this length are finished one at a time, within the first-level cache."""
_POWERS_OF_EIGHT = (8, 64, 512, 4096)


@cache
def transform_plan(samples: int) -> tuple[Array, Array]:
    """Return the roots of unity, and where each output ends up. The length is 3 or 9 times 2^k.

    The roots of the pass that splits a length n begin at ``samples - n``, in their order of use.
    """
    roots = np.zeros(samples, np.complex64)
    places = np.zeros(samples, np.int32)
    higher_digits = np.arange(samples)
    size = samples
    while size > 1:
        radix = _radix(size)
        part = size // radix
        turns = np.outer(np.arange(part), np.arange(1, radix)).ravel() / size
        roots[samples - size : samples - part] = np.exp(-2j * np.pi * turns)
        higher_digits, digit = np.divmod(higher_digits, radix)
        places += digit * part
        size = part
    return roots, places


@kernel
def output_series(outputs: Array, plan: tuple[Array, Array], first: int, count: int) -> Array:
    """Return `count` samples from `first` on of the forward transform, as (count, width) floats.

    `outputs` is (columns, bins, LANES). Bins beyond the transform's length are folded back, so the
    samples are exact at any rate.
    """
    roots, places = plan
    width = len(outputs) * LANES
    series = aligned(count * width).reshape(count, width)
    x = aligned(len(roots) * LANES)
    # The series is periodic.
    wanted = np.empty(count, np.int64)
    at = first % len(roots)
    for t in range(count):
        wanted[t] = places[at] * LANES
        at = at + 1 if at + 1 < len(roots) else 0
    for column in range(len(outputs)):
        _transform(outputs[column], roots, x)
        for t in range(count):
            store(series, t * width + column * LANES, load(x, wanted[t]))
    return series


@kernel
def _transform(spectra: Array, roots: Array, x: Array) -> None:
    """Transform one column of (bins, LANES) spectra into `x`."""
    samples = len(roots)
    if len(spectra) > samples:
        for f in range(samples):
            folded = load(spectra, f * LANES)
            for alias in range(f + samples, len(spectra), samples):
                folded = add(folded, load(spectra, alias * LANES))
            store(x, f * LANES, folded)
        _split_in_three(x.reshape(-1, LANES), x, roots)
    else:
        _split_in_three(spectra, x, roots)
    size = samples // 3
    if size % 3 == 0:
        for start in range(0, samples, size):
            own = x[start * LANES : (start + size) * LANES]
            _split_in_three(own.reshape(-1, LANES), own, roots[samples - size :])
        size //= 3
    for start in range(0, samples, size):
        large = size
        while large > _IN_CACHE:
            large = _split(x, start, start + size, roots, large)
        for piece in range(start, start + size, large):
            small = large
            while small > 1:
                small = _split(x, piece, piece + large, roots, small)


@kernel
def _radix(size: int) -> int:
    """Return the factor to split off: threes, then fours until a power of eight is left."""
    if size % 3 == 0:
        return 3
    return 8 if size in _POWERS_OF_EIGHT else 4


@kernel
def _split_in_three(source: Array, x: Array, roots: Array) -> None:
    """Split one transform into `x`. Its input is the rows of `source`, and zeros after them."""
    part = len(roots) // 3
    cosine = splat(np.float32(-0.5))  # Of a third of a turn.
    sine = splat(np.float32(np.sqrt(0.75)))
    zero = splat(np.float32(0))
    for p in range(part):
        a = load(source, p * LANES) if p < len(source) else zero
        b = load(source, (p + part) * LANES) if p + part < len(source) else zero
        c = load(source, (p + 2 * part) * LANES) if p + 2 * part < len(source) else zero
        middle = multiply_add(add(b, c), cosine, a)
        turned = multiply(times_i(subtract(b, c)), sine)
        store(x, p * LANES, add(a, add(b, c)))
        store(x, (p + part) * LANES, _turn(subtract(middle, turned), roots, 2 * p))
        store(x, (p + 2 * part) * LANES, _turn(add(middle, turned), roots, 2 * p + 1))


@kernel
def _split(x: Array, start: int, end: int, roots: Array, size: int) -> int:
    """Split each transform of `size`, a power of two, in place. Return the new size."""
    radix = _radix(size)
    part = size // radix
    apart = part * LANES
    first_root = len(roots) - size
    for base in range(start * LANES, end * LANES, size * LANES):
        if size == 8:  # The last pass is free of roots.
            y = _eight(x, base, LANES)
            store(x, base, y[0])
            store(x, base + LANES, y[1])
            store(x, base + 2 * LANES, y[2])
            store(x, base + 3 * LANES, y[3])
            store(x, base + 4 * LANES, y[4])
            store(x, base + 5 * LANES, y[5])
            store(x, base + 6 * LANES, y[6])
            store(x, base + 7 * LANES, y[7])
        elif radix == 8:
            for p in range(part):
                at = base + p * LANES
                root = first_root + 7 * p
                y = _eight(x, at, apart)
                store(x, at, y[0])
                store(x, at + apart, _turn(y[1], roots, root))
                store(x, at + 2 * apart, _turn(y[2], roots, root + 1))
                store(x, at + 3 * apart, _turn(y[3], roots, root + 2))
                store(x, at + 4 * apart, _turn(y[4], roots, root + 3))
                store(x, at + 5 * apart, _turn(y[5], roots, root + 4))
                store(x, at + 6 * apart, _turn(y[6], roots, root + 5))
                store(x, at + 7 * apart, _turn(y[7], roots, root + 6))
        else:
            for p in range(part):
                at = base + p * LANES
                root = first_root + 3 * p
                a, b, c, d = _four(x, at, apart)
                store(x, at, a)
                store(x, at + apart, _turn(b, roots, root))
                store(x, at + 2 * apart, _turn(c, roots, root + 1))
                store(x, at + 3 * apart, _turn(d, roots, root + 2))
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
def _eight(x: Array, at: int, apart: int) -> Any:
    """Return that of eight. With e and o for the even and odd ones', it is e_k +- w^k o_k."""
    e = _four(x, at, 2 * apart)
    o = _four(x, at + apart, 2 * apart)
    # w = (1 - i) / sqrt(2), w^2 = -i, and w^3 = -(1 + i) / sqrt(2).
    plus = splat(np.float32(np.sqrt(0.5)))
    minus = splat(np.float32(-np.sqrt(0.5)))
    first = subtract(o[1], times_i(o[1]))
    second = times_i(o[2])
    third = add_turned(o[3], o[3])
    return (
        add(e[0], o[0]),
        multiply_add(first, plus, e[1]),
        subtract(e[2], second),
        multiply_add(third, minus, e[3]),
        subtract(e[0], o[0]),
        multiply_add(first, minus, e[1]),
        add(e[2], second),
        multiply_add(third, plus, e[3]),
    )


@inlined
def _turn(values: Any, roots: Array, index: int) -> Any:
    """Multiply a vector of complex numbers by one root of unity."""
    root = roots[np.uint64(index)]  # An unsigned index spares numba's test for negative ones.
    return add_turned(multiply(values, splat(root.real)), multiply(values, splat(root.imag)))
