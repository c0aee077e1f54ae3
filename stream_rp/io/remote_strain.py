"""GWOSC's files of a whole run, each fetched when it is first read and deleted after its last use.

A file's name gives its times, so a timeline can be laid out before any is fetched.
"""

import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from stream_rp.core.arrays import Array
from stream_rp.core.time import RATE_HZ, Segment, coalesce, subtract
from stream_rp.errors import InputError
from stream_rp.io import downloads
from stream_rp.io.atomic import UnwritableError
from stream_rp.io.file_lists import ListedFile
from stream_rp.io.strain import Channels, find_strain, list_series
from stream_rp.io.timeline import StoredSeries, Timeline
from stream_rp.settings import CHUNK_S

FILE_RATE_HZ = 4096
"""The lower of GWOSC's two rates. It holds all of the band that is searched."""
_DATASET = "strain/Strain"
_REACH_S = 2 * CHUNK_S
"""A chunk reads no strain from further away: its lead-in, and at most one period before that."""
_SPARED_S = 300
"""A file that has failed is not fetched again for so long. Every stride of a lead-in would ask."""


class RemoteStrain:
    """Some detectors' files, and the folder that holds their copies.

    The URLs are by detector. Every process that reads strain must be able to write to the folder.
    """

    def __init__(self, urls: Mapping[str, Sequence[str]], folder: Path, channels: Channels) -> None:
        self._folder = folder.absolute()
        self._channels = channels
        own_rules = replace(channels, lists=())
        files = (
            _File(detector, url, downloads.place_of(url, self._folder), own_rules)
            for detector, own in urls.items()
            for url in own
        )
        self._files = {own.path.name: own for own in files}
        self._first: set[str] | None = None
        """The files that give the first PSDs. They stay, since every restart reads them."""

    def timelines(self, start_gps: float, end_gps: float) -> dict[str, Timeline]:
        """Return the strain of each detector. No file is fetched for this."""
        strain: dict[str, list[StoredSeries]] = {}
        for file in self._files.values():
            strain.setdefault(file.detector, []).append(self._series(file))
        self._channels.warn_of_unused(sorted(strain))
        for listed in self._channels.lists:
            for detector, series in strain.items():
                listed.warn_if_silent_about(detector, series, start_gps, end_gps)
        return {detector: Timeline(strain[detector]) for detector in sorted(strain)}

    def discard_others(self, unfinished: Sequence[Segment]) -> None:
        """Delete the copies that none of these chunks needs."""
        if self._first is None:
            self._first = {name for name, file in self._files.items() if file.was_read}
        for name in downloads.begun(self._folder) & self._files.keys() - self._first:
            file = self._files[name]
            if not any(
                file.listed.overlaps(start / RATE_HZ - _REACH_S, end / RATE_HZ + _REACH_S)
                for start, end in unfinished
            ):
                file.discard()

    def _series(self, file: "_File") -> StoredSeries:
        series = StoredSeries(
            path=file.path,
            channel=f"{file.detector}:{_DATASET}",
            start_gps=file.listed.start_gps,
            rate_hz=FILE_RATE_HZ,
            length=file.length,
            is_float=True,
            read=file.read,
            stamp=file.path.name,
        )
        for listed in self._channels.lists:
            series = listed.apply(file.detector, series)
        whole = Segment(0, file.length)
        left_out = coalesce(part for mask in series.masks for part in mask.excluded(whole))
        if not subtract([whole], left_out):
            return series  # Nothing will ask for the file.
        return replace(series.with_mask(file), flags=(file.flagged,), injections=(file.injected,))


class _File:
    """One file's strain, and the mask of its own flags."""

    name = "GWOSC's flags (see --quality)"

    def __init__(self, detector: str, url: str, path: Path, rules: Channels) -> None:
        self.detector = detector
        self.path = path
        self.listed = ListedFile.from_name(path)
        if not self.listed.has_times:
            raise InputError(f"{url}: its name does not give its start and its duration")
        self.length = round(FILE_RATE_HZ * (self.listed.end_gps - self.listed.start_gps))
        self.flagged = _Marks(self, "flags")
        self.injected = _Marks(self, "injections")
        self._url = url
        self._rules = rules
        self._opened: StoredSeries | None = None
        self._failure: InputError | OSError | None = None
        self._failed_at = 0.0

    def __repr__(self) -> str:
        return f"{self.path.name} {self._rules}"

    @property
    def was_read(self) -> bool:
        return self._opened is not None

    def read(self, first: int, last: int) -> Array:
        series = self.series()
        try:
            with self._noting_failure():
                return series.read(first, last)
        except (InputError, OSError):
            downloads.discard(self.path)  # The copy may be at fault, so the next try gets another.
            raise

    def excluded(self, samples: Segment) -> list[Segment]:
        return coalesce(part for mask in self.series().masks for part in mask.excluded(samples))

    def discard(self) -> None:
        self._opened = None
        downloads.discard(self.path)

    def series(self) -> StoredSeries:
        """Return the strain as a local file gives it."""
        if self._failure and time.time() < self._failed_at + _SPARED_S:
            raise self._failure.with_traceback(None)
        with self._noting_failure():
            downloads.download(self._url, self.path)
        if self._opened is None:
            stored = list_series(self.path)
            strain = find_strain(stored, self._rules, self.detector)
            expected = self.listed.start_gps, FILE_RATE_HZ, self.length
            if [(own.start_gps, own.rate_hz, own.length) for own in strain] != [expected]:
                raise InputError(f"it is not the strain at {FILE_RATE_HZ} Hz that its name says")
            (self._opened,) = self._rules.mask(self.detector, strain, stored)
        return self._opened

    @contextmanager
    def _noting_failure(self) -> Iterator[None]:
        try:
            yield
        except (InputError, OSError) as error:
            if not isinstance(error, UnwritableError):
                self._failure, self._failed_at = error, time.time()
            raise


class _Marks:
    """The `flags` or the `injections` of a file's series."""

    def __init__(self, file: _File, kind: str) -> None:
        self._file = file
        self._kind = kind

    def __repr__(self) -> str:
        return self._kind

    def __call__(self, start_gps: float, end_gps: float) -> list[Segment]:
        marks = getattr(self._file.series(), self._kind)
        return [part for mark in marks for part in mark(start_gps, end_gps)]
