"""An archive's strain as a replay reads it, with the injections added."""

import logging
import zlib
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cache, partial

from stream_rp.core.progress import Progress
from stream_rp.core.time import (
    ALWAYS,
    RATE_HZ,
    Segment,
    clip_segments,
    coalesce,
    overlap,
    to_samples,
)
from stream_rp.errors import InputError
from stream_rp.factors.model import Factors
from stream_rp.noise import estimation
from stream_rp.noise.blocks import StrainBlock
from stream_rp.replay.archive import Archive
from stream_rp.replay.silence import is_silent
from stream_rp.settings import SearchSettings
from stream_rp.simulation.signals import Injection, Injector
from stream_rp.simulation.trial import require_makeable
from stream_rp.stages.ingest import FirstNoise, FirstPsd
from stream_rp.stages.worker import look_ahead

_log = logging.getLogger(__name__)


class StrainReader:
    """Reads for one thread. It shares nothing that changes with other readers of the archive.

    Strain that cannot be read is an error if it is `needed`. Elsewhere it is only a lead-in or a
    margin, and counts as a gap.
    """

    def __init__(
        self,
        archive: Archive,
        injections: Sequence[Injection],
        f_lower_hz: float,
        search: SearchSettings,
        needed: Segment = ALWAYS,
    ) -> None:
        timelines = {name: own.reopened() for name, own in archive.timelines.items()}
        self.archive = replace(archive, timelines=timelines)
        self.search = search
        self.stride = to_samples(search.stride_s)
        self._needed = needed
        self._unread: dict[str, Segment] = {}
        """The first and the last of the samples that could not be read, by the cause."""
        self._checksums: dict[tuple[str, int], int] = {}
        self.hardware_injections: dict[str, list[Segment]] = {name: [] for name in timelines}
        """Those in all strain that has been read."""
        self._f_lower_hz = f_lower_hz
        self._has_injections = bool(injections)
        self._is_silent = cache(partial(is_silent, self.archive, search))
        self._injectors = {
            name: Injector(name, injections, zeros_are_data=partial(self._is_silent, name))
            for name in archive.timelines
        }

    def block(self, detector: str, start: int) -> StrainBlock:
        """Return one stride of a detector's strain."""
        return self._injectors[detector].add(self._read(detector, start))

    def checksum(self, starts: Iterable[int]) -> int:
        """Return a number that differs between strides whose strain or flags do.

        Those that have been read since they were last forgotten are not read again.
        """
        keys = [(name, start) for start in starts for name in self.archive.timelines]
        for key in keys:
            if key not in self._checksums:
                self._read(*key)
        return sum(self._checksums[key] for key in keys)

    def has_missed(self, within: Segment) -> bool:
        """Tell whether some strain could not be read."""
        return any(overlap(own, within) for own in self._unread.values())

    def forget_checksums(self, before: int) -> None:
        """Keep the memory from growing with the strain that has been read."""
        self._checksums = {key: own for key, own in self._checksums.items() if key[1] >= before}

    def _read(self, detector: str, start: int) -> StrainBlock:
        segment = Segment(start, start + self.stride)
        try:
            block = self.archive.timelines[detector].block(segment, self.archive.segment)
        except InputError as error:
            if overlap(segment, self._needed):
                raise
            if str(error) not in self._unread:
                _log.warning("%s. Where it is only a lead-in, it counts as a gap", error)
            first, end = self._unread.get(str(error), segment)
            self._unread[str(error)] = Segment(min(first, start), max(end, segment.end))
            block = StrainBlock.gap(segment)
        if block.injected:
            injected = self.hardware_injections[detector]
            injected[:] = coalesce([*injected, *block.injected])
        facts = f"{detector} {start} {block.offset_ns} {block.flagged}".encode()
        self._checksums[detector, start] = zlib.crc32(block.data.tobytes(), zlib.crc32(facts))
        return block

    def stretches(self, factors: Factors) -> list[range]:
        """Return the first samples of the strides that a search with these factors goes through."""
        return self.archive.stretches(
            self.stride, flush=look_ahead(factors.settings), bridge=factors.history_s * RATE_HZ
        )

    def first_psd(self, detector: str, within: Segment, *, checking: bool) -> FirstPsd:
        """Read ahead, from a detector's first strain in `within`, until there is a first PSD."""
        first = self._read_ahead(detector, within, checking=checking)
        # A lone burst in zeros looks like a moment of noise, until the rest has been seen.
        if first.result == FirstNoise() and self._has_injections and self._is_silent(detector):
            first.result = FirstNoise(noiseless=True)
        return first

    def _read_ahead(self, detector: str, within: Segment, *, checking: bool) -> FirstPsd:
        first = FirstPsd(detector, self._f_lower_hz, self.search, checking=checking)
        bridge = estimation.WINDOW_S * RATE_HZ
        for window in clip_segments([within], self.archive.segment):
            own = Archive({detector: self.archive.timelines[detector]}, window)
            for stretch in own.stretches(self.stride, RATE_HZ, bridge):
                for start in stretch:
                    first.add(self.block(detector, start))
                    if first.result:
                        return first
                first.pause(for_good=True)
                if first.result:
                    return first
        return first


def require_injectable(
    archive: Archive | None, injections: Sequence[Injection], progress: Progress
) -> None:
    """Refuse injections that LAL cannot make. Without an archive, any of them may meet strain."""
    within = None
    if archive is not None:
        covered = coalesce(own for line in archive.timelines.values() for own in line.segments)
        within = clip_segments(covered, archive.segment)
    require_makeable(injections, within, progress)


def playing_injector(
    detector: str, injections: Sequence[Injection], archive: Archive | None, search: SearchSettings
) -> Injector:
    """Return the daemon's injector. Only stored strain can be known to be without noise."""
    if archive is None:
        return Injector(detector, injections)
    zeros_are_data = is_silent(archive, search, detector)
    return Injector(detector, injections, zeros_are_data=lambda: zeros_are_data)


def strides_within(stretches: Sequence[range], segment: Segment) -> list[range]:
    """Return the parts of some stretches whose strides begin in a segment."""

    def before(stretch: range, sample: int) -> int:
        return len(range(stretch.start, sample, stretch.step))

    parts = (own[before(own, segment.start) : before(own, segment.end)] for own in stretches)
    return [part for part in parts if part]
