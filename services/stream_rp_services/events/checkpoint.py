"""How far the search has come, with its livetime and latest triggers, kept across a restart."""

import logging
import sqlite3
from collections.abc import Collection
from pathlib import Path

import msgspec
import numpy as np

from stream_rp.core.time import RATE_HZ, Segment, to_samples
from stream_rp.errors import InputError
from stream_rp.io.atomic import remove_partials
from stream_rp.io.damage import set_aside
from stream_rp.io.events_jsonl import EventsFile
from stream_rp.io.layout import EVENTS, SUMMARY, TRIGGER_FILES
from stream_rp.results.folder import stored_summary
from stream_rp.results.livetime import Livetime
from stream_rp.results.writer import ResultWriter
from stream_rp.search.triggers import TRIGGER
from stream_rp.significance.background import Background
from stream_rp.stages.findings import Findings
from stream_rp_services.runtime.state import get_fact, set_fact

_log = logging.getLogger(__name__)
_FILE_S = 600
_LISTED = 1000
"""summary.json lists only so many of the latest gaps, gates and updates."""


class _Saved(msgspec.Struct):
    span: tuple[int, int] | None = None
    accounts: dict[str, Livetime] = {}


def _from_summary(folder: Path) -> _Saved:
    """Rebuild a checkpoint that is lost. summary.json is at most 5 s older."""
    summary = stored_summary(folder)
    if not summary:
        return _Saved()
    try:
        span = Segment(*map(to_samples, summary["gps_span"]))
        detectors = summary["detectors"].items()
        accounts = {name: Livetime.from_summary(entry, span) for name, entry in detectors}
    except (LookupError, TypeError, ValueError, AttributeError, msgspec.ValidationError) as error:
        set_aside(
            folder / SUMMARY, InputError(f"it is damaged ({error!r})"), "livetime starts anew"
        )
        return _Saved()
    if span.start == span.end:
        return _Saved()
    _log.warning("the checkpoint is lost, so the place and the livetime are taken from %s", SUMMARY)
    return _Saved(span, accounts)


class Checkpoint:
    """Gives the writer each stride once, even if it is searched again after a restart."""

    def __init__(self, database: sqlite3.Connection, writer: ResultWriter) -> None:
        self._database = database
        self._writer = writer
        self._triggers: list[tuple[int, str, bytes]] = []
        self._saved_changes = 0
        saved = get_fact(database, "records", _Saved) or _from_summary(writer.folder)
        self.segment = Segment(*saved.span) if saved.span else None
        """The whitened samples that have been noted."""
        writer.livetimes.update(saved.accounts)
        writer.found_missed.resume(get_fact(database, "injections_in_data", list[float]) or [])
        for livetime in writer.livetimes.values():
            writer.found_missed.add_data(livetime.present)
        self._count_earlier_candidates()
        for folder in (writer.folder, writer.folder / TRIGGER_FILES):
            remove_partials(folder)

    def add(self, findings: Findings, partial: Collection[str] = ()) -> bool:
        """Note a stride, and tell whether it is new."""
        start, end = next(iter(findings.strides.values())).block.segment
        if self.segment and end <= self.segment.end:
            return False
        self.segment = Segment(self.segment.start if self.segment else start, end)
        self._writer.count_strides(findings, partial)
        for detector, triggers in findings.triggers.items():
            self._triggers.append((start, detector, triggers.tobytes()))
        return True

    def go_back(self, end: int | None) -> None:
        """Take the strides from the whitened sample `end` on as new, or else all. Then `save`."""
        start = self.segment.start if self.segment else end
        self.segment = None if start is None or end is None else Segment(min(start, end), end)
        self.save()

    def save(self) -> None:
        """Put what is new into the transaction under way."""
        livetimes = dict(self._writer.livetimes)
        for livetime in livetimes.values():
            livetime.keep_latest(_LISTED)
        set_fact(self._database, "records", msgspec.to_builtins(_Saved(self.segment, livetimes)))
        found_missed = self._writer.found_missed
        if found_missed.changes != self._saved_changes:
            set_fact(self._database, "injections_in_data", found_missed.times_in_data)
            self._saved_changes = found_missed.changes
        self._database.executemany("INSERT INTO triggers VALUES (?, ?, ?)", self._triggers)
        self._triggers.clear()

    def write_triggers(self, *, due: bool = False) -> None:
        """Move the saved triggers into a file, if they are `due` or fill one."""
        (first,) = self._database.execute("SELECT min(sample) FROM triggers").fetchone()
        if first is None or self.segment is None:
            return
        if not due and self.segment.end - first < _FILE_S * RATE_HZ:
            return
        start_gps = first // RATE_HZ
        end_gps = -(-self.segment.end // RATE_HZ)
        folder = self._writer.folder
        name = f"{TRIGGER_FILES}/triggers-{start_gps}-{end_gps - start_gps}.hdf"
        # A crash after the file was written, and before its rows were deleted, leaves a twin.
        twins = set(folder.glob(f"{TRIGGER_FILES}/triggers-{start_gps}-*.hdf")) - {folder / name}
        rows = self._database.execute("SELECT detector, data FROM triggers ORDER BY rowid")
        with self._writer.trigger_file(name) as file:
            for detector, data in rows:
                file.add(detector, np.frombuffer(data, TRIGGER))
        if get_fact(self._database, "rotated_from") != start_gps:
            for twin in twins:
                twin.unlink()
        with self._database:
            self._database.execute("DELETE FROM triggers")
            set_fact(self._database, "rotated_from", start_gps)

    def write_summary(self, background: Background | None) -> None:
        """Write summary.json, from the first strain to the last, and found-and-missed.json."""
        livetimes = self._writer.livetimes.values()
        present = [segment for livetime in livetimes for segment in livetime.present]
        start = min((segment.start for segment in present), default=0)
        end = max((segment.end for segment in present), default=0)
        if self.segment and any(livetime.listed_from > 0 for livetime in livetimes):
            start = self.segment.start
        self._writer.write_summary(Segment(start, end), background)
        self._writer.write_found_missed()

    def _count_earlier_candidates(self) -> None:
        """Read events.jsonl. This happens once, before the service starts."""
        self._writer.published = 0
        for record in EventsFile(self._writer.folder / EVENTS):
            self._writer.count_published(record)
