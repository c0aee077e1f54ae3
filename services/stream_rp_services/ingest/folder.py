"""A folder into which frames are dropped, as in the observatories' /dev/shm."""

import logging
import os
import time
from dataclasses import dataclass, field
from pathlib import Path

from stream_rp.core.gps import EARLIEST_GPS
from stream_rp.core.time import RATE_HZ, Segment, clip_segments, to_samples
from stream_rp.errors import InputError
from stream_rp.io.file_lists import SUFFIXES, ListedFile
from stream_rp.io.reading import reading
from stream_rp.io.strain import Channels, find_strain, require_same_kind
from stream_rp.io.timeline import NoStrainError, StoredSeries, Timeline
from stream_rp.noise.blocks import StrainBlock
from stream_rp_services.ingest.sources import Source
from stream_rp_services.runtime.lifetime import RateLimiter

_log = logging.getLogger(__name__)

# These times are choices, made for frames of 1 to 4 s.
_GRACE_S = 0.75
"""How long a missing or unreadable frame is waited for once a later one is there."""
_WRITING_S = 10.0
"""The same for a frame that keeps changing, since it is still being written."""
_FAR_S = 64
"""A frame that lies this far ahead of the stream may be a stray one."""
_RETRY_S = 0.05
"""How soon an unreadable frame is tried again."""
_RESCAN_S = 0.2
"""How often the folder is listed even if its time stamp has not changed."""
_FRESH_NS = 20_000_000
"""A folder's time stamp is coarse, so a change this soon after the last can go unmarked."""
_QUIET_S = 2.0
"""How much later than is usual a frame must be for the source to count as quiet."""
_NO_DATA = to_samples(EARLIEST_GPS)
"""Where the data end before there are any. GPS 0 will not do, since frames can start before it."""


@dataclass(eq=False)
class _Frame:
    """A file in the folder. Times of the clock are monotonic, unless their names say Unix."""

    path: Path
    segment: Segment | None
    """From its name, or else from its content once that has been read."""
    seen: float = field(default_factory=time.monotonic)
    seen_unix: float = field(default_factory=time.time)
    series: list[StoredSeries] | None = None
    """None until the frame has been read, and empty if it is of no use."""
    error: str = ""
    tried: float = 0.0
    size: int = -1
    changed: float = 0.0
    """When its size was last seen to change."""


class Folder(Source):
    """Serves one detector's frames in the order of their GPS times."""

    def __init__(self, detector: str, folder: Path, channels: Channels) -> None:
        self._detector = detector
        self._folder = folder
        self._channels = channels.only(detector)
        self._names: set[str] = set()
        self._frames: list[_Frame] = []
        """Those that have not been passed yet, in the order of their times."""
        self._unnamed: list[_Frame] = []
        """Those whose names do not give their times, until they have been read."""
        self._folder_stamp = 0
        self._scanned = 0.0
        self._timeline: Timeline | None = None
        self._timeline_paths: list[Path] = []
        self._last_seen = time.monotonic()
        self._served = _NO_DATA
        """Where the last block ended."""
        self._served_seen = 0.0
        """When the latest of the frames that have been served appeared."""
        self._trouble = ""
        self.newest = _NO_DATA
        self._complaints = RateLimiter(60)

    def first(self, since: int) -> int | None:
        self._scan(since)
        first = min((max(f.segment.start, since) for f in self._frames if f.segment), default=None)
        self._set_starved(first is None, since)
        # Files that are copied in together can appear in any order.
        settled = any(time.monotonic() - frame.seen > _GRACE_S for frame in self._frames)
        return first if settled or self._served > _NO_DATA else None

    def read(self, segment: Segment) -> StrainBlock | None:
        self._scan(segment.start)
        reached = segment.start
        used = []
        for frame in self._frames:
            assert frame.segment is not None
            if frame.segment.start > reached and reached < segment.end:
                # A hole, with a frame after it that may merely have overtaken the missing one.
                far = frame.segment.start - reached > _FAR_S * RATE_HZ
                if far and self._is_stray(frame):
                    continue
                wait_s = _GRACE_S + self.frame_s + _QUIET_S if far else _GRACE_S
                if time.monotonic() - frame.seen < wait_s:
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
        paths = [frame.path for frame in frames]
        if self._timeline is None or self._timeline_paths != paths:
            self._timeline = Timeline(series for frame in frames for series in frame.series or ())
            self._timeline_paths = paths
        try:
            return self._timeline.block(segment, segment)
        except InputError as error:  # A long file can vanish, or prove damaged, half way.
            blamed = (frame for frame in frames if str(error).startswith(f"{frame.path}: "))
            self._give_up(next(blamed, frames[0]), str(error))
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
                    frame.size = size
                    frame.changed = now
            series = find_strain(frame.path, self._channels, self._detector)
            require_same_kind(series[0], self.channel)
            _require_named_times(frame, series)
            with reading(frame.path):
                series[0].read(0, 1)  # This verifies the checksum.
        except NoStrainError as error:
            self._give_up(frame, str(error))
        except InputError as error:
            frame.error = str(error)
            frame.changed = frame.changed or now
        else:
            frame.series = series
            self.channel = series[0].channel
            self._trouble = ""
        return frame.series is not None

    def _abandon(self, frame: _Frame) -> bool:
        """Give an unreadable frame up, if a later one has been there for a while."""
        now = time.monotonic()
        later = self._frames[self._frames.index(frame) + 1 :]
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
            fresh = time.time_ns() - stamp < _FRESH_NS
            if fresh or stamp != self._folder_stamp or now - self._scanned > _RESCAN_S:
                self._folder_stamp = stamp
                self._scanned = now
                self._list(set(os.listdir(self._folder)))  # noqa: PTH208
        except OSError as error:
            self._trouble = f"the folder cannot be read: {error.strerror}"
        for frame in self._unnamed:
            if self._open(frame) and frame.series:
                self._add(frame, _extent(frame.series))
            elif frame.series is None and now - frame.changed > _WRITING_S:
                self._give_up(frame, frame.error)
        self._unnamed = [frame for frame in self._unnamed if frame.series is None]
        self._warn_of_strain_before_epoch(position)
        while self._frames and self._frames[0].segment and self._frames[0].segment.end <= position:
            del self._frames[0]

    def _warn_of_strain_before_epoch(self, position: int) -> None:
        """Warn if a stream that starts at GPS 0, to take all there is, passes over a frame."""
        if position != 0 or self._served > _NO_DATA or not self._frames:
            return
        frame = self._frames[0]
        if frame.segment and frame.segment.start < 0 and self._complaints.due("epoch"):
            _log.warning("%s: its strain before GPS 0 is searched only by a replay", frame.path)

    def _list(self, names: set[str]) -> None:
        new = sorted(names - self._names)
        self._names = names
        for name in new:
            if name.startswith(".") or not name.lower().endswith(SUFFIXES):
                continue
            file = ListedFile.from_name(self._folder / name)
            frame = _Frame(file.path, segment=None)
            if not file.has_times or not file.sites:
                self._unnamed.append(frame)
            elif self._detector[0] in file.sites:
                self._add(frame, Segment(to_samples(file.start_gps), to_samples(file.end_gps)))
            elif self.newest == _NO_DATA:
                self._trouble = f"by their names, the frames there are from {file.sites}"

    def _add(self, frame: _Frame, segment: Segment) -> None:
        if segment.end <= self._served and self._complaints.due():
            _log.warning("%s came after its time had been passed, and is not searched", frame.path)
        frame.segment = segment
        place = len(self._frames)
        while place and segment < (self._frames[place - 1].segment or segment):
            place -= 1
        self._frames.insert(place, frame)
        if segment.end > self._served:
            self._trouble = "" if self.newest == _NO_DATA else self._trouble
            near = abs(segment.end - self.newest) < _FAR_S * RATE_HZ
            self.newest = max(segment.end, self.newest) if near else segment.end
            self._last_seen = frame.seen
            self.frame_s = (segment.end - segment.start) / RATE_HZ

    def _set_starved(self, starved: bool, position: int) -> None:
        self.starved = starved
        self.quiet = starved and time.monotonic() - self._last_seen > self.frame_s + _QUIET_S
        self.note = self._trouble
        is_behind = starved and self.newest < position - RATE_HZ
        if self.quiet or is_behind or self.newest == _NO_DATA:
            self.note = f"waiting for {self._detector} frames in {self._folder}"
            self.note += f" from GPS {position / RATE_HZ:.0f} on" if position > 0 else ""
            self.note += f" ({self._trouble})" if self._trouble else ""


def _extent(series: list[StoredSeries]) -> Segment:
    segments = Timeline(series).segments
    return Segment(segments[0].start, segments[-1].end)


def _require_named_times(frame: _Frame, series: list[StoredSeries]) -> None:
    """Refuse a frame whose strain lies elsewhere than its name says, since it is served by name."""
    if frame.segment and not clip_segments([_extent(series)], frame.segment):
        raise NoStrainError(
            f"{frame.path}: its strain starts at GPS {series[0].start_gps:.0f}, unlike its name"
        )
