"""Time as integers: samples at the analysis rate, or nanoseconds, from the GPS epoch."""

from collections.abc import Iterable
from typing import NamedTuple

RATE_HZ = 2048
"""The rate at which strain is whitened and searched."""

NS_PER_S = 1_000_000_000


class Span(NamedTuple):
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


def covers(spans: Iterable[Span], sample: int) -> bool:
    """Tell whether one of `spans` holds `sample`."""
    return any(start <= sample < end for start, end in spans)


def append_span(spans: list[Span], span: Span) -> None:
    """Add `span` to a sorted list, joining it to the last one if they touch."""
    if spans and span.start <= spans[-1].end:
        spans[-1] = Span(spans[-1].start, max(spans[-1].end, span.end))
    else:
        spans.append(span)


def clip_spans(spans: Iterable[Span], window: Span) -> list[Span]:
    """Return the parts of `spans` that lie inside `window`."""
    clipped = (Span(max(start, window.start), min(end, window.end)) for start, end in spans)
    return [span for span in clipped if span.start < span.end]
