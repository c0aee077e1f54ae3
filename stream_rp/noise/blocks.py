"""The blocks of strain that pass between stages."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from stream_rp.core.arrays import Array
from stream_rp.core.time import RATE_HZ, Segment, clip_segments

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
    def gap(cls, segment: Segment) -> "StrainBlock":
        """Return a block that says that `segment` has no data."""
        return cls(segment.start, RATE_HZ, np.full(segment.end - segment.start, np.nan))

    @property
    def segment(self) -> Segment:
        """The samples of the analysis rate that the block covers."""
        return Segment(self.start, self.start + len(self.data) * RATE_HZ // self.rate_hz)

    @property
    def has_strain(self) -> bool:
        """Whether any sample is there, and not zero."""
        return bool(np.any(np.abs(self.data) > 0))


@dataclass(frozen=True)
class WhitenedBlock:
    """Whitened strain at the analysis rate, zero in gaps and gates."""

    start: int
    data: Array
    present: tuple[Segment, ...]
    """The parts of the block for which there was strain. The rest is a gap."""
    searched: tuple[Segment, ...]
    """The parts of those in which the filters have settled."""
    gates: tuple[Segment, ...]
    epoch: int
    """Which whitening filter made the block. Only factors of the same epoch fit it."""

    def part(self, segment: Segment) -> "WhitenedBlock":
        """Return the piece of this block that lies in `segment`."""
        return WhitenedBlock(
            start=segment.start,
            data=self.data[segment.start - self.start : segment.end - self.start],
            present=tuple(clip_segments(self.present, segment)),
            searched=tuple(clip_segments(self.searched, segment)),
            gates=tuple(clip_segments(self.gates, segment)),
            epoch=self.epoch,
        )

    def strides(self, stride: int) -> Iterator["WhitenedBlock"]:
        """Cut the block into strides, counted back from its end."""
        start, end = self.segment
        for first in range(start + (end - start) % stride, end, stride):
            yield self.part(Segment(first, first + stride))

    @property
    def segment(self) -> Segment:
        """The samples that the block covers."""
        return Segment(self.start, self.start + len(self.data))


def true_segments(mask: Array, start: int = 0) -> list[Segment]:
    """Return the runs of True in `mask`, whose first element is sample `start`."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)) + start
    return [Segment(*pair) for pair in edges.reshape(-1, 2).tolist()]
