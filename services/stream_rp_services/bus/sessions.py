"""What the embedded broker owes to clients with durable sessions. It outlives the process."""

import logging
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

from stream_rp_services.runtime.lifetime import RateLimiter
from stream_rp_services.runtime.state import open_database

_log = logging.getLogger(__name__)
_MOST_WAITING = 100_000
"""A choice: about 150 MB of candidates, which take a month at the default threshold."""
_TABLES = """
CREATE TABLE IF NOT EXISTS subscriptions (client, filter, qos, PRIMARY KEY (client, filter));
CREATE TABLE IF NOT EXISTS waiting (
    number INTEGER PRIMARY KEY AUTOINCREMENT, client TEXT, topic TEXT, payload BLOB);
CREATE INDEX IF NOT EXISTS by_client ON waiting (client, number);
"""


class Waiting(NamedTuple):
    """A message that a client has yet to acknowledge."""

    number: int
    topic: str
    payload: bytes


class Sessions:
    """Each client's subscriptions and waiting messages, at `path` or else in memory."""

    def __init__(self, path: Path | None) -> None:
        self._database = open_database(path or Path(":memory:"), _TABLES)
        self.subscriptions: dict[str, dict[str, int]] = defaultdict(dict)
        """For each client, the QoS of each of its filters."""
        for client, topic_filter, qos in self._database.execute("SELECT * FROM subscriptions"):
            self.subscriptions[client][topic_filter] = qos
        self._complaints = RateLimiter(3600)

    def subscribe(self, client: str, topic_filter: str, qos: int) -> None:
        """Note a subscription."""
        with self._database as database:
            row = client, topic_filter, qos
            database.execute("REPLACE INTO subscriptions VALUES (?, ?, ?)", row)
        self.subscriptions[client][topic_filter] = qos

    def unsubscribe(self, client: str, topic_filter: str) -> None:
        """End a subscription, if there is one."""
        if self.subscriptions.get(client, {}).pop(topic_filter, None) is not None:
            with self._database as database:
                query = "DELETE FROM subscriptions WHERE client = ? AND filter = ?"
                database.execute(query, (client, topic_filter))

    def forget(self, client: str) -> None:
        """End a client's session, if it has one."""
        if self.subscriptions.pop(client, None) is not None:
            with self._database as database:
                database.execute("DELETE FROM subscriptions WHERE client = ?", (client,))
                database.execute("DELETE FROM waiting WHERE client = ?", (client,))

    def add(self, client: str, topic: str, payload: bytes) -> None:
        """Keep a message for a client."""
        with self._database as database:
            row = client, topic, payload
            database.execute("INSERT INTO waiting VALUES (NULL, ?, ?, ?)", row)
            surplus = database.execute(
                "DELETE FROM waiting WHERE client = ?1 AND number <= "
                "(SELECT number FROM waiting WHERE client = ?1 "
                "ORDER BY number DESC LIMIT 1 OFFSET ?2)",
                (client, _MOST_WAITING),
            )
        if surplus.rowcount and self._complaints.due(client):
            _log.error("%r has %d messages waiting, and loses the oldest", client, _MOST_WAITING)

    def oldest(self, client: str) -> Waiting | None:
        """Return the next message that a client is to get."""
        query = "SELECT number, topic, payload FROM waiting WHERE client = ? ORDER BY 1 LIMIT 1"
        row = self._database.execute(query, (client,)).fetchone()
        return Waiting(*row) if row else None

    def acknowledge(self, message: Waiting) -> None:
        """Drop a message that has arrived."""
        with self._database as database:
            database.execute("DELETE FROM waiting WHERE number = ?", (message.number,))
