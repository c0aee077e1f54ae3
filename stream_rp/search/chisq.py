"""The power chi-squared (Allen 2005) of a peak, from its template's output spectrum."""

import numpy as np

from stream_rp.arrays import Array
from stream_rp.compiled import kernel

_BLOCK = 64
_ROWS = 32
_LEAST_BAND_POWER = 1e-4


@kernel
def power_chisq(
    q: Array, outputs: Array, turns: Array, snr: Array, band_edges: Array, band_power: Array
) -> tuple[Array, Array]:
    """Test one peak for each row of `q`. Return the chi-squared and the number of its bands.

    `outputs` are the surrogates' (bins, r) spectra, and `turns` is each peak's time as a fraction
    of the transform's length. The top band holds most of the bins, and is what the others leave
    of `snr`, so it is never computed.
    """
    count = len(q)
    lower = outputs[: max(band_edges[:, -1].max(), 1)].view(np.float32)
    chisq, bands = np.empty(count), np.empty(count, np.int32)
    for start in range(0, count, _ROWS):
        spectra = np.dot(_real_weights(q[start : start + _ROWS]), lower.T)
        for i in range(start, min(start + _ROWS, count)):
            real, imag = spectra[2 * (i - start)], spectra[2 * (i - start) + 1]
            _rotate(real, imag, turns[i])
            chisq[i], bands[i] = _band_test(real, imag, snr[i], band_edges[i], band_power[i])
    return chisq, bands


@kernel
def _real_weights(q: Array) -> Array:
    """Return rows that give the real and the imaginary part of each template's spectrum."""
    weights = np.empty((2 * len(q), 2 * q.shape[1]), np.float32)
    for i in range(len(q)):
        for j in range(q.shape[1]):
            weights[2 * i, 2 * j], weights[2 * i, 2 * j + 1] = q[i, j].real, q[i, j].imag
            weights[2 * i + 1, 2 * j], weights[2 * i + 1, 2 * j + 1] = -q[i, j].imag, q[i, j].real
    return weights


@kernel
def _rotate(real: Array, imag: Array, turns: float) -> None:
    """Multiply bin f by exp(2 pi i f turns), after which the bins sum to the SNR at that time."""
    step = np.exp(2j * np.pi * turns)
    cos, sin = np.empty(_BLOCK, np.float32), np.empty(_BLOCK, np.float32)
    leap = 1 + 0j
    for f in range(_BLOCK):
        cos[f], sin[f] = leap.real, leap.imag
        leap *= step
    base = 1 + 0j
    for start in range(0, len(real), _BLOCK):
        c, s = np.float32(base.real), np.float32(base.imag)
        x, y = real[start:], imag[start:]
        for f in range(min(_BLOCK, len(x))):
            turn_real, turn_imag = c * cos[f] - s * sin[f], c * sin[f] + s * cos[f]
            x[f], y[f] = x[f] * turn_real - y[f] * turn_imag, x[f] * turn_imag + y[f] * turn_real
        base *= leap


@kernel
def _band_test(
    real: Array, imag: Array, snr: complex, edges: Array, shares: Array
) -> tuple[float, int]:
    """Return how far the bands of the SNR are from the shares that a signal would give them."""
    rest, tested, tested_share, weighted, bands = snr, 0j, 0.0, 0.0, 0
    for band in range(len(shares)):
        part = rest
        if band < len(shares) - 1:
            x, y = real[edges[band] : edges[band + 1]], imag[edges[band] : edges[band + 1]]
            part = complex(x.sum(), y.sum())
        rest -= part
        if shares[band] > _LEAST_BAND_POWER:
            tested, tested_share, bands = tested + part, tested_share + shares[band], bands + 1
            weighted += (part.real**2 + part.imag**2) / shares[band]
    return max(weighted - abs(tested) ** 2 / tested_share, 0.0), bands
