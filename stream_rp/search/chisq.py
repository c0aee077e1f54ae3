"""The power chi-squared of a peak, from the surrogates' output spectra.

The complex SNR z is the sum of the parts z_j that come from separate frequency bands. A signal that
matches the template puts the known share q_j of it into band j. The test (Allen 2005, Phys. Rev. D
71, 062001, in its form for unequal bands) measures how far the parts are from those shares:

    chisq = sum_j |z_j - q_j z|^2 / q_j = sum_j |z_j|^2 / q_j - |z|^2.
"""

import numpy as np

from stream_rp.core.arrays import Array
from stream_rp.core.kernels import kernel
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
"""Phases are worked out one by one for this many bins, and then a whole block at a time."""
_LEAST_BAND_POWER = 1e-4
"""A band with a smaller share is left out, since dividing by it would magnify rounding errors."""


@kernel
def power_chisq(
    weights: Array,
    outputs: Array,
    turns: float,
    snr: complex,
    edges: Array,
    shares: Array,
    whole: Array,
) -> tuple[float, int]:
    """Return the chi-squared, not reduced, and the number of bands that went into it.

    `weights` comes from `set_weights`, and `turns` is the peak's time as a fraction of the
    transform's length. `snr` is z, `edges` the first bin of each band, and `shares` the q_j.
    Only the bands that are `whole` are tested.
    """
    cos, sin = _rotation(turns, edges[-1])
    rest = snr
    tested_snr = 0j
    tested_share = 0.0
    weighted_power = 0.0
    bands = 0
    for band in range(len(shares)):
        if band < len(shares) - 1:
            low = int(np.int64(edges[band]))
            high = int(np.int64(edges[band + 1]))
            part = _band(weights, outputs, cos, sin, low, high)
        else:
            # The top band holds most of the bins, and is what the others leave.
            part = rest
        rest -= part
        if shares[band] * whole[band] > _LEAST_BAND_POWER:
            tested_snr += part
            tested_share += shares[band]
            weighted_power += (part.real**2 + part.imag**2) / shares[band]
            bands += 1
    chisq = weighted_power - (tested_snr.real**2 + tested_snr.imag**2) / max(
        tested_share, _LEAST_BAND_POWER
    )
    return max(chisq, 0.0), bands


@kernel
def _band(weights: Array, outputs: Array, cos: Array, sin: Array, low: int, high: int) -> complex:
    """Return the part z_j of the SNR that comes from the bins `low` up to `high`."""
    columns, bins, _ = outputs.shape
    real = imag = zero = splat(np.float32(0))
    for column in range(columns):
        # Two bins at a time, so that no sum waits for the one before it.
        by_cos = by_sin = next_cos = next_sin = zero
        for pair in range((high - low) // 2):
            f = low + 2 * pair
            values = load(outputs, (column * bins + f) * LANES)
            following = load(outputs, (column * bins + f + 1) * LANES)
            by_cos = multiply_add(values, splat(cos[np.uint32(f)]), by_cos)
            by_sin = multiply_add(values, splat(sin[np.uint32(f)]), by_sin)
            next_cos = multiply_add(following, splat(cos[np.uint32(f + 1)]), next_cos)
            next_sin = multiply_add(following, splat(sin[np.uint32(f + 1)]), next_sin)
        if (high - low) % 2:
            values = load(outputs, (column * bins + high - 1) * LANES)
            by_cos = multiply_add(values, splat(cos[high - 1]), by_cos)
            by_sin = multiply_add(values, splat(sin[high - 1]), by_sin)
        summed = add_turned(add(by_cos, next_cos), add(by_sin, next_sin))
        real = multiply_add(summed, load(weights, column * LANES), real)
        imag = multiply_add(summed, load(weights, (columns + column) * LANES), imag)
    return complex(total(real), total(imag))


@kernel
def set_weights(weights: Array, q: Array) -> None:
    """Fill the zeroed (2, padded) rows whose dot products with outputs are a template's SNR.

    The outputs are conjugates, so the SNR is the conjugate of their sum with the weights `q`.
    """
    for j in range(len(q)):
        weights[0, 2 * j] = q[j].real
        weights[0, 2 * j + 1] = -q[j].imag
        weights[1, 2 * j] = -q[j].imag
        weights[1, 2 * j + 1] = -q[j].real


@kernel
def _rotation(turns: float, bins: int) -> tuple[Array, Array]:
    """Return exp(-2 pi i f turns) for at least `bins` frequencies, as two real arrays."""
    size = (bins // _BLOCK + 1) * _BLOCK
    both = np.empty(2 * size, np.float32)
    cos = both[:size]
    sin = both[size:]
    step = np.exp(-2j * np.pi * turns)
    phase = 1 + 0j
    for f in range(_BLOCK):
        cos[f] = phase.real
        sin[f] = phase.imag
        phase *= step
    # Each further block is the first, times the phase at its own start.
    block_step = phase
    for start in range(_BLOCK, size, _BLOCK):
        real = splat(np.float32(phase.real))
        imag = splat(np.float32(phase.imag))
        minus_imag = splat(np.float32(-phase.imag))
        for f in range(0, _BLOCK, LANES):
            x = load(cos, f)
            y = load(sin, f)
            store(cos, start + f, multiply_add(x, real, multiply(y, minus_imag)))
            store(sin, start + f, multiply_add(x, imag, multiply(y, real)))
        phase *= block_step
    return cos, sin
