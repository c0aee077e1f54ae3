"""A running PSD estimate that glitches and loud signals do not move."""

from collections import deque

import numpy as np
from scipy import fft, ndimage, signal, stats

from stream_rp.arrays import Array
from stream_rp.clock import RATE_HZ, Span
from stream_rp.noise import highpass
from stream_rp.noise.history import SETTLE, StrainHistory
from stream_rp.noise.psd import FREQUENCIES_HZ, Psd
from stream_rp.noise.smoothing import smooth_spectrum

SEGMENT_S = 4
WINDOW_S = 128
FEWEST_SEGMENTS = 5
_SEGMENT = SEGMENT_S * RATE_HZ
_HOP = RATE_HZ
_FREQUENCIES_HZ = fft.rfftfreq(_SEGMENT, 1 / RATE_HZ)
_WINDOW = signal.get_window("hann", _SEGMENT)
_OUTLIER_SIGMA = 3.5
_BINS_PER_INDEPENDENT = 1.94
"""Neighbouring bins of a Hann periodogram are correlated; this many count as one."""
_SEGMENTS_PER_INDEPENDENT = 1.92
"""The same for segments that overlap by three quarters."""
SHORTEST = SETTLE + _SEGMENT + (FEWEST_SEGMENTS - 1) * _HOP
"""The fewest unbroken samples that give a PSD."""


class PsdTracker:
    """Keeps the periodograms of the last `WINDOW_S` seconds of unbroken data."""

    def __init__(self, f_lower_hz: float) -> None:
        self._f_lower_hz = f_lower_hz
        self._periodograms: deque[Array] = deque(maxlen=WINDOW_S * RATE_HZ // _HOP)
        self._next = 0
        self.segments_seen = 0

    def __len__(self) -> int:
        return len(self._periodograms)

    @property
    def full(self) -> bool:
        """Whether a whole window of data has been seen."""
        return len(self) == self._periodograms.maxlen

    def update(self, history: StrainHistory) -> None:
        """Take in the segments that `history` has completed since the last call."""
        for run in history.settled():
            for start in range(max(self._next, run.start), run.end - _SEGMENT + 1, _HOP):
                spectrum = fft.rfft(history.samples.read(Span(start, start + _SEGMENT)) * _WINDOW)
                self._periodograms.append(np.abs(spectrum) ** 2 * 2 / RATE_HZ / (_WINDOW @ _WINDOW))
                self._next = start + _HOP
                self.segments_seen += 1

    def estimate(self, f_high_hz: float) -> Psd:
        """Return the smoothed PSD up to `f_high_hz`. It needs `FEWEST_SEGMENTS` segments."""
        return self._smoothed(self._typical(f_high_hz), f_high_hz)

    def _band(self, f_high_hz: float) -> Array:
        f = _FREQUENCIES_HZ
        return np.asarray((f >= highpass.corner_hz(self._f_lower_hz)) & (f <= f_high_hz))

    def _typical(self, f_high_hz: float) -> Array:
        """Return the (segments, band) periodograms without the segments that stand out."""
        band = self._band(f_high_hz)
        power = np.array(self._periodograms)[:, band]
        octave = np.floor(np.log2(_FREQUENCIES_HZ[band] / self._f_lower_hz))
        ratio = power / (np.median(power, axis=0) + np.finfo(float).tiny)
        excess = np.zeros(len(power))
        for number in range(int(octave[-1]) + 1):
            cells = ratio[:, octave == number]
            level = np.log(cells.mean(axis=1) + 1e-30)
            level -= np.median(level)
            gaussian = np.sqrt(_BINS_PER_INDEPENDENT / cells.shape[1])
            scatter = max(gaussian, stats.median_abs_deviation(level, scale="normal"))
            excess = np.maximum(excess, np.abs(level) / scatter)
        # A transient that stands out in one segment also lies in its neighbours.
        excess = ndimage.maximum_filter1d(excess, 3)
        # At least half of the segments stay, however restless the noise is.
        return np.asarray(power[excess <= max(_OUTLIER_SIGMA, np.median(excess))])

    def _smoothed(self, power: Array, f_high_hz: float) -> Psd:
        f = _FREQUENCIES_HZ[self._band(f_high_hz)]
        mean = power.mean(axis=0) / np.abs(highpass.response(self._f_lower_hz, f)) ** 2
        smooth = smooth_spectrum(f, mean, _independent(len(power)))
        # Linear interpolation keeps the power of a line.
        return Psd(np.interp(FREQUENCIES_HZ, f, smooth, left=np.inf, right=np.inf))


def _independent(segments: int) -> float:
    return 1 + (segments - 1) / _SEGMENTS_PER_INDEPENDENT
