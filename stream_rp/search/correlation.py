"""Correlation of a group's surrogates with the sliding buffer."""

import numpy as np

from stream_rp.arrays import Array
from stream_rp.compiled import aligned, kernel
from stream_rp.vectors import (
    LANES,
    PADDING,
    load_shorts,
    multiply_add,
    splat,
    store,
    subtract,
    times_i,
)


@kernel
def output_spectra(
    coefficients: Array, lags: Array, bin_starts: Array, spectra: Array, rows: Array
) -> Array:
    """Return the spectra of the surrogates' filter outputs, as (bins, 2 r padded) floats.

    The padding holds finite numbers without meaning.
    """
    bins, width = len(bin_starts) - 1, coefficients.shape[1]
    padded = -(-width // PADDING) * PADDING
    data, outputs = np.empty(len(lags), np.complex64), aligned(bins * padded)
    for f in range(bins):
        for k in range(bin_starts[f], bin_starts[f + 1]):
            data[k] = spectra[rows[np.uint32(lags[k])], f]
    for f in range(bins):
        for column in range(0, padded, LANES):
            by_real = by_imag = splat(np.float32(0))
            for k in range(np.uint32(bin_starts[f]), np.uint32(bin_starts[f + 1])):
                values = load_shorts(coefficients, np.int64(k) * width + column)
                by_real = multiply_add(values, splat(data[k].real), by_real)
                by_imag = multiply_add(values, splat(data[k].imag), by_imag)
            # This is the surrogates times the data's conjugate: the conjugate of the output.
            store(outputs, f * padded + column, subtract(by_real, times_i(by_imag)))
    return outputs.reshape(bins, padded)
