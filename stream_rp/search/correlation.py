"""Correlation of a group's surrogates with the sliding buffer."""

import numpy as np
from scipy import fft

from stream_rp.arrays import Array
from stream_rp.compiled import kernel
from stream_rp.factors.model import Group


def output_spectra(group: Group, spectra: Array, rows: Array) -> Array:
    """Return the (bins, r) spectra of the surrogates' filter outputs for the present stride."""
    return _multiply_add(group.coefficients, group.lags, group.bin_starts, spectra, rows)


def output_series(outputs: Array, samples: int) -> Array:
    """Return (samples, r) exact samples of the circular filter outputs, at any rate."""
    series: Array = fft.ifft(_fold(outputs, samples), axis=0, norm="forward", overwrite_x=True)
    return series


@kernel
def _multiply_add(
    coefficients: Array, lags: Array, bin_starts: Array, spectra: Array, rows: Array
) -> Array:
    width = coefficients.shape[1]
    outputs = np.empty((len(bin_starts) - 1, width), np.float32)
    # Two real sums over the interleaved coefficients vectorize without shuffles.
    by_real, by_imag = np.zeros(width, np.float32), np.zeros(width, np.float32)
    for f in range(len(outputs)):
        for k in range(bin_starts[f], bin_starts[f + 1]):
            datum = spectra[rows[lags[k]], f]
            real, imag = datum.real, datum.imag
            for j in range(width):
                value = np.float32(coefficients[k, j])
                by_real[j] += value * real
                by_imag[j] += value * imag
        for j in range(width // 2):
            outputs[f, 2 * j] = by_real[2 * j] + by_imag[2 * j + 1]
            outputs[f, 2 * j + 1] = by_imag[2 * j] - by_real[2 * j + 1]
        for j in range(width):
            by_real[j] = by_imag[j] = 0
    return outputs.view(np.complex64)


def _fold(outputs: Array, samples: int) -> Array:
    """Alias the spectra, which is what sampling below their bandwidth does."""
    folded = np.empty((samples, outputs.shape[1]), np.complex64)
    folded[: len(outputs)] = outputs[:samples]
    folded[len(outputs) :] = 0
    for start in range(samples, len(outputs), samples):
        part = outputs[start : start + samples]
        folded[: len(part)] += part
    return folded
