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
from stream_rp.core.kernels import aligned, helper, inlined, kernel
from stream_rp.core.vectors import (
    LANES,
    Pointer,
    Vector,
    add,
    add_turned,
    advanced,
    load,
    multiply,
    multiply_add,
    pointer,
    splat,
    store,
    subtract,
    times_i,
)

_IN_CACHE = 512
"""Transforms of at most this length are finished one at a time, within the first-level cache."""
_POWERS_OF_EIGHT = 8 + 64 + 512 + 4096
"""Their bits."""


@cache
def transform_plan(samples: int) -> tuple[Array, Array]:
    """Return the roots of unity, and where each output ends up. The length is 3^j 2^k, k > 1.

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


def output_series(outputs: Array, samples: int, first: int, count: int) -> Array:
    """Return `count` samples from `first` on of the forward transform, as (count, width) floats.

    `outputs` is (columns, bins, LANES). Bins beyond the transform's length of `samples` are folded
    back, so the samples are exact at any rate.
    """
    series = aligned(count, len(outputs) * LANES)
    _output_series(
        outputs, *transform_plan(samples), first % samples, aligned(samples, LANES), series
    )
    return series


@kernel
def _output_series(
    outputs: Array, roots: Array, places: Array, first: int, room: Array, series: Array
) -> None:
    columns, bins, _ = outputs.shape
    transform(
        (pointer(outputs, np.float32), columns, bins),
        (pointer(roots, np.complex64), pointer(places, np.int32), len(roots)),
        pointer(room, np.float32),
        (pointer(series, np.float32), first, len(series)),
    )


@helper
def transform(
    spectra: tuple[Pointer, int, int],
    plan: tuple[Pointer, Pointer, int],
    x: Pointer,
    wanted: tuple[Pointer, int, int],
) -> None:
    """Do the work of `output_series`.

    Parameters
    ----------
    spectra
        The (columns, bins, LANES) floats, and those two numbers.
    plan
        The arrays of `transform_plan`, and their length.
    x
        Room for one column of the transform.
    wanted
        The series to fill, its first sample within the transform, and its length.
    """
    outputs, columns, bins = spectra
    roots, places, samples = plan
    series, first, count = wanted
    for column in range(columns):
        source = advanced(outputs, column * bins * LANES)
        filled = bins
        if bins > samples or samples % 3:
            for f in range(samples):
                folded = splat(np.float32(0))
                for alias in range(f, bins, samples):
                    folded = add(folded, load(source, alias * LANES))
                store(x, f * LANES, folded)
            source, filled = x, samples

        size = samples
        while size % 3 == 0:
            for start in range(0, samples * LANES, size * LANES):
                own_roots = advanced(roots, samples - size)
                _split_in_three(
                    advanced(source, start), filled, advanced(x, start), own_roots, size
                )
            size //= 3
            source, filled = x, size
        while size > _IN_CACHE:
            size = _split(x, samples, advanced(roots, samples - size), size)
        for piece in range(0, samples * LANES, size * LANES):
            small = size
            while small > 1:
                small = _split(advanced(x, piece), size, advanced(roots, samples - small), small)

        at = first
        for t in range(count):
            store(series, (t * columns + column) * LANES, load(x, places[at] * LANES))
            at = at + 1 if at + 1 < samples else 0  # The series is periodic.


@inlined
def _radix(size: int) -> int:
    """Return the factor to split off: threes, then fours until a power of eight is left."""
    if size % 3 == 0:
        return 3
    return 8 if size & _POWERS_OF_EIGHT else 4


@helper
def _split_in_three(source: Pointer, filled: int, x: Pointer, roots: Pointer, size: int) -> None:
    """Split one transform into `x`. Its input is `filled` rows of `source`, and then zeros."""
    part = size // 3
    cosine = splat(np.float32(-0.5))  # Of a third of a turn.
    sine = splat(np.float32(np.sqrt(0.75)))
    zero = splat(np.float32(0))
    for p in range(part):
        a = load(source, p * LANES) if p < filled else zero
        b = load(source, (p + part) * LANES) if p + part < filled else zero
        c = load(source, (p + 2 * part) * LANES) if p + 2 * part < filled else zero
        middle = multiply_add(add(b, c), cosine, a)
        turned = multiply(times_i(subtract(b, c)), sine)
        store(x, p * LANES, add(a, add(b, c)))
        store(x, (p + part) * LANES, _turn(subtract(middle, turned), roots, 2 * p))
        store(x, (p + 2 * part) * LANES, _turn(add(middle, turned), roots, 2 * p + 1))


@helper
def _split(x: Pointer, length: int, roots: Pointer, size: int) -> int:
    """Split each transform of `size`, a power of two, in place. Return the new size."""
    radix = _radix(size)
    part = size // radix
    apart = part * LANES
    for base in range(0, length * LANES, size * LANES):
        if size == 8:  # The last pass is free of roots.
            y = _eight(x, base, LANES)
            for k in range(8):
                store(x, base + k * LANES, y[k])
        elif radix == 8:
            for p in range(part):
                at = base + p * LANES
                y = _eight(x, at, apart)
                store(x, at, y[0])
                for k in range(1, 8):
                    store(x, at + k * apart, _turn(y[k], roots, 7 * p + k - 1))
        else:
            for p in range(part):
                at = base + p * LANES
                y = _four(x, at, apart)
                store(x, at, y[0])
                for k in range(1, 4):
                    store(x, at + k * apart, _turn(y[k], roots, 3 * p + k - 1))
    return part


@inlined
def _four(x: Pointer, at: int, apart: int) -> Any:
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
def _eight(x: Pointer, at: int, apart: int) -> Any:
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
def _turn(values: Vector, roots: Pointer, index: int) -> Vector:
    """Multiply a vector of complex numbers by one root of unity."""
    root = roots[index]
    return add_turned(multiply(values, splat(root.real)), multiply(values, splat(root.imag)))
