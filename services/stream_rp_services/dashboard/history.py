"""What the dashboard keeps across a restart, and the candidates that it takes in."""

import logging
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import msgspec
from msgspec import Meta, Struct

from stream_rp.events.candidate import SCHEMA
from stream_rp.report.board import Board
from stream_rp.settings import RetentionSettings
from stream_rp_services.bus.messages import Amount, Count, Details, Detector, Name, Text
from stream_rp_services.bus.wire import Refused
from stream_rp_services.runtime.state import get_fact, open_database, set_fact

_log = logging.getLogger(__name__)

# These are choices, which bound the page, the database and the time to start.
_WINDOW_S = 86400.0
"""How far back the plots reach."""
_MOST_DETAILS = 200
"""The candidates whose series are kept."""
_SHARE_OF_DISK = 0.1
"""How much of --max-disk those may take."""
_TAIL_BYTES = 2**20
"""How much of the end of events.jsonl is read for candidates that were missed."""

_TABLES = "CREATE TABLE IF NOT EXISTS details (id TEXT PRIMARY KEY, message BLOB);"


class History:
    """The board, and the series of the latest candidates."""

    def __init__(self, path: Path, limits: RetentionSettings) -> None:
        self._limits = limits
        self._database = open_database(path, _TABLES)
        saved = get_fact(self._database, "board")
        self.board = msgspec.convert(saved, Board) if saved else Board()
        self.board.window_s = min(_WINDOW_S, limits.keep_s)

    def forget(self, now_gps: float) -> None:
        """Drop from the page the candidates that are older than --keep, with their series."""
        for key, record in list(self.board.candidates.items()):
            if record["gps_time"] < now_gps - self._limits.keep_s:
                del self.board.candidates[key]
                with self._database as database:
                    database.execute("DELETE FROM details WHERE id = ?", (key,))

    def save(self) -> None:
        """Write the board."""
        with self._database:
            set_fact(self._database, "board", msgspec.to_builtins(self.board))

    def add_details(self, details: Details) -> None:
        """Keep a candidate's series."""
        with self._database as database:
            message = msgspec.msgpack.encode(details)
            cursor = database.execute("REPLACE INTO details VALUES (?, ?)", (details.id, message))
            number = cursor.lastrowid or 0
            fitting = _SHARE_OF_DISK * self._limits.most_bytes / len(message)
            most = int(min(_MOST_DETAILS, max(1, fitting)))
            database.execute("DELETE FROM details WHERE rowid <= ?", (number - most,))

    def details(self, candidate_id: str) -> Details | None:
        """Return a candidate's series, if they are kept."""
        query = "SELECT message FROM details WHERE id = ?"
        row = self._database.execute(query, (candidate_id,)).fetchone()
        return msgspec.msgpack.decode(row[0], type=Details) if row else None


_Number = Annotated[float, Meta(ge=-1e12, le=1e12)]
_Probability = Annotated[float, Meta(ge=0, le=1)]
_Rate = Annotated[float, Meta(gt=0, le=1e12)]


class _Template(Struct):
    mass1: Amount
    mass2: Amount
    spin1z: _Number
    spin2z: _Number
    chirp_mass: Amount


class _Seen(Struct):
    snr: Amount


class _Record(Struct):
    """The fields of a candidate that the page shows, within bounds that it can draw."""

    schema: Annotated[int, Meta(ge=1, le=SCHEMA)]
    id: Name
    revision: Count
    gps_time: Annotated[float, Meta(ge=0, le=4e9)]
    network_snr: Amount
    ranking_statistic: _Number
    far_hz: _Rate | None
    far_is_upper_limit: bool
    template: _Template
    detectors: dict[Detector, _Seen]
    missing: Annotated[list[Text], Meta(max_length=4096)] = []
    early_warning_seconds: Amount = 0.0
    far_estimate_hz: _Rate | None = None
    ranking_terms: Annotated[dict[Name, _Number], Meta(max_length=16)] = {}
    early_warning_hz: Amount | None = None
    p_astro: _Probability | None = None
    classification: Annotated[dict[Name, _Probability], Meta(max_length=16)] | None = None
    chirp_mass_interval: tuple[Amount, Amount, Amount] | None = None
    distance_interval_mpc: tuple[Amount, Amount, Amount] | None = None
    flagged: list[Detector] = []
    related: Annotated[list[Name], Meta(max_length=256)] = []


def parse_record(payload: bytes) -> dict[str, Any]:
    """Return the fields of a candidate that the page shows."""
    try:
        return dict(msgspec.to_builtins(msgspec.json.decode(payload, type=_Record)))
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise Refused("invalid", str(error)[:200]) from error


def latest_records(path: Path) -> Iterator[dict[str, Any]]:
    """Yield the last candidates in a file, if it exists."""
    if not path.is_file():
        return
    with path.open("rb") as file:
        size = file.seek(0, os.SEEK_END)
        start = file.seek(max(0, size - _TAIL_BYTES))
        # What follows the last newline is a line that is still being written, or nothing.
        *lines, _ = file.read().split(b"\n")
    if start > 0:
        lines = lines[1:]  # The first has lost its beginning.
    for line in lines:
        try:
            yield parse_record(line)
        except Refused as error:
            _log.warning("%s has a line that is no candidate: %s", path, error)
