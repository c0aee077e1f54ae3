"""The one writer of an output folder. docs/formats.md describes its files.

The daemon's files take their places one by one. A replay's stay hidden until all are written.
"""

import heapq
import json
import math
import os
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, closing, contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from msgspec.structs import replace

from stream_rp.bank.weights import LOWEST_THRESHOLD
from stream_rp.core.time import RATE_HZ, Segment
from stream_rp.core.version import __version__
from stream_rp.factors.model import Factors
from stream_rp.io import layout
from stream_rp.io.atomic import atomic_path
from stream_rp.io.background_hdf import write_background
from stream_rp.io.triggers_hdf import TriggerWriter
from stream_rp.results.found_missed import FoundMissed
from stream_rp.results.livetime import Livetime, count_findings
from stream_rp.search.engine import group_thresholds
from stream_rp.settings import FactorSettings, SearchSettings
from stream_rp.significance.background import Background
from stream_rp.significance.record import Record
from stream_rp.simulation.signals import Injection
from stream_rp.stages.findings import Findings
from stream_rp.stages.worker import look_ahead

SCHEMA = 1

Placer = Callable[[Path], AbstractContextManager[Path]]
"""Gives the path to write to, for what is to become a file."""


@dataclass(frozen=True)
class BankFacts:
    """What the summary says of the bank and its factors."""

    settings: FactorSettings
    templates: int
    lowest_threshold: float

    @classmethod
    def of(cls, factors: Factors, search: SearchSettings) -> "BankFacts":
        """Take them from the factors."""
        lowest_threshold = float(group_thresholds(factors, search).min())
        return cls(factors.settings, len(factors.bank), lowest_threshold)


class ResultWriter:
    """Keeps count of what a search has done and found, and writes the files."""

    def __init__(
        self,
        folder: Path,
        search: SearchSettings,
        injections: Sequence[Injection] = (),
        place: Placer = atomic_path,
    ) -> None:
        self.folder = folder
        self._search = search
        self._place = place
        self._reported_changes: int | None = None
        self.bank: BankFacts | None = None
        self.livetimes: dict[str, Livetime] = {}
        self.channels: dict[str, str] = {}
        """The name of each detector's strain."""
        self.found_missed = FoundMissed(injections)
        self.published = 0

    def add_detector(self, detector: str) -> Livetime:
        """List a detector in the results, even if it is never searched. Return its livetime."""
        return self.livetimes.setdefault(detector, Livetime())

    def describe_bank(self, factors: Factors) -> None:
        """Note what the summary says of the bank and its factors, once there are any."""
        self.bank = BankFacts.of(factors, self._search)

    def count_strides(self, findings: Findings, partial: Collection[str] = ()) -> None:
        """Note the time that has been searched, in the detectors `partial` by part of the bank."""
        for detector, stride in findings.strides.items():
            self.add_detector(detector)
            self.found_missed.add_data(stride.block.present)
        count_findings(self.livetimes, findings, partial)

    def marked(self, record: Record) -> Record:
        """Return a candidate with the row of the injection that it matches, if any."""
        return replace(record, injection=self.found_missed.injection_of(record))

    def count_published(self, record: Record) -> None:
        """Note a published candidate, in its final version."""
        self.published += 1
        self.found_missed.add_candidate(record)

    @contextmanager
    def events_file(self, disorder_s: float) -> Iterator[Callable[[Record], None]]:
        """Yield a function that takes the lines of a new events.jsonl, which is in order of time.

        They must come by the time of their triggers, to within `disorder_s`.
        """
        waiting: list[tuple[float, str]] = []
        with self._place(self.folder / layout.EVENTS) as path, path.open("wb") as file:

            def write_before(gps_time: float) -> None:
                while waiting and waiting[0][0] < gps_time:
                    file.write(f"{heapq.heappop(waiting)[1]}\n".encode())

            def take(record: Record) -> None:
                heapq.heappush(waiting, (record.gps_time, record.as_json()))
                write_before(record.trigger_gps - disorder_s)

            yield take
            write_before(math.inf)

    def append_event(self, record: Record) -> None:
        """Add a published candidate to events.jsonl, whole or not at all, and count it."""
        path = self.folder / layout.EVENTS
        unwritten = f"{record.as_json()}\n".encode()
        # With a buffer, closing would write the rest of a line whose start was taken back.
        with path.open("ab", buffering=0) as file:
            size = file.tell()
            try:
                while unwritten:
                    unwritten = unwritten[file.write(unwritten) :]
                os.fsync(file.fileno())
            except OSError:
                os.truncate(path, size)
                raise
        self.count_published(record)

    def write_candidate(self, candidate_id: str, files: Mapping[str, bytes]) -> None:
        """Write what `candidate_files` has made into a candidate's folder."""
        for name, content in files.items():
            with self._place(layout.candidate_dir(self.folder, candidate_id) / name) as path:
                path.write_bytes(content)

    @contextmanager
    def trigger_file(self, name: str) -> Iterator[TriggerWriter]:
        """Open a file for the triggers of all detectors."""
        with (
            self._place(self.folder / name) as path,
            closing(TriggerWriter(path, self.livetimes)) as writer,
        ):
            yield writer

    def write_background(self, background: Background) -> None:
        """Write background.hdf."""
        with self._place(self.folder / layout.BACKGROUND) as path:
            write_background(path, background)

    def write_summary(
        self, within: Segment, background: Background | None, **facts: Any
    ) -> dict[str, Any]:
        """Write summary.json for a segment, and return it. At first there may be no search yet."""
        lowest_threshold = self._search.snr_threshold or LOWEST_THRESHOLD
        if self.bank is not None:
            lowest_threshold = self.bank.lowest_threshold
        summary: dict[str, Any] = {
            "stream_rp_version": __version__,
            "gps_span": within.in_seconds(),
            "settings": asdict(self._search) | {"snr_threshold": lowest_threshold},
            "background": {} if background is None else background.curves(),
        }
        if self.bank is not None and background is not None:
            settings = self.bank.settings
            summary["templates"] = self.bank.templates
            summary["settings"] = asdict(settings) | summary["settings"]
            summary["early_warning"] = [
                {"cut_hz": cut_hz, "background": background.curves(cut_hz)}
                for cut_hz in settings.early_warning_hz
            ]
            summary["look_ahead_seconds"] = look_ahead(settings) / RATE_HZ
        summary |= facts
        summary["significant_candidates"] = self.published
        summary["detectors"] = {
            detector: livetime.summary(within)
            for detector, livetime in sorted(self.livetimes.items())
        }
        write_json(self.folder / layout.SUMMARY, summary, self._place)
        return summary

    def recovery(self) -> dict[str, Any] | None:
        """Return what became of the injections, if there are any."""
        if not self.found_missed.injections:
            return None
        return self.found_missed.report(self._search.far_threshold_hz)

    def write_found_missed(self) -> None:
        """Write the `recovery`, if it has changed."""
        changes = self.found_missed.changes
        if changes != self._reported_changes and (recovery := self.recovery()):
            write_json(self.folder / layout.INJECTIONS, recovery, self._place)
            self._reported_changes = changes


def write_json(target: Path, content: Mapping[str, Any], place: Placer) -> None:
    """Write summary.json or found-and-missed.json."""
    text = json.dumps({"schema": SCHEMA, **content}, indent=2, allow_nan=False)
    with place(target) as path:
        path.write_text(text + "\n", encoding="utf-8")
