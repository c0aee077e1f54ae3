"""The blocks of strain that pass between stages."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from stream_rp.core.arrays import Array
from stream_rp.core.time import RATE_HZ, Segment, clip_segments

INPUT_RATES_HZ = (1024, 2048, 4096, 8192, 16384)
BAND_EDGES_HZ = (64, 128, 256)
"""Between the bands for which a block tells its noise. The first and the last are open-ended."""
BANDS = len(BAND_EDGES_HZ) + 1
RETRACTION = 5 * RATE_HZ // 16
"""For how long strain can still be declared unfit. Its merger times have not been searched yet."""


class Unfit(NamedTuple):
    """Samples that are not fit to search, with one of `quality.REASONS`."""

    start: int
    end: int
    reason: str

    @property
    def segment(self) -> Segment:
        """The samples alone."""
        return Segment(self.start, self.end)


def append_unfit(parts: list[Unfit], part: Unfit) -> None:
    """Add a stream's next part in place, joining it to the last if they touch and agree."""
    if parts and part.end <= parts[-1].end:
        return
    if parts and part.start <= parts[-1].end and part.reason == parts[-1].reason:
        parts[-1] = parts[-1]._replace(end=part.end)
    else:
        parts.append(part._replace(start=max(part.start, parts[-1].end) if parts else part.start))


def unfit_near(parts: Iterable[Unfit], segment: Segment) -> tuple[Unfit, ...]:
    """Return the parts in `segment` and the `RETRACTION` before it."""
    start = segment.start - RETRACTION
    return tuple(
        Unfit(max(part.start, start), min(part.end, segment.end), part.reason)
        for part in parts
        if part.start < segment.end and part.end > start
    )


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
    flagged: tuple[Segment, ...] = ()
    """The samples of the analysis rate that a data-quality channel holds suspect."""
    injected: tuple[Segment, ...] = ()
    """Those in which the detector's state vector tells of a hardware injection."""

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
    unfit: tuple[Unfit, ...] = ()
    """The reasons for gaps, other than missing strain. They may take back the last block's end."""
    noise: tuple[float, ...] = (1.0,) * BANDS
    """The variance in each band. Where it changes, the strain before is of no more use."""
    noiseless: bool = False
    """Whether the strain is a test signal, whose SNR is to be taken from the PSD alone."""
    silenced: Array | None = None
    """What the gates have taken out of `data`, if anything."""
    flagged: tuple[Segment, ...] = ()

    def part(self, segment: Segment) -> "WhitenedBlock":
        """Return the piece of this block that lies in `segment`."""
        samples = slice(segment.start - self.start, segment.end - self.start)
        return replace(
            self,
            start=segment.start,
            data=self.data[samples],
            present=tuple(clip_segments(self.present, segment)),
            searched=tuple(clip_segments(self.searched, segment)),
            gates=tuple(clip_segments(self.gates, segment)),
            flagged=tuple(clip_segments(self.flagged, segment)),
            unfit=unfit_near(self.unfit, segment),
            silenced=None if self.silenced is None else self.silenced[samples],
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
    if len(mask) and mask.all():
        return [Segment(start, start + len(mask))]
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)) + start
    return [Segment(*pair) for pair in edges.reshape(-1, 2).tolist()]
