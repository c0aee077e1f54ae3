"""Coloured Gaussian noise that can be read at any time, in any order, with the same result."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import fft, signal

from stream_rp.arrays import Array
from stream_rp.windows import ramp

_FILTER_S = 16
_CHUNK_S = 48
_LOWEST_HZ = 8.0
"""Noise fades out below this frequency, as it does in open data."""


@dataclass(frozen=True)
class Curve:
    """A PSD at ascending frequencies."""

    frequencies_hz: Array
    values: Array

    def at(self, frequencies_hz: Array) -> Array:
        """Interpolate across bins without a value. Outside the curve the PSD is zero."""
        valid = np.isfinite(self.values) & (self.values > 0)
        known = self.frequencies_hz[valid], np.log(self.values[valid])
        return np.asarray(np.exp(np.interp(frequencies_hz, *known, left=-np.inf, right=-np.inf)))


class ColouredNoise:
    """Stationary noise. Samples are counted at `rate_hz` from the GPS epoch."""

    def __init__(self, curve: Curve, rate_hz: int, seed: tuple[int, ...]) -> None:
        self._seed = seed
        self._size = _CHUNK_S * rate_hz
        length = _FILTER_S * rate_hz
        f = fft.rfftfreq(length, 1 / rate_hz)
        gain = np.sqrt(curve.at(f) * rate_hz / 2) * ramp((f - _LOWEST_HZ) / 2 + 1)
        self._taps = fft.fftshift(fft.irfft(gain)) * signal.get_window("hann", length)
        self._chunk = lru_cache(maxsize=2)(self._make_chunk)

    def read(self, first: int, count: int) -> Array:
        """Return `count` samples from sample `first` on."""
        numbers = range(first // self._size, (first + count - 1) // self._size + 1)
        parts = [
            self._chunk(n)[max(first - n * self._size, 0) : first + count - n * self._size]
            for n in numbers
        ]
        return np.concatenate(parts)

    def release(self) -> None:
        """Free the samples that were kept for the next read."""
        self._chunk.cache_clear()

    def _make_chunk(self, number: int) -> Array:
        white = [
            np.random.default_rng([*self._seed, number + ahead]).standard_normal(size)
            for ahead, size in enumerate((self._size, len(self._taps) - 1))
        ]
        return np.asarray(signal.fftconvolve(np.concatenate(white), self._taps, "valid"))
