"""Gates that silence loud glitches in the whitened strain."""

from collections import deque

import numpy as np

from stream_rp.arrays import Array
from stream_rp.clock import RATE_HZ, Span, append_span
from stream_rp.windows import ramp

_PAD = RATE_HZ // 16
TAPER = RATE_HZ // 16
LOOK_AHEAD = _PAD + TAPER
"""How far before the first loud sample a gate begins to close."""
AFTERMATH = RATE_HZ // 8
"""How much data after a glitch is gated with it, and used to fit it."""
_RELEASE_SIGMA = 6.0
_LEVEL_CELL = RATE_HZ // 16
_LEVEL_CELLS = 16 * 16
_SIGMA_PER_MEDIAN = 1.4826


class Gate:
    """Finds the spans to silence. One opens at a loud sample and holds while the data ring."""

    def __init__(self, threshold_sigma: float) -> None:
        self._threshold_sigma = threshold_sigma
        self._levels: deque[float] = deque(maxlen=_LEVEL_CELLS)
        self._level = 1.0
        self._glitch: Span | None = None
        self.spans: list[Span] = []

    def measure_level(self, whitened: Array, expected: float) -> None:
        """Follow the noise level, since noise that is louder than its PSD says is no glitch."""
        cells = np.median(np.abs(whitened).reshape(-1, _LEVEL_CELL), axis=1) * _SIGMA_PER_MEDIAN
        self._levels.extend(cells[cells > 0].tolist())
        self._level = max(expected, float(np.median(self._levels)) if self._levels else 0.0)

    def inspect(self, start: int, whitened: Array) -> Span | None:
        """Look at new whitened samples, up to `AFTERMATH` past the end of the next glitch.

        Returns that glitch, if there is one. The samples after that point are yet to be inspected.
        """
        size = np.abs(whitened) / self._level
        for index in np.flatnonzero(size > _RELEASE_SIGMA).tolist():
            sample, glitch = start + index, self._glitch
            if glitch and sample >= glitch.end + AFTERMATH:
                break
            if size[index] > self._threshold_sigma:
                self._glitch = Span(glitch.start if glitch else sample - _PAD, sample + _PAD)
                append_span(self.spans, Span(sample - _PAD, sample + _PAD + AFTERMATH))
            elif self.spans and sample < self.spans[-1].end:
                append_span(self.spans, Span(sample - _PAD, sample + _PAD))
        glitch = self._glitch
        if glitch is None or glitch.end + AFTERMATH > start + len(whitened):
            return None
        self._glitch = None
        return glitch

    def apply(self, start: int, whitened: Array) -> None:
        """Silence the gated parts of `whitened` in place."""
        for span in self.spans:
            first = max(span.start - TAPER, start)
            last = min(span.end + TAPER, start + len(whitened))
            if first < last:
                samples = np.arange(first, last)
                outside = np.maximum(span.start - samples, samples - span.end)
                whitened[first - start : last - start] *= ramp(outside / TAPER)

    def forget(self, before: int) -> None:
        """Drop the gates that ended before a sample."""
        self.spans = [span for span in self.spans if span.end + TAPER > before]

    def forget_level(self) -> None:
        """Start measuring the noise level anew, as a new whitening filter requires."""
        self._levels.clear()
