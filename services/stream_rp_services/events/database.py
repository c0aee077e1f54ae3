"""The candidates that have been published, so that a restart neither repeats nor loses one.

After a crash the last seconds are searched again. What they yield is matched by time with what the
database holds, and keeps its id.
"""

import sqlite3
from pathlib import Path

from msgspec.structs import replace

from stream_rp.core.time import NS_PER_S
from stream_rp.events.clustering import CLUSTER_NS
from stream_rp.io.events_jsonl import parse_record
from stream_rp.io.layout import EVENTS
from stream_rp.results.writer import ResultWriter
from stream_rp.significance.record import Record
from stream_rp.significance.related import Warnings
from stream_rp_services.events.mending import mend_candidates
from stream_rp_services.runtime.state import open_database

_KEPT_NS = 600 * NS_PER_S
_ROUNDING = 1e-3
_TABLES = """
CREATE TABLE IF NOT EXISTS candidates (id TEXT PRIMARY KEY, time_ns INTEGER, line TEXT, stage TEXT);
CREATE TABLE IF NOT EXISTS outbox (number INTEGER PRIMARY KEY AUTOINCREMENT, line TEXT);
CREATE TABLE IF NOT EXISTS notices (number INTEGER PRIMARY KEY AUTOINCREMENT, line TEXT);
CREATE TABLE IF NOT EXISTS triggers (sample INTEGER, detector TEXT, data BLOB);
CREATE TABLE IF NOT EXISTS alerts (id TEXT PRIMARY KEY);
CREATE TABLE IF NOT EXISTS origins (id TEXT PRIMARY KEY, origin TEXT);
"""


def open_events_database(path: Path) -> sqlite3.Connection:
    """Open or create the database of the events service."""
    return open_database(path, _TABLES)


class CandidateDatabase:
    """A candidate is open, perhaps sampling, then final, and then written to events.jsonl."""

    def __init__(self, database: sqlite3.Connection, writer: ResultWriter) -> None:
        self._database = database
        self._writer = writer
        mend_candidates(database, writer.folder / EVENTS, _KEPT_NS)
        self._inherited: dict[str, tuple[int, float | None]] = {}
        """The time and the cut of each candidate of an earlier process."""
        self._warnings = Warnings()
        for time_ns, line in database.execute("SELECT time_ns, line FROM candidates ORDER BY 1"):
            record = parse_record(line)
            self._inherited[record.id] = time_ns, record.early_warning_hz
            self._warnings.add(record)
        self._aliases: dict[str, str] = {}
        unwritten = "SELECT id, line FROM candidates WHERE stage = 'final' ORDER BY time_ns"
        for own_id, line in database.execute(unwritten).fetchall():
            self._write(own_id, parse_record(line))

    def announce(self, record: Record, time_ns: int) -> Record | None:
        """Put a version into the outbox, unless one as good is out already. Return it if it is."""
        own_id = self._identify(record, time_ns)
        old, stage = self._find(own_id)
        if old is not None:
            better = record.ranking_statistic > old.ranking_statistic + _ROUNDING
            better |= record.network_snr > old.network_snr + _ROUNDING
            if stage != "open" or (own_id in self._inherited and not better):
                return None
            record = replace(record, id=own_id, revision=old.revision + 1)
        else:
            record = replace(record, revision=0)
        record = replace(record, related=self._warnings.before(record))
        self._warnings.add(record)
        with self._database:
            row = own_id, time_ns, record.as_json()
            self._database.execute("REPLACE INTO candidates VALUES (?, ?, ?, 'open')", row)
            self._database.execute("INSERT INTO outbox (line) VALUES (?)", row[2:])
        return record

    def is_open(self, judged_id: str) -> bool:
        """Tell whether a candidate may yet be closed. After a restart, it may have been."""
        return self._find(self._aliases.get(judged_id, judged_id))[1] == "open"

    def close(
        self, judged_id: str, final: Record | None = None, *, sampled: bool = False
    ) -> Record:
        """Publish what `final` says of the source, and return that version.

        It is written once, unless the candidate is still to be `sampled`.
        """
        own_id = self._aliases.pop(judged_id, judged_id)
        record, stage = self._find(own_id)
        assert record is not None
        if stage != "open":
            return record
        if final is not None and not final.classification:
            final = record
        return self._move_on(record, final, "sampling" if sampled else "final")

    def sampling(self) -> list[str]:
        """Return the ids of those that wait for their posteriors."""
        query = "SELECT id FROM candidates WHERE stage = 'sampling' ORDER BY time_ns"
        return [own_id for (own_id,) in self._database.execute(query)]

    def end_sampling(self, own_id: str, sampled: Record | None) -> Record:
        """Publish what the posterior says, if there is one. Write that version, and return it."""
        record, _ = self._find(own_id)
        assert record is not None
        return self._move_on(record, sampled, "final")

    def close_inherited(self, before_ns: int) -> None:
        """Close what an earlier process left open and this one has not found again."""
        for own_id in [key for key, (at, _) in self._inherited.items() if at < before_ns]:
            if own_id not in self._aliases.values():
                if self._find(own_id)[1] == "open":
                    self.close(own_id)
                del self._inherited[own_id]

    def forget(self, now_ns: int) -> None:
        """Drop, with the transaction under way, what no restart can meet again."""
        old = "DELETE FROM candidates WHERE stage = 'written' AND time_ns < ?"
        self._database.execute(old, (now_ns - _KEPT_NS,))

    def _move_on(self, record: Record, source: Record | None, stage: str) -> Record:
        with self._database:
            if source is not None:
                record = replace(record.with_source_of(source), revision=record.revision + 1)
                self._database.execute("INSERT INTO outbox (line) VALUES (?)", [record.as_json()])
            update = "UPDATE candidates SET stage = ?, line = ? WHERE id = ?"
            self._database.execute(update, (stage, record.as_json(), record.id))
        if stage == "final":
            self._write(record.id, record)
        return record

    def _identify(self, record: Record, time_ns: int) -> str:
        judged_id = record.id
        if judged_id not in self._aliases:
            near = (
                key
                for key, (at, cut_hz) in self._inherited.items()
                if abs(at - time_ns) < CLUSTER_NS and cut_hz == record.early_warning_hz
            )
            self._aliases[judged_id] = next(near, judged_id)
        return self._aliases[judged_id]

    def _find(self, own_id: str) -> tuple[Record | None, str]:
        query = "SELECT line, stage FROM candidates WHERE id = ?"
        row = self._database.execute(query, (own_id,)).fetchone()
        return (parse_record(row[0]), row[1]) if row else (None, "")

    def _write(self, own_id: str, record: Record) -> None:
        self._writer.append_event(record)
        with self._database:
            self._database.execute("UPDATE candidates SET stage = 'written' WHERE id = ?", [own_id])
