"""A running PSD estimate that glitches and loud signals do not move."""

from collections import deque
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import fft, signal

from stream_rp.core.arrays import Array
from stream_rp.core.time import LONG_AGO, RATE_HZ, Segment
from stream_rp.noise import highpass
from stream_rp.noise.history import SETTLE, StrainHistory
from stream_rp.noise.periodograms import (
    live_band,
    notch_factors,
    smooth_spectrum,
    without_transients,
)
from stream_rp.noise.psd import FREQUENCIES_HZ, Psd, highest_frequency_hz

SEGMENT_S = 4
WINDOW_S = 128
FEWEST_SEGMENTS = 5
_SEGMENT = SEGMENT_S * RATE_HZ
_HOP = RATE_HZ
_FREQUENCIES_HZ = fft.rfftfreq(_SEGMENT, 1 / RATE_HZ)
_HANN = signal.get_window("hann", _SEGMENT)
_UNIT_ASD = 1e-23
"""Periodograms are kept in single precision, in which the square of strain would underflow."""
_WINDOW = _HANN * np.sqrt(2 / RATE_HZ / (_HANN @ _HANN)) / _UNIT_ASD
_SEGMENTS_PER_ESTIMATE = 16
_RUN = 16
"""How many consecutive segments go to one half of the data, before the other has its turn."""
_STALE = 4 * WINDOW_S * RATE_HZ
"""After a gap this long, the noise before it says little about the noise after it."""
_SEGMENTS_PER_INDEPENDENT = 1.92
"""Segments that overlap by three quarters are correlated; this many count as one."""
SHORTEST = SETTLE + _SEGMENT + (FEWEST_SEGMENTS - 1) * _HOP
"""The fewest unbroken samples that give a PSD."""


@dataclass(frozen=True)
class PsdEstimate:
    """A smoothed PSD from `segments` segments of the data before sample `end`.

    The other arrays let filters be compared on data that they were not fitted to. All are at
    `FREQUENCIES_HZ`, and zero outside the band.
    """

    psd: Psd
    segments: int
    end: int
    measured: Array
    """The mean periodogram, which is noisy but unbiased."""
    trial_weight: Array
    """The weight 1 / S of a filter that is fitted to half of the segments."""
    trial_noise: Array
    """That weight squared, times the mean periodogram of the other half."""
    is_first: bool = False
    """Whether no estimate of this noise has come before, so that a filter is yet to be checked."""


class PsdTracker:
    """Keeps the periodograms of the last `WINDOW_S` seconds of unbroken data."""

    def __init__(self, f_lower_hz: float) -> None:
        self._f_lower_hz = f_lower_hz
        self._periodograms: deque[Array] = deque(maxlen=WINDOW_S * RATE_HZ // _HOP)
        self._rates_hz: deque[int] = deque(maxlen=self._periodograms.maxlen)
        self._next = LONG_AGO
        self._unreported = 0

    def __len__(self) -> int:
        return len(self._periodograms)

    @property
    def full(self) -> bool:
        """Whether a whole window of data has been seen."""
        return len(self) == self._periodograms.maxlen

    def update(self, history: StrainHistory) -> bool:
        """Take in the segments that `history` has completed. Tell if a new estimate is due."""
        for run in history.settled():
            first = max(self._next, run.start, history.samples.start)
            for start in range(first, run.end - _SEGMENT + 1, _HOP):
                if start - self._next > _STALE:
                    self._periodograms.clear()
                    self._rates_hz.clear()
                strain = history.samples.read(Segment(start, start + _SEGMENT))
                amplitude = np.abs(fft.rfft(strain * _WINDOW))
                self._periodograms.append(np.square(amplitude.clip(1e-15, 1e15), dtype=np.float32))
                self._next = start + _HOP
                self._unreported += 1
                self._rates_hz.append(history.rate_hz)
        due = self._unreported >= _SEGMENTS_PER_ESTIMATE and len(self) >= FEWEST_SEGMENTS
        self._unreported %= _SEGMENTS_PER_ESTIMATE
        return due

    def estimate(self) -> PsdEstimate:
        """Return the smoothed PSD. It needs `FEWEST_SEGMENTS` segments."""
        band, scale = _band(self._f_lower_hz, min(self._rates_hz))
        f = _FREQUENCIES_HZ[band]
        power = np.array([periodogram[band] for periodogram in self._periodograms])
        power = without_transients(power, f, self._f_lower_hz)
        # Runs of segments take turns, so that the halves cover the same time but share few samples.
        runs = 2 * max(1, len(power) // (2 * _RUN))
        turn = np.arange(len(power)) * runs // len(power) % 2
        counts = np.bincount(turn)
        shares = ((turn == np.c_[0:2]) / counts[:, None]).astype(np.float32)
        halves = shares @ power * scale
        mean = counts @ halves / len(power)
        filling = notch_factors(f, mean)
        mean, halves = mean * filling, halves * filling
        live = live_band(f, mean)

        def on_grid(values: Array, outside: float) -> Array:
            # Linear interpolation keeps the power of a line.
            return np.asarray(np.interp(FREQUENCIES_HZ, f[live], values, outside, outside))

        def smoothed(values: Array, segments: float) -> Array:
            averages = 1 + (segments - 1) / _SEGMENTS_PER_INDEPENDENT
            return on_grid(smooth_spectrum(f[live], values[live], averages), np.inf)

        weights = np.array([1 / smoothed(half, len(power) / 2) for half in halves])
        others = np.array([on_grid(half[live], 0) for half in reversed(halves)])
        return PsdEstimate(
            psd=Psd(smoothed(mean, len(power))),
            segments=len(power),
            end=self._next - _HOP + _SEGMENT,
            measured=on_grid(mean[live], 0),
            trial_weight=weights.mean(axis=0),
            trial_noise=np.mean(weights * (weights * others), axis=0),
        )


@cache
def _band(f_lower_hz: float, rate_hz: int) -> tuple[slice, Array]:
    """Return the bins that are estimated, and the factors that make a PSD of their periodograms."""
    first = np.searchsorted(_FREQUENCIES_HZ, highpass.corner_hz(f_lower_hz))
    end = np.searchsorted(_FREQUENCIES_HZ, highest_frequency_hz(rate_hz), "right")
    gain = np.abs(highpass.response(f_lower_hz, _FREQUENCIES_HZ[first:end]))
    return slice(first, end), (_UNIT_ASD / gain) ** 2
