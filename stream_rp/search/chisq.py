"""The power chi-squared of a peak, from the surrogates' output spectra.

The complex SNR z is the sum of the parts z_j that come from separate frequency bands. A signal that
matches the template puts the known share q_j of it into band j. The test (Allen 2005, Phys. Rev. D
71, 062001, in its form for unequal bands) measures how far the parts are from those shares:

    chisq = sum_j |z_j - q_j z|^2 / q_j = sum_j |z_j|^2 / q_j - |z|^2.
"""

import numpy as np
from scipy import fft

from stream_rp.core.arrays import Array
from stream_rp.core.kernels import helper
from stream_rp.core.vectors import (
    LANES,
    Pointer,
    add,
    add_turned,
    advanced,
    load,
    multiply,
    multiply_add,
    splat,
    store,
    total,
)
from stream_rp.factors.model import CHISQ_BANDS

_BLOCK = 2 * LANES
"""Phases are worked out one by one for this many bins, and then a whole block at a time."""
LEAST_BAND_POWER = 1e-4
"""A band with a smaller share is left out, since dividing by it would magnify rounding errors."""


def chisq_of_parts(parts: Array, shares: Array) -> tuple[float, int]:
    """Return the chi-squared, not reduced, and its number of bands, given the z_j and the q_j."""
    tested = shares > LEAST_BAND_POWER
    parts, shares = parts[tested], shares[tested].astype(float)
    whole = abs(parts.sum()) ** 2 / max(shares.sum(), LEAST_BAND_POWER)
    return max(float(np.abs(parts) ** 2 @ (1 / shares) - whole), 0.0), len(parts)


@helper
def power_chisq(
    weights: Pointer,
    outputs: tuple[Pointer, int, int],
    turns: float,
    snr: complex,
    bands: tuple[Pointer, Pointer, Pointer],
    phases: Pointer,
) -> tuple[float, int]:
    """Return the same in a kernel.

    Parameters
    ----------
    weights
        From `set_weights`.
    outputs
        The (columns, bins, LANES) output spectra, and those two numbers.
    turns, snr
        The peak's time as a fraction of the transform's length, and z.
    bands
        Each band's first bin, its q_j, and whether it is whole. Only those that are, are tested.
    phases
        Room for two rows of bins.
    """
    edges, shares, whole = bands
    cos, sin = _rotation(turns, edges[CHISQ_BANDS - 1], phases)
    rest = snr
    tested_snr = 0j
    tested_share = 0.0
    weighted_power = 0.0
    tested = 0
    for band in range(CHISQ_BANDS):
        if band < CHISQ_BANDS - 1:
            low = int(np.int64(edges[band]))
            high = int(np.int64(edges[band + 1]))
            part = _band(weights, outputs, cos, sin, low, high)
        else:
            # The top band holds most of the bins, and is what the others leave.
            part = rest
        rest -= part
        if shares[band] * whole[band] > LEAST_BAND_POWER:
            tested_snr += part
            tested_share += shares[band]
            weighted_power += (part.real**2 + part.imag**2) / shares[band]
            tested += 1
    chisq = weighted_power - (tested_snr.real**2 + tested_snr.imag**2) / max(
        tested_share, LEAST_BAND_POWER
    )
    return max(chisq, 0.0), tested


@helper
def _band(
    weights: Pointer,
    spectra: tuple[Pointer, int, int],
    cos: Pointer,
    sin: Pointer,
    low: int,
    high: int,
) -> complex:
    """Return the part z_j of the SNR that comes from the bins `low` up to `high`."""
    outputs, columns, bins = spectra
    real = imag = zero = splat(np.float32(0))
    for column in range(columns):
        # Two bins at a time, so that no sum waits for the one before it.
        by_cos = by_sin = next_cos = next_sin = zero
        for pair in range((high - low) // 2):
            f = low + 2 * pair
            values = load(outputs, (column * bins + f) * LANES)
            following = load(outputs, (column * bins + f + 1) * LANES)
            by_cos = multiply_add(values, splat(cos[f]), by_cos)
            by_sin = multiply_add(values, splat(sin[f]), by_sin)
            next_cos = multiply_add(following, splat(cos[f + 1]), next_cos)
            next_sin = multiply_add(following, splat(sin[f + 1]), next_sin)
        if (high - low) % 2:
            values = load(outputs, (column * bins + high - 1) * LANES)
            by_cos = multiply_add(values, splat(cos[high - 1]), by_cos)
            by_sin = multiply_add(values, splat(sin[high - 1]), by_sin)
        summed = add_turned(add(by_cos, next_cos), add(by_sin, next_sin))
        real = multiply_add(summed, load(weights, column * LANES), real)
        imag = multiply_add(summed, load(weights, (columns + column) * LANES), imag)
    return complex(total(real), total(imag))


@helper
def _rotation(turns: float, bins: int, room: Pointer) -> tuple[Pointer, Pointer]:
    """Return exp(-2 pi i f turns) for at least `bins` frequencies, as two real rows."""
    size = (bins // _BLOCK + 1) * _BLOCK
    cos = room
    sin = advanced(room, size)
    step = complex(np.cos(2 * np.pi * turns), -np.sin(2 * np.pi * turns))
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


def chisq_of_spectrum(
    waveform: Array, strain: Array, variance: float, bands: int
) -> tuple[float, int]:
    """Return the same for a whitened waveform's transform, in bands of equal power."""
    power = np.square(np.abs(waveform), dtype=float)
    norm = power.sum() + np.finfo(float).tiny
    band = ((np.cumsum(power) - power / 2) * (bands / norm)).astype(int).clip(max=bands - 1)
    # N samples of noise with the variance v have the power N v in each bin. <|z|^2> is 2.
    terms = waveform.conj() * fft.rfft(strain)
    terms *= np.sqrt(2 / (len(strain) * variance * norm))
    parts = np.bincount(band, terms.real) + 1j * np.bincount(band, terms.imag)
    return chisq_of_parts(parts, np.bincount(band, power) / norm)
