"""Streaming conversion of any input rate, and any sub-sample offset, to the analysis grid."""

from functools import lru_cache

import numpy as np
from scipy import fft, special

from stream_rp.core.arrays import Array
from stream_rp.core.time import NS_PER_S, RATE_HZ
from stream_rp.noise.blocks import StrainBlock

DELAY = RATE_HZ // 32
"""Half the length of the interpolation filter, in samples of the analysis rate."""
_KAISER_BETA = 10.0
"""By Kaiser's rule, beta = 0.1102 (A - 8.7), this window stops aliases by A = 99 dB."""


class Resampler:
    """Turns consecutive raw blocks into strain at the analysis rate, `DELAY` samples behind."""

    def __init__(self) -> None:
        self._grid = (0, 0)
        self._tail = np.empty(0)

    def process(self, block: StrainBlock) -> Array:
        """Return the samples from ``block.start - DELAY`` on, NaN where any input was missing."""
        memory = 2 * DELAY * block.rate_hz // RATE_HZ
        if self._grid != (block.rate_hz, block.offset_ns):
            self._grid = (block.rate_hz, block.offset_ns)
            self._tail = np.full(memory, np.nan)
        data = np.concatenate([self._tail, block.data], dtype=np.float64)
        self._tail = data[-memory:].copy()
        missing = np.isnan(data)
        data[missing] = 0
        if block.rate_hz < RATE_HZ:
            up = RATE_HZ // block.rate_hz
            stuffed = np.zeros(up * len(data))
            stuffed[::up] = up * data
            data = stuffed
            missing = np.repeat(missing, up)
        down = max(1, block.rate_hz // RATE_HZ)
        reach = 2 * DELAY * down
        size = fft.next_fast_len(len(data), real=True)
        spectrum = fft.rfft(data, size) * _gain(block.rate_hz, block.offset_ns, size)
        output: Array = fft.irfft(spectrum, size)[reach : len(data) : down]
        if missing.any():
            # An output sample is spoilt if the count of missing samples grows within its taps.
            so_far = np.concatenate([[0], np.cumsum(missing)])
            output[(so_far[reach + 1 :] > so_far[: -reach - 1])[::down]] = np.nan
        return output


@lru_cache(maxsize=16)
def _gain(rate_hz: int, offset_ns: int, size: int) -> Array:
    """Return the transform of a windowed sinc, centred so that it also takes out the offset."""
    slow, fast = sorted([rate_hz, RATE_HZ])
    half = DELAY * fast // RATE_HZ
    lag = np.arange(-half, half + 1) - offset_ns * fast / NS_PER_S
    window = special.i0(_KAISER_BETA * np.sqrt(1 - (lag / (half + 1)) ** 2))
    taps = np.sinc(lag * slow / fast) * window
    return np.asarray(fft.rfft(taps / taps.sum(), size))
