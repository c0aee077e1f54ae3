"""Time as integers: samples at the analysis rate, or nanoseconds, from the GPS epoch."""

from collections.abc import Iterable
from typing import NamedTuple

RATE_HZ = 2048
"""The rate at which strain is whitened and searched."""

NS_PER_S = 1_000_000_000


class Segment(NamedTuple):
    """The samples from `start` up to but not including `end`."""

    start: int
    end: int

    def in_seconds(self) -> list[float]:
        """Return ``[start, end]`` as GPS seconds."""
        return [self.start / RATE_HZ, self.end / RATE_HZ]


def to_samples(seconds: float) -> int:
    """Return the nearest whole number of samples."""
    return round(seconds * RATE_HZ)


def to_ns(samples: int) -> int:
    """Return a sample count as nanoseconds, rounded down."""
    return samples * NS_PER_S // RATE_HZ


def to_sample(time_ns: int) -> int:
    """Return the sample nearest to a time in nanoseconds."""
    return (int(time_ns) * RATE_HZ + NS_PER_S // 2) // NS_PER_S


def covers(segments: Iterable[Segment], sample: int) -> bool:
    """Tell whether one of `segments` holds `sample`."""
    return any(start <= sample < end for start, end in segments)


def append_segment(segments: list[Segment], segment: Segment) -> None:
    """Add `segment` to a sorted list, joining it to the last one if they touch."""
    if segments and segment.start <= segments[-1].end:
        segments[-1] = Segment(segments[-1].start, max(segments[-1].end, segment.end))
    else:
        segments.append(segment)


def clip_segments(segments: Iterable[Segment], window: Segment) -> list[Segment]:
    """Return the parts of `segments` that lie inside `window`."""
    clipped = (Segment(max(start, window.start), min(end, window.end)) for start, end in segments)
    return [segment for segment in clipped if segment.start < segment.end]
