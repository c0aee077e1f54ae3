"""What a service keeps across a restart: small JSON files, and SQLite databases."""

import json
import sqlite3
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from stream_rp.errors import InputError
from stream_rp.io.atomic import atomic_path
from stream_rp.io.reading import reading, require_version

VERSION = 1


def read_state(path: Path) -> dict[str, Any]:
    """Return what was saved, or nothing at the first start."""
    if not path.exists():
        return {}
    with reading(path):
        try:
            state = dict(json.loads(path.read_bytes()))
            require_version("state", state.pop("version"), VERSION)
        except (json.JSONDecodeError, UnicodeError, KeyError, TypeError) as error:
            raise InputError("it is damaged; delete it, and the service starts afresh") from error
    return state


def write_state(path: Path, state: Mapping[str, Any]) -> None:
    """Save `state`, whole or not at all."""
    with atomic_path(path) as partial:
        partial.write_text(json.dumps({"version": VERSION, **state}), encoding="utf-8")


def open_database(path: Path, tables: str) -> sqlite3.Connection:
    """Open or create a service's database. Each commit reaches the disk before it returns."""
    with reading(path):
        try:
            database = sqlite3.connect(path)
            require_version("state", database.execute("PRAGMA user_version").fetchone()[0], VERSION)
            database.executescript(
                f"PRAGMA journal_mode=WAL; PRAGMA synchronous=FULL; {tables}"
                "CREATE TABLE IF NOT EXISTS facts (name TEXT PRIMARY KEY, value TEXT);"
                f"PRAGMA user_version={VERSION};"
            )
        except sqlite3.DatabaseError as error:
            raise InputError(f"the database cannot be opened ({error})") from error
    return database


def get_fact(database: sqlite3.Connection, name: str) -> Any:
    """Return a saved value, or None."""
    row = database.execute("SELECT value FROM facts WHERE name = ?", (name,)).fetchone()
    return row and json.loads(row[0])


def set_fact(database: sqlite3.Connection, name: str, value: object) -> None:
    """Save a value with the transaction that is under way."""
    database.execute("REPLACE INTO facts VALUES (?, ?)", (name, json.dumps(value)))
