"""The power chi-squared (Allen 2005) of a peak, from the surrogates' output spectra."""

import numpy as np

from stream_rp.core.arrays import Array
from stream_rp.core.kernels import kernel, lean
from stream_rp.core.vectors import (
    LANES,
    add,
    add_turned,
    load,
    multiply,
    multiply_add,
    splat,
    store,
    total,
)

_BLOCK = 32
_LEAST_BAND_POWER = 1e-4


@kernel
def power_chisq(
    weights: Array, outputs: Array, turns: float, snr: complex, edges: Array, shares: Array
) -> tuple[float, int]:
    """Return how far the bands of the SNR are from a signal's shares, and how many there are.

    `weights` comes from `set_weights`, and `turns` is the peak's time as a fraction of the
    transform's length. The top band holds most of the bins, and is what the others leave of `snr`.
    """
    cos, sin = _rotation(turns, edges[-1])
    rest, tested, tested_share, weighted, bands = snr, 0j, 0.0, 0.0, 0
    for band in range(len(shares)):
        part = rest
        if band < len(shares) - 1:
            part = _band(
                weights,
                outputs,
                cos,
                sin,
                int(np.int64(edges[band])),
                int(np.int64(edges[band + 1])),
            )
        rest -= part
        if shares[band] > _LEAST_BAND_POWER:
            tested, tested_share, bands = tested + part, tested_share + shares[band], bands + 1
            weighted += (part.real**2 + part.imag**2) / shares[band]
    return max(weighted - (tested.real**2 + tested.imag**2) / tested_share, 0.0), bands


@lean
def _band(weights: Array, outputs: Array, cos: Array, sin: Array, low: int, high: int) -> complex:
    """Return the part of the SNR that comes from some bins."""
    width = outputs.shape[1]
    real = imag = zero = splat(np.float32(0))
    for column in range(0, width, LANES):
        # Two bins at a time, so that no sum waits for the one before it.
        by_cos = by_sin = next_cos = next_sin = zero
        for pair in range((high - low) // 2):
            f = low + 2 * pair
            values = load(outputs, f * width + column)
            following = load(outputs, (f + 1) * width + column)
            by_cos = multiply_add(values, splat(cos[np.uint32(f)]), by_cos)
            by_sin = multiply_add(values, splat(sin[np.uint32(f)]), by_sin)
            next_cos = multiply_add(following, splat(cos[np.uint32(f + 1)]), next_cos)
            next_sin = multiply_add(following, splat(sin[np.uint32(f + 1)]), next_sin)
        if (high - low) % 2:
            values = load(outputs, (high - 1) * width + column)
            by_cos = multiply_add(values, splat(cos[high - 1]), by_cos)
            by_sin = multiply_add(values, splat(sin[high - 1]), by_sin)
        summed = add_turned(add(by_cos, next_cos), add(by_sin, next_sin))
        real = multiply_add(summed, load(weights, column), real)
        imag = multiply_add(summed, load(weights, width + column), imag)
    return complex(total(real), total(imag))


@lean
def set_weights(weights: Array, q: Array) -> None:
    """Fill the zeroed (2, padded) rows whose dot products with outputs are a template's SNR.

    The outputs are conjugates, so the SNR is the conjugate of their sum with the weights `q`.
    """
    for j in range(len(q)):
        weights[0, 2 * j], weights[0, 2 * j + 1] = q[j].real, -q[j].imag
        weights[1, 2 * j], weights[1, 2 * j + 1] = -q[j].imag, -q[j].real


@kernel
def _rotation(turns: float, bins: int) -> tuple[Array, Array]:
    """Return exp(-2 pi i f turns) for at least `bins` frequencies, as two real arrays."""
    size = (bins // _BLOCK + 1) * _BLOCK
    both = np.empty(2 * size, np.float32)
    cos, sin = both[:size], both[size:]
    step, leap = np.exp(-2j * np.pi * turns), 1 + 0j
    for f in range(_BLOCK):
        cos[f], sin[f] = leap.real, leap.imag
        leap *= step
    base = leap
    for start in range(_BLOCK, size, _BLOCK):
        c = splat(np.float32(base.real))
        s = splat(np.float32(base.imag))
        minus = splat(np.float32(-base.imag))
        for f in range(0, _BLOCK, LANES):
            x, y = load(cos, f), load(sin, f)
            store(cos, start + f, multiply_add(x, c, multiply(y, minus)))
            store(sin, start + f, multiply_add(x, s, multiply(y, c)))
        base *= leap
    return cos, sin
