"""Stored strain from several detectors, cut into the strides that a replay works through."""

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from stream_rp.core.time import RATE_HZ, Segment, clip_segments, coalesce, to_samples
from stream_rp.errors import InputError
from stream_rp.io.strain import Channels, is_made_up, no_data_between, open_strain
from stream_rp.io.timeline import StoredSeries, Timeline
from stream_rp.noise.psd import highest_frequency_hz

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Archive:
    """The detectors' timelines, limited to `segment`."""

    timelines: Mapping[str, Timeline]
    segment: Segment
    discard_others: Callable[[Sequence[Segment]], None] | None = None
    """Of strain that is fetched as it is read: deletes the copies that these chunks do not need."""
    files: tuple[Path, ...] = ()
    urls: Mapping[str, Sequence[str]] = field(default_factory=dict)
    channels: Channels | None = None
    """What `open` or `fetching` was given. Strain in memory has neither files nor URLs."""

    @classmethod
    def open(
        cls,
        files: Sequence[Path],
        channels: Channels,
        start_gps: float | None,
        end_gps: float | None,
        *,
        margins_s: tuple[float, float] = (0, 0),
        held: Sequence[StoredSeries] = (),
    ) -> "Archive":
        """Open files, folders, patterns and caches. See `open_strain`."""
        timelines = open_strain(
            files, channels, start_gps=start_gps, end_gps=end_gps, margins_s=margins_s, held=held
        )
        named = () if held else tuple(path.absolute() for path in files)
        return replace(cls.between(timelines, start_gps, end_gps), files=named, channels=channels)

    @classmethod
    def fetching(
        cls,
        urls: Mapping[str, Sequence[str]],
        folder: Path,
        channels: Channels,
        start_gps: float,
        end_gps: float,
    ) -> "Archive":
        """Lay out GWOSC's files, by detector. Each is copied to `folder` when it is first read."""
        from stream_rp.io.remote_strain import RemoteStrain

        remote = RemoteStrain(urls, folder, channels)
        archive = cls.between(remote.timelines(start_gps, end_gps), start_gps, end_gps)
        return replace(archive, discard_others=remote.discard_others, urls=urls, channels=channels)

    @classmethod
    def between(
        cls, timelines: Mapping[str, Timeline], start_gps: float | None, end_gps: float | None
    ) -> "Archive":
        """Limit the timelines to the given times, where there are any.

        Raises
        ------
        InputError
            If no strain lies between them, or if segments, vetoes and state channels leave none.
        """
        first = min(timeline.segments[0].start for timeline in timelines.values())
        last = max(timeline.segments[-1].end for timeline in timelines.values())
        segment = Segment(
            first if start_gps is None else max(first, to_samples(start_gps)),
            last if end_gps is None else min(last, to_samples(end_gps)),
        )
        if not any(clip_segments(timeline.segments, segment) for timeline in timelines.values()):
            raise no_data_between(first / RATE_HZ, last / RATE_HZ)
        archive = cls(timelines, segment)
        archive._require_unmasked_strain()
        return archive

    def _require_unmasked_strain(self) -> None:
        """Warn of a detector whose strain is all masked, and refuse if that is so for all."""
        covered = {
            name: segments
            for name, timeline in self.timelines.items()
            if (segments := clip_segments(timeline.segments, self.segment))
        }
        causes = [
            f"all of {name}'s strain, GPS {segments[0].start / RATE_HZ:.13g} to "
            f"{segments[-1].end / RATE_HZ:.13g}, is left out by {' and '.join(masks)}"
            for name, segments in covered.items()
            if (masks := self.timelines[name].masks_that_leave_nothing(self.segment))
        ]
        if len(causes) == len(covered):
            raise InputError(causes[0])
        for cause in causes:
            _log.warning("%s", cause)

    def stretches(self, stride: int, flush: int, bridge: int) -> list[range]:
        """Return the strides' first samples, in one range for each stretch with data.

        A stretch goes on for `flush` samples after its data, and across gaps shorter than `bridge`.
        """
        covered = (segment for timeline in self.timelines.values() for segment in timeline.segments)
        merged = coalesce(
            Segment(start // stride * stride, end + bridge)
            for start, end in clip_segments(covered, self.segment)
        )
        return [range(start, end - bridge + flush, stride) for start, end in merged]

    def keep_for(self, unfinished: Sequence[Segment]) -> None:
        """Note which chunks are left to search. Call it before the first, and after each."""
        if self.discard_others is not None:
            self.discard_others(unfinished)

    @property
    def fingerprint(self) -> object:
        """Something whose text changes when the data do."""
        return self.segment, {name: timeline.stamps() for name, timeline in self.timelines.items()}

    @property
    def sources(self) -> dict[str, str]:
        """Each detector's files and channels, in words."""
        return {name: timeline.source for name, timeline in self.timelines.items()}

    @property
    def is_made_up(self) -> bool:
        """Whether a channel's name says that it is simulated, or has injections."""
        return any(is_made_up(name) for own in self.timelines.values() for name in own.channels)

    def f_high_hz(self, detector: str) -> float:
        """Return the top of the band that a detector's files hold."""
        return highest_frequency_hz(self.timelines[detector].lowest_rate_hz)
