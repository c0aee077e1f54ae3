"""The transform from the surrogates' output spectra to their time series.

The surrogates of a group lie side by side in a vector, so no butterfly needs a shuffle between
them. That makes this several times faster than a library's transform of one series at a time.
"""

from functools import cache
from typing import Any

import numpy as np

from stream_rp.core.arrays import Array
from stream_rp.core.kernels import aligned, inlined, kernel, lean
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


@cache
def transform_plan(samples: int) -> tuple[Array, Array]:
    """Return the roots of unity, and where each output ends up. The length has factors 2 and 3."""
    places, left, frequencies = np.zeros(samples, np.int32), samples, np.arange(samples)
    while left > 1:
        radix = _radix(left)
        left //= radix
        frequencies, digit = np.divmod(frequencies, radix)
        places += digit * left
    return np.exp(-2j * np.pi * np.arange(samples) / samples).astype(np.complex64), places


@kernel
def output_series(outputs: Array, plan: tuple[Array, Array], first: int, count: int) -> Array:
    """Return `count` samples from `first` on of the (bins, width) spectra's forward transform.

    Bins beyond the transform's length are folded back, so the samples are exact at any rate.
    """
    width = outputs.shape[1]
    series, work = aligned(count * width).reshape(count, width), aligned(len(plan[0]) * LANES)
    for column in range(0, width, LANES):
        _transform_column(outputs, column, plan[0], plan[1], work, first, series)
    return series


@lean
def _transform_column(
    outputs: Array, column: int, roots: Array, places: Array, x: Array, first: int, series: Array
) -> None:
    (bins, width), samples = outputs.shape, len(roots)
    for f in range(min(bins, samples)):
        store(x, f * LANES, load(outputs, f * width + column))
    for f in range(bins, samples):
        store(x, f * LANES, splat(np.float32(0)))
    for f in range(samples, bins):
        at = f % samples * LANES
        store(x, at, add(load(x, at), load(outputs, f * width + column)))
    size = samples
    while size > _IN_CACHE:
        size = _split(x, 0, samples, roots, size)
    for start in range(0, samples, size):
        left = size
        while left > 1:
            left = _split(x, start, start + size, roots, left)
    for t in range(len(series)):
        at = first + t - samples * (first + t >= samples) + samples * (first + t < 0)
        store(series, t * width + column, load(x, places[at] * LANES))


@lean
def _radix(size: int) -> int:
    """Return the factor to split off. The last is 4, whose pass is then free of roots."""
    if size % 3 == 0:
        return 3
    return 4 if size & 0x55555555 else 2


@lean
def _split(x: Array, start: int, end: int, roots: Array, size: int) -> int:
    """Split each transform of `size` in place, by decimation in frequency. Return the new size."""
    radix = _radix(size)
    part, pace = size // radix, len(roots) // size
    apart, stop, leap = part * LANES, end * LANES, size * LANES
    for base in range(start * LANES, stop, leap):
        if size == 4:
            a, b, c, d = _four(x, base, apart)
            store(x, base, a)
            store(x, base + apart, b)
            store(x, base + 2 * apart, c)
            store(x, base + 3 * apart, d)
        elif radix == 4:
            for p in range(np.uint32(part)):
                at, turn = base + int(np.int64(p)) * LANES, np.uint32(p * pace)
                a, b, c, d = _four(x, at, apart)
                store(x, at, a)
                store(x, at + apart, _turn(b, roots[turn]))
                store(x, at + 2 * apart, _turn(c, roots[np.uint32(2 * turn)]))
                store(x, at + 3 * apart, _turn(d, roots[np.uint32(3 * turn)]))
        elif radix == 3:
            cosine, sine = splat(np.float32(-0.5)), splat(np.float32(np.sqrt(0.75)))
            for p in range(part):
                at = base + p * LANES
                a, b, c = load(x, at), load(x, at + apart), load(x, at + 2 * apart)
                middle = multiply_add(add(b, c), cosine, a)
                turned = multiply(times_i(subtract(b, c)), sine)
                store(x, at, add(a, add(b, c)))
                store(x, at + apart, _turn(subtract(middle, turned), roots[p * pace]))
                store(x, at + 2 * apart, _turn(add(middle, turned), roots[2 * p * pace]))
        else:
            for p in range(part):
                at = base + p * LANES
                a, b = load(x, at), load(x, at + apart)
                store(x, at, add(a, b))
                store(x, at + apart, _turn(subtract(a, b), roots[p * pace]))
    return part


@inlined
def _four(x: Array, at: int, apart: int) -> Any:
    a, b, c, d = load(x, at), load(x, at + apart), load(x, at + 2 * apart), load(x, at + 3 * apart)
    even, odd, across, turned = add(a, c), add(b, d), subtract(a, c), times_i(subtract(b, d))
    return add(even, odd), subtract(across, turned), subtract(even, odd), add(across, turned)


@inlined
def _turn(values: Any, root: Any) -> Any:
    return add_turned(multiply(values, splat(root.real)), multiply(values, splat(root.imag)))
