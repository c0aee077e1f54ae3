"""The recent past of one detector's strain: high-passed, and with its gaps marked."""

import numpy as np
from scipy import signal

from stream_rp.core.arrays import Array, SampleRing, ramp
from stream_rp.core.time import LONG_AGO, RATE_HZ, Segment, append_segment, subtract
from stream_rp.noise import highpass, resampling
from stream_rp.noise.blocks import true_segments

FADE_IN = RATE_HZ // 2
"""The samples over which data fade in after a gap, since a step would make the filters ring."""
SETTLE = RATE_HZ
"""The samples after a gap in which the filters still ring, and that are not searched."""


class StrainHistory:
    """Keeps `length` samples of strain from before whitening, so that it can be whitened anew."""

    def __init__(self, f_lower_hz: float, length: int) -> None:
        self._sections = highpass.sections(f_lower_hz)
        self._state = np.zeros((len(self._sections), 2))
        self.samples = SampleRing(length, np.float64)
        self.rate_hz = RATE_HZ
        """The rate at which the latest data were recorded."""
        self.runs: list[Segment] = []
        """The unbroken stretches of data. Filters start afresh in each."""

    def append(self, start: int, strain: Array, rate_hz: int = RATE_HZ) -> None:
        """Take resampled strain, with NaN in its gaps, that was recorded at `rate_hz`."""
        filtered = np.zeros(len(strain))
        for run in true_segments(np.isfinite(strain), start):
            self.rate_hz = rate_hz
            part = slice(run.start - start, run.end - start)
            filtered[part] = self._high_pass(strain[part], run)
        self.samples.append(start, filtered)
        self.runs = [run for run in self.runs if run.end > self.samples.start]

    def retract(self, since: int) -> None:
        """Make a gap of all that has come from a sample on."""
        self.runs = subtract(self.runs, [Segment(since, self.samples.end)])

    def forget(self, before: int) -> None:
        """Make a gap of all that came before a sample."""
        self.runs = subtract(self.runs, [Segment(LONG_AGO, before)])

    def present(self) -> list[Segment]:
        """Return the runs with the edges that resampling took from them."""
        return [
            Segment(start - resampling.DELAY, end + resampling.DELAY) for start, end in self.runs
        ]

    def settled(self) -> list[Segment]:
        """Return the runs without their first `SETTLE` samples."""
        return [Segment(start + SETTLE, end) for start, end in self.runs if end - start > SETTLE]

    def _high_pass(self, strain: Array, segment: Segment) -> Array:
        append_segment(self.runs, segment)
        age = segment.start - self.runs[-1].start
        if age == 0:
            self._state[:] = 0
        if age < FADE_IN:
            # Twice the ramp is smoother than once, and seismic noise is 10^5 times the floor.
            strain = strain * ramp(ramp((age + np.arange(len(strain))) / FADE_IN))
        filtered, self._state = signal.sosfilt(self._sections, strain, zi=self._state)
        return np.asarray(filtered)
