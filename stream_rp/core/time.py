"""Time as integers from the GPS epoch, in samples at the analysis rate or in nanoseconds.

Lists of segments are sorted and do not overlap. Their algebra is that of igwn-segments.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import igwn_segments

RATE_HZ = 2048
"""The rate at which strain is whitened and searched."""

SERIES_RATE_HZ = 1024
"""The rate of the SNR series that the ranking reads. They are complex, so it holds the band."""
SERIES_STEP = RATE_HZ // SERIES_RATE_HZ
"""The samples of strain to one of such a series."""

NS_PER_S = 1_000_000_000

LONG_AGO = -(2**30) * RATE_HZ
"""A sample before any strain. Zero will not do, since simulated strain can start before GPS 0."""


class Segment(NamedTuple):
    """The samples from `start` up to but not including `end`.

    Unlike igwn-segments' own, it has named ends, and goes into messages and JSON as it is.
    """

    start: int
    end: int

    def in_seconds(self) -> list[float]:
        """Return ``[start, end]`` as GPS seconds."""
        return [self.start / RATE_HZ, self.end / RATE_HZ]


ALWAYS = Segment(LONG_AGO, 2**34 * RATE_HZ)
"""It holds any strain."""


def overlap(one: Segment, other: Segment) -> Segment | None:
    """Return what two segments share, if anything."""
    start, end = max(one.start, other.start), min(one.end, other.end)
    return Segment(start, end) if start < end else None


def to_samples(seconds: float) -> int:
    """Return the nearest whole number of samples."""
    return round(seconds * RATE_HZ)


def to_ns(samples: int) -> int:
    """Return a sample count as nanoseconds, rounded down."""
    return samples * NS_PER_S // RATE_HZ


def to_sample(time_ns: int) -> int:
    """Return the sample nearest to a time in nanoseconds."""
    return (int(time_ns) * RATE_HZ + NS_PER_S // 2) // NS_PER_S


def strides_in(seconds: float, stride: int) -> int:
    """Return how many strides, of so many samples each, it takes to cover a time."""
    return -(-to_samples(seconds) // stride)


def coalesce(segments: Iterable[Segment]) -> list[Segment]:
    """Return the union of segments in any order."""
    return _from_igwn(_to_igwn(segments))


def clip_segments(segments: Iterable[Segment], window: Segment) -> list[Segment]:
    """Return the parts of `segments` that lie inside `window`."""
    return _from_igwn(_to_igwn(segments) & _to_igwn([window]))


def subtract(segments: Iterable[Segment], others: Iterable[Segment]) -> list[Segment]:
    """Return the parts of `segments` that lie outside all `others`."""
    return _from_igwn(_to_igwn(segments) - _to_igwn(others))


def covers(segments: Iterable[Segment], sample: int) -> bool:
    """Tell whether one of `segments` holds `sample`."""
    return sample in _to_igwn(segments)


def total_length(segments: Iterable[Segment]) -> int:
    """Return the number of samples in `segments`."""
    return int(abs(_to_igwn(segments)))


def append_segment(segments: list[Segment], segment: Segment) -> None:
    """Add a stream's next segment in place. Unlike `coalesce`, it does not go through the list."""
    if segments and segment.start <= segments[-1].end:
        last = segments[-1]
        segments[-1] = Segment(last.start, max(last.end, segment.end))
    else:
        segments.append(segment)


def _to_igwn(segments: Iterable[Segment]) -> Any:
    # A segment that ends before it starts is empty here, whereas igwn-segments would turn it round.
    filled = (igwn_segments.segment(start, end) for start, end in segments if start < end)
    return igwn_segments.segmentlist(filled).coalesce()


def _from_igwn(segments: Any) -> list[Segment]:
    return [Segment(start, end) for start, end in segments]
