"""Tracking of each group's SNR variance, which is 1 only while the PSD is right."""

import numpy as np

from stream_rp.core.arrays import Array
from stream_rp.core.time import to_samples
from stream_rp.noise.whitening import QUIETEST_VARIANCE

MEMORY_S = 256
_WINDOWS_S = (MEMORY_S, 32, 8)
"""The averaging times, from the steadiest to the quickest. They are choices."""
_RENEWALS = 8
"""Each average is renewed so many times within its length, and at most at each interval."""
_FEWEST_INTERVALS = 3
"""The fewest measurements whose median can outvote one glitch."""
_SIGNIFICANCE = 4.0
"""The standard errors that make a departure clear. Gaussian scatter does so once in 16,000."""
_LOUD_SIGMA = 3.5
"""An interval this many standard errors from the median is left out. Of noise, one in 2,000 is."""
_LEAST_ERROR = 0.01
"""Signals too weak to be left out raise even a long average by about this much."""


class VarianceTracker:
    """Averages the measured variance over several windows, and believes only clear departures.

    An average over a few seconds scatters by a few per cent, and dividing by it would add that
    scatter to every SNR. A shorter window therefore overrules a longer one only when they differ
    by several standard errors.

    The measurements are kept in intervals of about a second. The power in one of length T, for
    templates of bandwidth B, has the relative standard error 1 / sqrt(B T).
    """

    def __init__(self, bandwidths_hz: Array, stride_s: float) -> None:
        interval_s = max(1.0, stride_s)
        self._interval = to_samples(interval_s)
        self._windows = [
            max(_FEWEST_INTERVALS, round(window / interval_s)) for window in _WINDOWS_S
        ]
        self._error = 1 / np.sqrt(bandwidths_hz * interval_s)
        self._loud_factor = np.exp(_LOUD_SIGMA * self._error)[:, None]
        self._pending: list[Array] = []
        self._intervals = np.full((len(bandwidths_hz), self._windows[0]), np.nan)
        self._counts = np.zeros(len(bandwidths_hz), int)
        """A ring of each group's measurements, and how many it has had."""
        self._averages: dict[int, tuple[Array, Array]] = {}
        """By the window: ln of each group's mean, and by how much that must depart to count."""
        self.variance = np.ones(len(bandwidths_hz))

    def update(self, measured: Array, end: int) -> None:
        """Take one stride's variance for each group, NaN where it could not be measured.

        `end` is the raw sample at which the stride ends. Intervals end at its multiples, so they
        are the same wherever the search began.
        """
        self._pending.append(measured)
        if end % self._interval:
            return
        interval = sum(self._pending[1:], self._pending[0]) / len(self._pending)
        self._pending.clear()
        # A group that was not measured keeps its past, so that a gap does not reset it.
        fresh = np.flatnonzero(np.isfinite(interval))
        places = self._counts[fresh] % self._windows[0]
        self._intervals[fresh, places] = np.maximum(interval[fresh], 1e-30)
        self._counts[fresh] += 1

        log_variance = np.zeros(len(interval))
        for window in self._windows:
            is_due = end // self._interval % max(window // _RENEWALS, 1) == 0
            if is_due or window not in self._averages:
                self._averages[window] = self._average(window)
            log_mean, clear = self._averages[window]
            np.copyto(log_variance, log_mean, where=np.abs(log_mean - log_variance) > clear)
        self.variance = np.exp(log_variance)

    def _average(self, window: int) -> tuple[Array, Array]:
        """Average the latest intervals that lie near their median, and so hold only noise."""
        each = np.arange(len(self._counts))
        latest = (self._counts[:, None] - np.arange(1, window + 1)) % self._windows[0]
        intervals = self._intervals[each[:, None], latest]
        intervals.sort(axis=1)  # NaNs are sorted to the end.
        known = np.minimum(self._counts, window)
        median = intervals[each, np.maximum(known - 1, 0) // 2, None]
        quiet = (intervals >= median / self._loud_factor) & (
            intervals <= median * self._loud_factor
        )
        count = quiet.sum(axis=1)
        mean = intervals.sum(axis=1, where=quiet) / np.maximum(count, 1)
        # If most intervals are left out, they do not look like steady noise.
        measurable = (count >= np.maximum(known / 2, _FEWEST_INTERVALS)) & (
            mean > QUIETEST_VARIANCE
        )
        error = np.maximum(self._error / np.sqrt(np.maximum(count, 1)), _LEAST_ERROR)
        clear = np.where(measurable, _SIGNIFICANCE * error, np.inf)
        return np.log(np.maximum(mean, QUIETEST_VARIANCE)), clear
