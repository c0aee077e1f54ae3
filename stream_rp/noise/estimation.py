"""A running PSD estimate that glitches and loud signals do not move."""

from collections import deque
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage, signal, stats

from stream_rp.arrays import Array
from stream_rp.clock import RATE_HZ, Span
from stream_rp.noise import highpass
from stream_rp.noise.history import SETTLE, StrainHistory
from stream_rp.noise.psd import FREQUENCIES_HZ, Psd, highest_frequency_hz
from stream_rp.noise.smoothing import KNOT_RATIO, smooth_spectrum

SEGMENT_S = 4
WINDOW_S = 128
FEWEST_SEGMENTS = 5
_SEGMENT = SEGMENT_S * RATE_HZ
_HOP = RATE_HZ
_FREQUENCIES_HZ = fft.rfftfreq(_SEGMENT, 1 / RATE_HZ)
_HANN = signal.get_window("hann", _SEGMENT)
_WINDOW = _HANN * np.sqrt(2 / RATE_HZ / (_HANN @ _HANN))
_UNIT_ASD = 1e-23
"""Periodograms are kept in single precision, in which the square of strain would underflow."""
_SEGMENTS_PER_ESTIMATE = 8
_STALE = 4 * WINDOW_S * RATE_HZ
"""After a gap this long, the noise before it says little about the noise after it."""
_OUTLIER_SIGMA = 3.5
_BINS_PER_INDEPENDENT = 1.94
"""Neighbouring bins of a Hann periodogram are correlated; this many count as one."""
_SEGMENTS_PER_INDEPENDENT = 1.92
"""The same for segments that overlap by three quarters."""
SHORTEST = SETTLE + _SEGMENT + (FEWEST_SEGMENTS - 1) * _HOP
"""The fewest unbroken samples that give a PSD."""


@dataclass(frozen=True)
class PsdEstimate:
    """A smoothed PSD from `segments` segments of the data before sample `end`."""

    psd: Psd
    segments: int
    end: int

    def relative_variance(self) -> Array:
        """Return how much the continuum scatters at `FREQUENCIES_HZ`: one over time x bandwidth."""
        bandwidth_hz = np.maximum(FREQUENCIES_HZ, 1) * np.log(KNOT_RATIO)
        return np.asarray(RATE_HZ / (self.segments * _HOP * bandwidth_hz))


class PsdTracker:
    """Keeps the periodograms of the last `WINDOW_S` seconds of unbroken data."""

    def __init__(self, f_lower_hz: float) -> None:
        self._f_lower_hz = f_lower_hz
        self._periodograms: deque[Array] = deque(maxlen=WINDOW_S * RATE_HZ // _HOP)
        self._rates_hz: deque[int] = deque(maxlen=self._periodograms.maxlen)
        self._next = 0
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
            for start in range(max(self._next, run.start), run.end - _SEGMENT + 1, _HOP):
                if start - self._next > _STALE:
                    self._periodograms.clear()
                    self._rates_hz.clear()
                strain = history.samples.read(Span(start, start + _SEGMENT))
                amplitude = np.abs(fft.rfft(strain * _WINDOW)) / _UNIT_ASD
                self._periodograms.append(np.square(amplitude.clip(1e-15, 1e15), dtype=np.float32))
                self._next = start + _HOP
                self._unreported += 1
                self._rates_hz.append(history.rate_hz)
        due = self._unreported >= _SEGMENTS_PER_ESTIMATE and len(self) >= FEWEST_SEGMENTS
        self._unreported %= _SEGMENTS_PER_ESTIMATE
        return due

    def estimate(self) -> PsdEstimate:
        """Return the smoothed PSD. It needs `FEWEST_SEGMENTS` segments."""
        f_high_hz = highest_frequency_hz(min(self._rates_hz))
        power = self._typical(f_high_hz)
        f = _FREQUENCIES_HZ[self._band(f_high_hz)]
        gain = np.abs(highpass.response(self._f_lower_hz, f))
        mean = power.mean(axis=0, dtype=np.float64) * (_UNIT_ASD / gain) ** 2
        smooth = smooth_spectrum(f, mean, 1 + (len(power) - 1) / _SEGMENTS_PER_INDEPENDENT)
        # Linear interpolation keeps the power of a line.
        psd = Psd(np.interp(FREQUENCIES_HZ, f, smooth, left=np.inf, right=np.inf))
        return PsdEstimate(psd, len(power), self._next - _HOP + _SEGMENT)

    def _band(self, f_high_hz: float) -> Array:
        f = _FREQUENCIES_HZ
        return np.asarray((f >= highpass.corner_hz(self._f_lower_hz)) & (f <= f_high_hz))

    def _typical(self, f_high_hz: float) -> Array:
        """Return the (segments, band) periodograms without the segments that stand out."""
        band = self._band(f_high_hz)
        power = np.array([periodogram[band] for periodogram in self._periodograms])
        octave = np.floor(np.log2(_FREQUENCIES_HZ[band] / self._f_lower_hz))
        by_bin = np.ascontiguousarray(power.T)
        by_bin.sort(axis=1)
        median = by_bin[:, len(power) // 2].copy()
        del by_bin
        excess = np.zeros(len(power))
        for number in range(int(octave[-1]) + 1):
            first, last = np.searchsorted(octave, [number, number + 1])
            cells = power[:, first:last] / median[first:last]
            level = np.log(cells.mean(axis=1) + 1e-30)
            level -= np.median(level)
            gaussian = np.sqrt(_BINS_PER_INDEPENDENT / cells.shape[1])
            scatter = max(gaussian, stats.median_abs_deviation(level, scale="normal"))
            excess = np.maximum(excess, np.abs(level) / scatter)
        # A transient that stands out in one segment also lies in its neighbours.
        excess = ndimage.maximum_filter1d(excess, 3)
        # At least half of the segments stay, however restless the noise is.
        return np.asarray(power[excess <= max(_OUTLIER_SIGMA, np.median(excess))])
