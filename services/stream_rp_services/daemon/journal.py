"""The database in which `events` keeps what must survive a crash."""

import json
import sqlite3
from pathlib import Path
from typing import Any

from stream_rp.errors import InputError
from stream_rp.io.reading import reading
from stream_rp.io.versions import require_version

VERSION = 1
_TABLES = """
CREATE TABLE IF NOT EXISTS candidates (id TEXT PRIMARY KEY, time_ns INTEGER, line TEXT, stage TEXT);
CREATE TABLE IF NOT EXISTS outbox (number INTEGER PRIMARY KEY AUTOINCREMENT, line TEXT);
CREATE TABLE IF NOT EXISTS triggers (sample INTEGER, detector TEXT, data BLOB);
CREATE TABLE IF NOT EXISTS alerts (id TEXT PRIMARY KEY);
"""


def open_journal(path: Path) -> sqlite3.Connection:
    """Open or create the journal."""
    return open_database(path, _TABLES)


def open_database(path: Path, tables: str) -> sqlite3.Connection:
    """Open or create a service's database. Each commit reaches the disk before it returns."""
    with reading(path):
        try:
            journal = sqlite3.connect(path)
            require_version("state", journal.execute("PRAGMA user_version").fetchone()[0], VERSION)
            journal.executescript(
                f"PRAGMA journal_mode=WAL; PRAGMA synchronous=FULL; {tables}"
                "CREATE TABLE IF NOT EXISTS facts (name TEXT PRIMARY KEY, value TEXT);"
                f"PRAGMA user_version={VERSION};"
            )
        except sqlite3.DatabaseError as error:
            raise InputError(f"the database cannot be opened ({error})") from error
    return journal


def get_fact(journal: sqlite3.Connection, name: str) -> Any:
    """Return a saved value, or None."""
    row = journal.execute("SELECT value FROM facts WHERE name = ?", (name,)).fetchone()
    return row and json.loads(row[0])


def set_fact(journal: sqlite3.Connection, name: str, value: object) -> None:
    """Save a value with the transaction that is under way."""
    journal.execute("REPLACE INTO facts VALUES (?, ?)", (name, json.dumps(value)))
