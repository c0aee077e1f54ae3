"""A folder into which frames are dropped, as in the observatories' /dev/shm."""

import logging
import os
import re
import time
from dataclasses import dataclass, field
from pathlib import Path

from stream_rp.core.time import RATE_HZ, Segment, to_samples
from stream_rp.errors import InputError
from stream_rp.io.file_lists import SUFFIXES
from stream_rp.io.reading import reading
from stream_rp.io.strain import Channels, NoStrainError, find_strain
from stream_rp.io.timeline import StoredSeries, Timeline
from stream_rp.noise.blocks import StrainBlock
from stream_rp_services.ingest.sources import Source
from stream_rp_services.runtime.lifetime import RateLimiter

_log = logging.getLogger(__name__)
_NAME = re.compile(r"([A-Z]+)-.+-(\d{9,10})-(\d+)\.[^-]+")
_GRACE_S = 0.75
"""How long a missing or unreadable frame is waited for once a later one is there."""
_WRITING_S = 10.0
"""The same for a frame that keeps changing, since it is still being written."""
_FAR_S = 64
_RETRY_S = 0.05
_RESCAN_S = 0.2
_QUIET_S = 2.0


@dataclass(eq=False)
class _Frame:
    path: Path
    segment: Segment | None
    seen: float = field(default_factory=time.monotonic)
    seen_unix: float = field(default_factory=time.time)
    series: list[StoredSeries] | None = None
    """None until the frame has been read, and empty if it is of no use."""
    error: str = ""
    tried: float = 0.0
    size: int = -1
    changed: float = 0.0


class Folder(Source):
    """Serves one detector's frames in the order of their GPS times."""

    def __init__(self, detector: str, folder: Path, channels: Channels) -> None:
        self._detector, self._folder, self._channels = detector, folder, channels.only(detector)
        self._names: set[str] = set()
        self._frames: list[_Frame] = []
        self._unnamed: list[_Frame] = []
        self._scanned = (0, 0.0)
        self._timeline: tuple[list[Path], Timeline] | None = None
        self._last_seen, self._served_seen = time.monotonic(), 0.0
        self._trouble = ""
        self._served = 0
        self._complaints = RateLimiter(60)

    def first(self, since: int) -> int | None:
        self._scan(since)
        first = min((max(f.segment.start, since) for f in self._frames if f.segment), default=None)
        self._set_starved(first is None, since)
        # Files that are copied in together can appear in any order.
        settled = self._served or any(time.monotonic() - f.seen > _GRACE_S for f in self._frames)
        return first if settled else None

    def read(self, segment: Segment) -> StrainBlock | None:
        self._scan(segment.start)
        reached, used = segment.start, []
        for frame in self._frames:
            assert frame.segment is not None
            if frame.segment.start > reached and reached < segment.end:
                # A hole, with a frame after it that may merely have overtaken the missing one.
                far = frame.segment.start - reached > _FAR_S * RATE_HZ
                if far and self._is_stray(frame):
                    continue
                if time.monotonic() - frame.seen < _GRACE_S + far * (self.frame_s + _QUIET_S):
                    return None
                reached = frame.segment.start
            if frame.segment.start >= segment.end:
                break
            if frame.segment.end > max(reached, segment.start):
                if not self._open(frame) and not self._abandon(frame):
                    self._set_starved(frame is self._frames[-1], segment.start)
                    return None
                reached = frame.segment.end
                used.append(frame)
        self._set_starved(reached < segment.end, segment.start)
        if self.starved:
            return None
        self._served = segment.end
        self._served_seen = max([self._served_seen, *(frame.seen for frame in used)])
        self.arrived_unix = max((frame.seen_unix for frame in used), default=time.time())
        return self._block(segment, [frame for frame in used if frame.series])

    def _is_stray(self, frame: _Frame) -> bool:
        """Tell whether the stream has gone on from where it was since a far later frame came."""
        stray = self._served_seen > frame.seen + _GRACE_S
        if stray and self._complaints.due(frame.path):
            _log.warning("%s lies far ahead of the frames that came after it; it waits", frame.path)
        return stray

    def _block(self, segment: Segment, frames: list[_Frame]) -> StrainBlock:
        if not frames:
            return StrainBlock.gap(segment)
        key = [frame.path for frame in frames]
        if self._timeline is None or self._timeline[0] != key:
            self._timeline = key, Timeline([s for frame in frames for s in frame.series or ()])
        try:
            return self._timeline[1].block(segment, segment)
        except InputError as error:  # A long file can vanish, or prove damaged, half way.
            self._give_up(frames[0], str(error))
            return StrainBlock.gap(segment)

    def _open(self, frame: _Frame) -> bool:
        """Try to read a frame, and tell whether that is settled."""
        now = time.monotonic()
        if frame.series is not None or now - frame.tried < _RETRY_S:
            return frame.series is not None
        frame.tried = now
        try:
            with reading(frame.path):
                if (size := frame.path.stat().st_size) != frame.size:
                    frame.size, frame.changed = size, now
            series = find_strain(frame.path, self._channels, self._detector)[self._detector]
            with reading(frame.path):
                series[0].read(0, 1)  # This verifies the checksum.
        except NoStrainError as error:
            self._give_up(frame, str(error))
        except InputError as error:
            frame.error, frame.changed = str(error), frame.changed or now
        else:
            frame.series, self._trouble = series, ""
        return frame.series is not None

    def _abandon(self, frame: _Frame) -> bool:
        """Give an unreadable frame up, if a later one has been there for a while."""
        now, later = time.monotonic(), self._frames[self._frames.index(frame) + 1 :]
        waited_s = now - min((other.seen for other in later), default=now)
        if waited_s > _GRACE_S and (now - frame.changed > _GRACE_S or waited_s > _WRITING_S):
            self._give_up(frame, frame.error)
        return frame.series is not None

    def _give_up(self, frame: _Frame, cause: str) -> None:
        frame.series = []
        self.bad_frames += 1
        self._trouble = cause.removeprefix(f"{frame.path}: ")
        if self._complaints.due(self._trouble[:40]):
            _log.warning("%s; its time is a gap", cause)

    def _scan(self, position: int) -> None:
        """Bring the list of frames that reach past `position` up to date."""
        now = time.monotonic()
        try:
            stamp = self._folder.stat().st_mtime_ns
            # A folder's time stamp is coarse, so a change just after a listing can go unmarked.
            fresh = time.time_ns() - stamp < 20_000_000
            if fresh or stamp != self._scanned[0] or now - self._scanned[1] > _RESCAN_S:
                self._scanned = stamp, now
                self._list(set(os.listdir(self._folder)))  # noqa: PTH208
        except OSError as error:
            self._trouble = f"the folder cannot be read: {error.strerror}"
        for frame in self._unnamed:
            if self._open(frame) and frame.series:
                segments = Timeline(frame.series).segments
                self._add(frame, Segment(segments[0].start, segments[-1].end))
            elif frame.series is None and now - frame.changed > _WRITING_S:
                self._give_up(frame, frame.error)
        self._unnamed = [frame for frame in self._unnamed if frame.series is None]
        while self._frames and self._frames[0].segment and self._frames[0].segment.end <= position:
            del self._frames[0]

    def _list(self, names: set[str]) -> None:
        new, self._names = sorted(names - self._names), names
        for name in new:
            if name.startswith(".") or not name.lower().endswith(SUFFIXES):
                continue
            frame, match = _Frame(self._folder / name, None), _NAME.fullmatch(name)
            if match is None:
                self._unnamed.append(frame)
            elif self._detector[0] in match[1]:
                start, length = int(match[2]), int(match[3])
                self._add(frame, Segment(to_samples(start), to_samples(start + length)))

    def _add(self, frame: _Frame, segment: Segment) -> None:
        if segment.end <= self._served and self._complaints.due():
            _log.warning("%s came after its time had been passed, and is not searched", frame.path)
        frame.segment, place = segment, len(self._frames)
        while place and segment < (self._frames[place - 1].segment or segment):
            place -= 1
        self._frames.insert(place, frame)
        if segment.end > self._served:
            near = abs(segment.end - self.newest) < _FAR_S * RATE_HZ
            self.newest, self._last_seen = max(segment.end, near * self.newest), frame.seen
            self.frame_s = (segment.end - segment.start) / RATE_HZ

    def _set_starved(self, starved: bool, position: int) -> None:
        self.starved = starved
        self.quiet = starved and time.monotonic() - self._last_seen > self.frame_s + _QUIET_S
        self.note = self._trouble
        if self.quiet or (starved and self.newest < position - RATE_HZ) or not self.newest:
            self.note = f"waiting for {self._detector} frames in {self._folder}"
            self.note += f" from GPS {position / RATE_HZ:.0f} on" if position else ""
            self.note += f" ({self._trouble})" if self._trouble else ""
