"""One detector's stored strain as a single stream, however it is cut into files."""

import copy
import hashlib
import logging
import math
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import accumulate, chain
from pathlib import Path
from typing import Protocol

import numpy as np

from stream_rp.core.arrays import Array
from stream_rp.core.gps import EARLIEST_GPS, LATEST_GPS, signed_gps
from stream_rp.core.time import NS_PER_S, RATE_HZ, Segment, clip_segments, coalesce, subtract
from stream_rp.errors import InputError
from stream_rp.io.reading import reading
from stream_rp.noise.blocks import INPUT_RATES_HZ, StrainBlock

_log = logging.getLogger(__name__)

_RATE_ERROR = 2e-4
"""The relative error of a rate that is put down to rounding. 1/16384 s to four digits has 8e-5."""
_SAME_GRID_NS = 500
"""Starts that differ by less share a sampling grid. Today's GPS times are doubles 238 ns apart."""
_SAME_STRAIN = 1e-5
"""The relative difference up to which two files hold the same strain. Single precision has 6e-8."""
_CHUNK_S = 16
"""How much is read at once: the longest stride."""
_CHUNKS_KEPT = 4
"""Enough for a block that crosses the edge of a chunk in each of two files."""
_MOST_NAMED = 8
"""A choice: the files that a report lists by name."""


class NoStrainError(InputError):
    """The file is whole, but lacks a channel that the search needs."""


class Mask(Protocol):
    """Something that takes times out of one series. Its `repr` changes when its effect may."""

    @property
    def name(self) -> str:
        """What the user calls it, for messages."""

    def excluded(self, samples: Segment) -> list[Segment]:
        """Return the parts of these samples of the series that are not to be searched."""


@dataclass(frozen=True)
class StoredSeries:
    """One channel's unbroken samples in one file. They are read only when they are needed."""

    path: Path
    channel: str
    start_gps: float
    rate_hz: float
    length: int
    is_float: bool
    read: Callable[[int, int], Array]
    """``read(first, last)`` returns the samples from `first` up to `last`, with no mask applied."""
    unit: str = ""
    masks: tuple[Mask, ...] = ()
    flags: tuple[Callable[[float, float], list[Segment]], ...] = ()
    """Each gives what a data-quality channel flags between two GPS times, at the analysis rate."""
    injections: tuple[Callable[[float, float], list[Segment]], ...] = ()
    """Likewise, for the hardware injections that a state vector tells of."""
    side_files: tuple[Path, ...] = ()
    """The other files that its masks and flags read."""
    side_stamps: tuple[str, ...] = ()
    """The `stamp` of each series that they may read, and that is in no file."""
    dataset: str = ""
    """Its place in an HDF5 file, by which --channel may also name it."""
    stamp: str = ""
    """What tells these samples from any others, if they are in no file."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "rate_hz", exact_rate_hz(self.rate_hz))
        object.__setattr__(self, "start_gps", signed_gps(self.start_gps))
        if self.is_strain and not EARLIEST_GPS <= self.start_gps < self.end_gps <= LATEST_GPS:
            raise InputError(
                f"{self.channel} runs from GPS {self.start_gps:.12g} to {self.end_gps:.12g}, "
                "which does not lie between 1980 and 2048"
            )

    @classmethod
    def in_memory(
        cls, source: str, channel: str, start_gps: float, rate_hz: float, samples: Array
    ) -> "StoredSeries":
        """Describe samples that are at hand. `source` stands for the file in messages."""
        digest = hashlib.sha256(np.ascontiguousarray(samples).data).hexdigest()
        return cls(
            path=Path(source),
            channel=channel,
            start_gps=start_gps,
            rate_hz=rate_hz,
            length=len(samples),
            is_float=samples.dtype.kind == "f",
            read=lambda first, last: samples[first:last],
            stamp=f"{channel} {float(start_gps)!r} {float(rate_hz)!r} {digest}",
        )

    @property
    def end_gps(self) -> float:
        """Where the last sample ends."""
        return self.start_gps + self.length / self.rate_hz

    @property
    def is_strain(self) -> bool:
        """Whether the type and the rate are ones that can be searched."""
        return self.is_float and self.length > 0 and self.rate_hz in INPUT_RATES_HZ

    def overlaps(self, other: "StoredSeries") -> bool:
        """Tell whether two series share some time."""
        return self.start_gps < other.end_gps and other.start_gps < self.end_gps

    def samples_in(self, times_gps: Array) -> list[Segment]:
        """Return the samples within an (n, 2) array of starts and ends, to the nearest sample."""
        inside = np.clip(times_gps, self.start_gps, self.end_gps)
        edges = np.rint((inside - self.start_gps) * self.rate_hz).astype(int)
        filled = edges[edges[:, 0] < edges[:, 1]]
        return coalesce(Segment(start, end) for start, end in filled.tolist())

    def with_mask(self, mask: Mask) -> "StoredSeries":
        """Return the series with one more mask."""
        return replace(self, masks=(*self.masks, mask))


def exact_rate_hz(rate_hz: float) -> float:
    """Return the power of two that a rate stands for, if its period was rounded or derived."""
    if not 0 < rate_hz < NS_PER_S:
        return rate_hz
    nearest = 2.0 ** round(math.log2(rate_hz))
    return nearest if abs(rate_hz / nearest - 1) < _RATE_ERROR else rate_hz


@dataclass(frozen=True, eq=False)
class _Piece:
    """A series, placed on a sampling grid."""

    series: StoredSeries
    rate_hz: int
    first: int
    """The first sample, counted at `rate_hz` from the GPS epoch."""
    offset_ns: int
    """How much later than that the sample was taken."""

    @property
    def segment(self) -> Segment:
        """The samples of the analysis rate that it touches."""
        last = self.first + self.series.length
        return Segment(self.first * RATE_HZ // self.rate_hz, -(-last * RATE_HZ // self.rate_hz))

    def samples_in(self, segment: Segment) -> Segment:
        """Return the series' own samples, counted from its first, that lie in `segment`."""
        start, end = (sample * self.rate_hz // RATE_HZ - self.first for sample in segment)
        return Segment(max(start, 0), min(end, self.series.length))

    def shares_grid(self, other: "_Piece") -> bool:
        return self.rate_hz == other.rate_hz and self.offset_ns == other.offset_ns


class Timeline:
    """Serves raw blocks from series in any order. In an overlap, the earliest with data wins."""

    def __init__(self, stored: Iterable[StoredSeries]) -> None:
        self._pieces: list[_Piece] = []
        for series in sorted(stored, key=lambda s: (s.start_gps, -s.rate_hz, str(s.path))):
            self._pieces.append(self._place(series))
        self._starts = [piece.segment.start for piece in self._pieces]
        self._reach = list(accumulate((piece.segment.end for piece in self._pieces), max))
        self._chunks: dict[tuple[_Piece, int], Array] = {}
        self._warned: set[str] = set()
        self.segments = coalesce(piece.segment for piece in self._pieces)
        """The times that the files cover."""
        self.channels = {piece.series.channel for piece in self._pieces}

    def reopened(self) -> "Timeline":
        """Return a copy that another thread can read. What has been warned of stays so."""
        other = copy.copy(self)
        other._chunks = {}
        return other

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
        """The files' names and the channels. Of many files, their number, first and last."""
        names = [path.name for path in dict.fromkeys(piece.series.path for piece in self._pieces)]
        if len(names) > _MOST_NAMED:
            names = [f"{len(names):,} files, {names[0]} to {names[-1]}"]
        return ", ".join([*names, *sorted(self.channels)])

    def stamps(self, within: Segment | None = None) -> list[object]:
        """Return what tells each series from any other: its channel, masks, flags and files."""
        stamps: list[object] = []
        pieces = self._pieces if within is None else self._pieces_in(within)
        for series in (piece.series for piece in pieces):
            own = series.stamp or _file_stamp(series.path)
            others = [*map(_file_stamp, series.side_files), *series.side_stamps]
            stamps.append((own, series.channel, series.dataset, series.masks, series.flags, others))
        return stamps

    def masks_that_leave_nothing(self, segment: Segment) -> list[str]:
        """Return the names of the masks to blame, if they take all strain in `segment` out."""
        pieces = self._pieces_in(segment)

        def leave_nothing(names: list[str]) -> bool:
            for piece in pieces:
                masks = (mask for mask in piece.series.masks if mask.name in names)
                with _reading_listed(piece.series.path):
                    if _allowed(masks, piece.samples_in(segment)):
                        return False
            return True

        names = sorted({mask.name for piece in pieces for mask in piece.series.masks})
        if not leave_nothing(names):
            return []
        return [name for name in names if leave_nothing([name])] or names

    def block(self, segment: Segment, within: Segment) -> StrainBlock:
        """Return the strain in `segment`, with NaN where there is none or outside `within`."""
        pieces = self._pieces_in(segment)
        if not pieces:
            return StrainBlock.gap(segment)
        # A block has one sampling grid: that of the series that covers most of it.
        lead = max(pieces, key=lambda piece: _length(_overlap(piece.segment, segment)))
        start, end = (sample * lead.rate_hz // RATE_HZ for sample in segment)
        data = np.full(end - start, np.nan)
        for piece in pieces:
            wanted = piece.samples_in(_overlap(segment, within))
            if _length(wanted) <= 0:
                continue
            if piece.shares_grid(lead):
                first = piece.first + wanted.start - start
                self._fill(data[first : first + _length(wanted)], piece, wanted)
            else:
                self._warn_of_two_grids(lead, piece, segment)
        flagged = (_marked(piece.series, piece.series.flags, segment) for piece in pieces)
        return StrainBlock(
            segment.start,
            lead.rate_hz,
            data,
            lead.offset_ns,
            flagged=tuple(coalesce(chain.from_iterable(flagged))),
            injected=tuple(self.hardware_injections(segment)),
        )

    def hardware_injections(self, segment: Segment) -> list[Segment]:
        """Return the parts of `segment` that a state vector marks as injected."""
        stored = (piece.series for piece in self._pieces_in(segment))
        return coalesce(part for own in stored for part in _marked(own, own.injections, segment))

    def _pieces_in(self, segment: Segment) -> list[_Piece]:
        first = bisect_right(self._reach, segment.start)
        last = bisect_left(self._starts, segment.end)
        return [piece for piece in self._pieces[first:last] if piece.segment.end > segment.start]

    def _place(self, series: StoredSeries) -> _Piece:
        rate = round(series.rate_hz)
        second, fraction = divmod(series.start_gps, 1)
        # Staying on the grid of the series before keeps rounding from opening a gap.
        before_ns = self._pieces[-1].offset_ns if self._pieces else 0
        half_sample_ns = NS_PER_S / rate / 2 + 1
        for known_ns in (before_ns, 0):
            sample = round((fraction - known_ns / NS_PER_S) * rate)
            offset_ns = round((fraction - sample / rate) * NS_PER_S)
            if abs(offset_ns - known_ns) <= _SAME_GRID_NS and abs(known_ns) <= half_sample_ns:
                offset_ns = known_ns
                break
        return _Piece(series, rate, first=int(second) * rate + sample, offset_ns=offset_ns)

    def _fill(self, part: Array, piece: _Piece, wanted: Segment) -> None:
        """Copy a series' samples into those places of `part` that no earlier one has filled."""
        samples = np.concatenate(list(self._samples(piece, wanted)))
        empty = np.isnan(part)
        if not empty.all() and _differ(part, samples):
            self._warn_once(
                "overlap",
                f"{piece.series.path} overlaps another file near GPS "
                f"{piece.series.start_gps + wanted.start / piece.rate_hz:.0f}, and their strain "
                "differs. The file that starts first is used",
            )
        np.copyto(part, samples, where=empty)

    def _samples(self, piece: _Piece, wanted: Segment) -> Iterator[Array]:
        """Yield a series' samples from chunks of some seconds, of which the latest are kept."""
        size = _CHUNK_S * piece.rate_hz
        for start in range(wanted.start // size * size, wanted.end, size):
            if (piece, start) not in self._chunks:
                self._chunks = dict(list(self._chunks.items())[1 - _CHUNKS_KEPT :])
                chunk = Segment(start, min(start + size, piece.series.length))
                self._chunks[piece, start] = _read_masked(piece.series, chunk)
            yield self._chunks[piece, start][max(wanted.start - start, 0) : wanted.end - start]

    def _warn_of_two_grids(self, used: _Piece, other: _Piece, segment: Segment) -> None:
        if used.rate_hz == other.rate_hz:
            difference = f"{abs(used.offset_ns - other.offset_ns)} ns off the grid of"
        else:
            difference = f"at {other.rate_hz} Hz, not at the {used.rate_hz} Hz of"
        self._warn_once(
            "grid",
            f"{other.series.path} is sampled {difference} {used.series.path.name}. A stride that "
            f"holds both, as near GPS {segment.start // RATE_HZ}, uses only the one that covers "
            "more of it",
        )

    def _warn_once(self, kind: str, message: str) -> None:
        if kind not in self._warned:
            self._warned.add(kind)
            _log.warning("%s", message)


def _overlap(one: Segment, other: Segment) -> Segment:
    """Return what two segments share. If that is nothing, it ends no later than it starts."""
    return Segment(max(one.start, other.start), min(one.end, other.end))


def _length(segment: Segment) -> int:
    return segment.end - segment.start


def _differ(one: Array, other: Array) -> bool:
    both = np.isfinite(one) & np.isfinite(other)
    if not both.any():
        return False
    return bool(np.abs(one[both] - other[both]).max() > _SAME_STRAIN * np.abs(one[both]).max())


def _allowed(masks: Iterable[Mask], samples: Segment) -> list[Segment]:
    """Return what the masks leave of these samples. Once nothing is left, no more are asked."""
    allowed = coalesce([samples])
    for mask in masks:
        if allowed:
            allowed = subtract(allowed, mask.excluded(samples))
    return allowed


def _marked(
    series: StoredSeries, marks: Iterable[Callable[[float, float], list[Segment]]], segment: Segment
) -> Iterator[Segment]:
    for mark in marks:
        with _reading_listed(series.path):
            parts = mark(segment.start / RATE_HZ, segment.end / RATE_HZ)
        yield from clip_segments(parts, segment)


def _file_stamp(path: Path) -> tuple[Path, int, int]:
    with _reading_listed(path):
        stat = path.stat()
    return path.resolve(), stat.st_size, stat.st_mtime_ns


def _read_masked(series: StoredSeries, samples: Segment) -> Array:
    """Read samples, with NaN where a mask excludes them. If all are excluded, none is read."""
    masked = np.full(_length(samples), np.nan)
    with _reading_listed(series.path):
        allowed = _allowed(series.masks, samples)
        if not allowed:
            return masked
        stored = series.read(samples.start, samples.end)
        if len(stored) != len(masked):
            raise InputError("it has become shorter since it was listed")
    for start, end in allowed:
        part = slice(start - samples.start, end - samples.start)
        masked[part] = stored[part]
    return masked


@contextmanager
def _reading_listed(path: Path) -> Iterator[None]:
    """Name a failure to read a file that was there when the search began."""
    with reading(path):
        try:
            yield
        except FileNotFoundError as error:
            raise InputError("no such file: it was deleted or moved after it was listed") from error
