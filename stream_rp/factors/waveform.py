"""From time-frequency cells back to a waveform in time."""

import numpy as np
from scipy import fft

from stream_rp.core.arrays import Array, phasors
from stream_rp.core.time import NS_PER_S, RATE_HZ
from stream_rp.factors.model import HOPS_PER_TRANSFORM, Filters, window_start_s


def whitened_waveform(
    filters: Filters, q: Array, *, hop_s: int, merger_ns: int, samples: int
) -> Array:
    """Return so many samples of the whitened strain q B, which merges so long after the first.

    `q` is a row like those of Q. Its norm is the waveform's SNR.
    """
    length = HOPS_PER_TRANSFORM * hop_s * RATE_HZ
    merger, billionths = divmod(merger_ns * RATE_HZ, NS_PER_S)
    lags = np.arange(filters.windows)
    starts = merger + np.rint(window_start_s(filters.post_merger_s, hop_s, lags) * RATE_HZ).astype(
        int
    )
    is_seen = (starts < samples) & (starts + length > 0)

    bins = filters.bins
    # The delay by a fraction of a sample is a phase that grows with frequency.
    delay = phasors(bins * (-2 * np.pi * billionths / NS_PER_S / length))
    spectra = np.zeros((len(lags), length // 2 + 1), np.complex64)
    spectra[filters.lags, bins] = filters.cells @ q * delay * np.float32(np.sqrt(0.5 / length))
    windows = fft.irfft(spectra[is_seen], norm="forward")  # They are twice the real part.

    strain = np.zeros(samples, np.float32)
    for start, window in zip(starts[is_seen].tolist(), windows, strict=True):
        first, last = max(start, 0), min(start + length, samples)
        strain[first:last] += window[first - start : last - start]
    return strain
