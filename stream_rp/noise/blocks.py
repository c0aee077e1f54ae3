"""The blocks of strain that pass between stages."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from stream_rp.arrays import Array
from stream_rp.clock import RATE_HZ, Span, clip_spans

INPUT_RATES_HZ = (1024, 2048, 4096, 8192, 16384)


@dataclass(frozen=True)
class StrainBlock:
    """Raw strain, NaN where there is none.

    Sample ``i`` was taken at ``start / RATE_HZ + i / rate_hz + offset_ns / 1e9`` GPS seconds, where
    the offset is at most half a sample.
    """

    start: int
    rate_hz: int
    data: Array
    offset_ns: int = 0

    @classmethod
    def gap(cls, span: Span) -> "StrainBlock":
        """Return a block that says that `span` has no data."""
        return cls(span.start, RATE_HZ, np.full(span.end - span.start, np.nan))

    @property
    def span(self) -> Span:
        """The samples of the analysis rate that the block covers."""
        return Span(self.start, self.start + len(self.data) * RATE_HZ // self.rate_hz)


@dataclass(frozen=True)
class WhitenedBlock:
    """Whitened strain at the analysis rate, zero in gaps and gates."""

    start: int
    data: Array
    present: tuple[Span, ...]
    """The parts of the block for which there was strain. The rest is a gap."""
    searched: tuple[Span, ...]
    """The parts of those in which the filters have settled."""
    gates: tuple[Span, ...]
    epoch: int
    """Which whitening filter made the block. Only factors of the same epoch fit it."""

    def part(self, span: Span) -> "WhitenedBlock":
        """Return the piece of this block that lies in `span`."""
        data = self.data[span.start - self.start : span.end - self.start]
        present, searched, gates = (
            tuple(clip_spans(spans, span)) for spans in (self.present, self.searched, self.gates)
        )
        return WhitenedBlock(span.start, data, present, searched, gates, self.epoch)

    def strides(self, stride: int) -> Iterator["WhitenedBlock"]:
        """Cut the block into strides, counted back from its end."""
        start, end = self.span
        for first in range(start + (end - start) % stride, end, stride):
            yield self.part(Span(first, first + stride))

    @property
    def span(self) -> Span:
        """The samples that the block covers."""
        return Span(self.start, self.start + len(self.data))


def true_spans(mask: Array, start: int = 0) -> list[Span]:
    """Return the runs of True in `mask`, whose first element is sample `start`."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)) + start
    return [Span(*pair) for pair in edges.reshape(-1, 2).tolist()]
