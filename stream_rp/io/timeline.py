"""One detector's stored strain as a single stream, however it is cut into files."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import accumulate
from pathlib import Path

import numpy as np

from stream_rp.core.arrays import Array
from stream_rp.core.time import NS_PER_S, RATE_HZ, Segment, append_segment
from stream_rp.io.reading import reading
from stream_rp.noise.blocks import StrainBlock

_RATE_ERROR = 2e-4


def _exact_rate_hz(rate_hz: float) -> float:
    """Return the power of two that a rate stands for, if its period was rounded or derived."""
    nearest = 2.0 ** round(math.log2(rate_hz)) if 0 < rate_hz < 1e9 else math.nan
    return nearest if abs(rate_hz / nearest - 1) < _RATE_ERROR else rate_hz


@dataclass(frozen=True)
class StoredSeries:
    """One unbroken series. `read(first, last)` returns those of its samples."""

    path: Path
    channel: str
    start_gps: float
    rate_hz: float
    length: int
    is_float: bool
    read: Callable[[int, int], Array]
    masks: tuple[str, ...] = ()
    """What has been applied to the samples, in words."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "rate_hz", _exact_rate_hz(self.rate_hz))

    @classmethod
    def in_memory(
        cls, source: str, channel: str, start_gps: float, rate_hz: float, samples: Array
    ) -> "StoredSeries":
        """Describe samples that are at hand. `source` stands for the file in messages."""
        is_float = samples.dtype.kind == "f"
        timing = start_gps, rate_hz, len(samples)
        return cls(Path(source), channel, *timing, is_float, lambda a, b: samples[a:b])


_SAME_GRID_NS = 500
"""A GPS time stored as a double is uncertain by half of this."""
_READ_S = 16


@dataclass(frozen=True)
class _Piece:
    series: StoredSeries
    rate_hz: int
    first: int
    """The first sample, counted at `rate_hz` from the GPS epoch."""
    offset_ns: int

    @property
    def segment(self) -> Segment:
        last = self.first + self.series.length
        return Segment(self.first * RATE_HZ // self.rate_hz, -(-last * RATE_HZ // self.rate_hz))


class Timeline:
    """Serves raw blocks from series in any order. In an overlap, the earliest with data wins."""

    def __init__(self, stored: list[StoredSeries]) -> None:
        self._pieces: list[_Piece] = []
        for series in sorted(stored, key=lambda s: (s.start_gps, -s.rate_hz, str(s.path))):
            self._pieces.append(self._place(series))
        self._starts = [piece.segment.start for piece in self._pieces]
        self._reach = list(accumulate((piece.segment.end for piece in self._pieces), max))
        self._chunks: dict[tuple[int, int], Array] = {}
        self.segments: list[Segment] = []
        """The times that the files cover."""
        for piece in self._pieces:
            append_segment(self.segments, piece.segment)

    @property
    def lowest_rate_hz(self) -> int:
        """The rate of the most slowly sampled file."""
        return min(piece.rate_hz for piece in self._pieces)

    @property
    def name(self) -> str:
        """The first file, for messages."""
        return str(self._pieces[0].series.path)

    @property
    def source(self) -> str:
        """The first file's name and channel."""
        return f"{self._pieces[0].series.path.name}, {self._pieces[0].series.channel}"

    def stamps(self) -> list[object]:
        """Return each series' file, channel and masks, and the file's size and time of change."""
        stats = ((piece.series, piece.series.path.stat()) for piece in self._pieces)
        return [(s.path, s.channel, s.masks, stat.st_size, stat.st_mtime_ns) for s, stat in stats]

    def block(self, segment: Segment, within: Segment) -> StrainBlock:
        """Return the strain in `segment`, with NaN where there is none or outside `within`."""
        numbers = range(
            bisect_right(self._reach, segment.start), bisect_left(self._starts, segment.end)
        )
        pieces = {
            n: self._pieces[n] for n in numbers if self._pieces[n].segment.end > segment.start
        }
        if not pieces:
            return StrainBlock.gap(segment)
        # A block has one sampling grid: that of the series that covers most of it.
        lead = max(
            pieces.values(),
            key=lambda p: min(p.segment.end, segment.end) - max(p.segment.start, segment.start),
        )
        rate = lead.rate_hz
        start, end = (sample * rate // RATE_HZ for sample in segment)
        low, high = (sample * rate // RATE_HZ for sample in within)
        data = np.full(end - start, np.nan)
        for number, piece in pieces.items():
            first = max(start, low, piece.first)
            last = min(end, high, piece.first + piece.series.length)
            if (piece.rate_hz, piece.offset_ns) == (rate, lead.offset_ns) and first < last:
                samples = self._samples(number, first - piece.first, last - piece.first)
                part = data[first - start : last - start]
                np.copyto(part, np.concatenate(list(samples)), where=np.isnan(part))
        return StrainBlock(segment.start, rate, data, lead.offset_ns)

    def _place(self, series: StoredSeries) -> _Piece:
        rate = round(series.rate_hz)
        second, fraction = divmod(series.start_gps, 1)
        # Staying on the grid of the series before keeps rounding from opening a gap.
        before = self._pieces[-1].offset_ns if self._pieces else 0
        for known_ns in (before, 0):
            sample = round((fraction - known_ns / NS_PER_S) * rate)
            offset_ns = round((fraction - sample / rate) * NS_PER_S)
            if (
                abs(offset_ns - known_ns) <= _SAME_GRID_NS
                and abs(known_ns) * rate <= NS_PER_S / 2 + rate
            ):
                offset_ns = known_ns
                break
        return _Piece(series, rate, int(second) * rate + sample, offset_ns)

    def _samples(self, number: int, first: int, last: int) -> Iterator[Array]:
        """Yield a series' samples from chunks of some seconds, of which the latest are kept."""
        series, size = self._pieces[number].series, _READ_S * self._pieces[number].rate_hz
        for chunk in range(first // size, (last - 1) // size + 1):
            start = chunk * size
            if (number, chunk) not in self._chunks:
                self._chunks = dict(list(self._chunks.items())[-3:])
                with reading(series.path):
                    self._chunks[number, chunk] = series.read(
                        start, min(start + size, series.length)
                    )
            yield self._chunks[number, chunk][max(first - start, 0) : last - start]
