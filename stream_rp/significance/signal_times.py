"""The times around signals, which count neither as noise nor as time in which noise was sought."""

from bisect import bisect_right, insort
from collections.abc import Iterable, Sequence

import numpy as np

from stream_rp.core.arrays import Array
from stream_rp.core.time import RATE_HZ, Segment, coalesce, to_sample

Cut = float | None
"""The cut of an early warning, or None for the whole templates. Each has its own background."""
_REACH = RATE_HZ
"""The samples on each side of a signal. They cover the time over which candidates are clustered."""


class SignalTimes:
    """Those of known injections, and of the signals that are found."""

    def __init__(self, times_ns: Iterable[int] = ()) -> None:
        self._samples = sorted(map(to_sample, times_ns))

    def __bool__(self) -> bool:
        return bool(self._samples)

    def add(self, time_ns: int) -> None:
        """Take one more signal."""
        insort(self._samples, to_sample(time_ns))

    def copy(self) -> "SignalTimes":
        """Return one that can grow apart from this."""
        other = SignalTimes()
        other._samples = self._samples.copy()
        return other

    def near(self, within: Segment) -> list[Segment]:
        """Return the segments around signals that reach into some samples."""
        first = bisect_right(self._samples, within.start - _REACH)
        near = self._samples[first : bisect_right(self._samples, within.end + _REACH - 1)]
        return coalesce(Segment(own - _REACH, own + _REACH) for own in near) if near else []

    def touches(self, samples: Array) -> Array:
        """Tell which columns of some (detectors, n) times are near a signal in any detector."""
        if not (self._samples and samples.size):
            return np.zeros(samples.shape[1], bool)
        segments = self.near(Segment(int(samples.min()), int(samples.max()) + 1))
        return np.asarray(inside(segments, samples).any(axis=0))

    def covered(self, starts: Array, ends: Array) -> Array:
        """Return how many samples of each of some segments are near a signal."""
        near = self.near(Segment(int(starts.min()), int(ends.max()))) if starts.size else []
        if not near:
            return np.zeros(len(starts), int)
        edges = np.ravel(near)
        before = np.cumsum(np.diff(edges, prepend=0) * (np.arange(len(edges)) % 2))
        between = np.interp(ends, edges, before) - np.interp(starts, edges, before)
        return np.asarray(np.rint(between), int)


def inside(segments: Sequence[Segment], samples: Array) -> Array:
    """Tell which samples lie in some segments."""
    return np.asarray(np.searchsorted(np.ravel(segments), samples, side="right") % 2 == 1)
