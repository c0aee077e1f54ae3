"""What the dashboard keeps across a restart."""

from pathlib import Path

import msgspec

from stream_rp.views.board import Board
from stream_rp_services.bus.messages import Details
from stream_rp_services.daemon.journal import get_fact, open_database, set_fact

_WINDOW_S = 86400.0
_MOST_DETAILS = 200
_TABLES = "CREATE TABLE IF NOT EXISTS details (id TEXT PRIMARY KEY, message BLOB);"


class History:
    """The board, and the series of the latest candidates."""

    def __init__(self, path: Path) -> None:
        self._database = open_database(path, _TABLES)
        saved = get_fact(self._database, "board")
        self.board = msgspec.convert(saved, Board) if saved else Board(_WINDOW_S)

    def save(self) -> None:
        """Write the board."""
        with self._database:
            set_fact(self._database, "board", msgspec.to_builtins(self.board))

    def add_details(self, details: Details) -> None:
        """Keep a candidate's series."""
        with self._database as database:
            row = details.id, msgspec.msgpack.encode(details)
            number = database.execute("REPLACE INTO details VALUES (?, ?)", row).lastrowid or 0
            database.execute("DELETE FROM details WHERE rowid <= ?", (number - _MOST_DETAILS,))

    def details(self, candidate_id: str) -> Details | None:
        """Return a candidate's series, if they are kept."""
        query = "SELECT message FROM details WHERE id = ?"
        row = self._database.execute(query, (candidate_id,)).fetchone()
        return msgspec.msgpack.decode(row[0], type=Details) if row else None
