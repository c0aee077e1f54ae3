"""Coloured Gaussian noise, and the ways in which a scene can change it: drifts, lines and gaps.

The noise can be read at any time, in any order, with the same result. It is white noise of unit
variance, drawn in chunks that each have their own seed, through a filter with the gain
sqrt(S(f) rate / 2). That gives it the one-sided PSD S.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import fft, signal

from stream_rp.core.arrays import Array, ramp
from stream_rp.io.psds import load_curve
from stream_rp.settings import require_range

_FILTER_S = 16
"""The length of the colouring filter. Features of a PSD much narrower than 1/8 Hz are smeared."""
_CHUNK_S = 48
"""With the filter's length, this makes a power of two."""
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
        known_hz = self.frequencies_hz[valid]
        log_values = np.log(self.values[valid])
        logs = np.interp(frequencies_hz, known_hz, log_values, left=-np.inf, right=-np.inf)
        return np.asarray(np.exp(logs))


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
        end = first + count
        parts = []
        for number in range(first // self._size, (end - 1) // self._size + 1):
            start = number * self._size
            parts.append(self._chunk(number)[max(first - start, 0) : end - start])
        return np.concatenate(parts)

    def release(self) -> None:
        """Free the samples that were kept for the next read."""
        self._chunk.cache_clear()

    def _make_chunk(self, number: int) -> Array:
        # The filter reaches into the next chunk's white noise, so the chunks join without a seam.
        own = self._white(number, self._size)
        following = self._white(number + 1, len(self._taps) - 1)
        return np.asarray(signal.fftconvolve(np.concatenate([own, following]), self._taps, "valid"))

    def _white(self, number: int, count: int) -> Array:
        return np.random.default_rng([*self._seed, number]).standard_normal(count)


@dataclass(frozen=True)
class Drift:
    """From `time` on, the PSD moves linearly to a new one over `duration` seconds.

    The new one is the model or file `psd`, or else the old one, times `factor` below `below` Hz.
    The shortest duration makes a step: anything faster would be a glitch.
    """

    time: float
    duration: float = 1.0
    factor: float = 1.0
    below: float = float("inf")
    psd: str = ""
    detector: str = ""
    """The one detector that changes. By default all do."""

    def __post_init__(self) -> None:
        require_range("a drift's duration", self.duration, 1, 1e9)
        require_range("a drift's factor", self.factor, 1e-6, 1e6)

    def applied_to(self, curve: Curve) -> Curve:
        """Return the PSD after the change."""
        curve = Curve(*load_curve(self.psd)) if self.psd else curve
        gain = np.where(curve.frequencies_hz < self.below, self.factor, 1)
        return Curve(curve.frequencies_hz, curve.values * gain)

    def progress(self, times_s: Array) -> Array:
        """Return the new PSD's share of the power, from 0 to 1."""
        x = np.clip((times_s - self.time) / self.duration, 0, 1)
        # Rounded corners keep the amplitude, the root of this, from clicking.
        corner = min(0.5, 1 / self.duration)
        x = x * ramp(x / corner)
        return np.asarray(1 - (1 - x) * ramp((1 - x) / corner))


@dataclass(frozen=True)
class Line:
    """A sinusoid of strain amplitude `amplitude` that appears at `time`."""

    time: float
    frequency: float
    amplitude: float = 1e-22
    detector: str = ""

    def strain(self, times_s: Array) -> Array:
        """Return the line, which fades in over a second."""
        wave = np.sin(2 * np.pi * self.frequency * times_s)
        return np.asarray(self.amplitude * ramp(times_s - self.time) * wave)


@dataclass(frozen=True)
class Gap:
    """No data for `duration` seconds from `time` on."""

    time: float
    duration: float
    detector: str = ""
