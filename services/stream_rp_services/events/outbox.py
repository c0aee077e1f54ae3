"""Delivery of candidates and notices to the bus, at least once, whatever happens to the broker."""

import asyncio
import logging
import sqlite3
import time

import aiomqtt

from stream_rp_services.bus.service import Service
from stream_rp_services.runtime.lifetime import until_set

_log = logging.getLogger(__name__)
_SETTLED_S = 4.0
"""A broker that dies this soon after taking a candidate may not have passed it on. And for this
long after its return, a subscriber may not be back."""
_REFUSED_S = 2.0
"""How soon a refused candidate is offered again."""
_MOST = 100_000


class Outbox:
    """Sends a table's lines, and drops each only when the broker has outlived the sending."""

    def __init__(
        self, database: sqlite3.Connection, service: Service, table: str, topic: str
    ) -> None:
        self._table = table
        self._database = database
        self._service = service
        self._bus = service.bus
        self._bus.protocol = aiomqtt.ProtocolVersion.V5
        self._topic = topic
        self._metrics = service.metrics
        self.filled = asyncio.Event()
        self._sent: dict[int, float] = {}
        self._connection = 0
        self._repeat_at: float | None = None
        (left,) = database.execute(f"SELECT count(*) FROM {table}").fetchone()
        self._troubled_until = 0.0 if left else time.monotonic() + 2 * _SETTLED_S

    async def run(self) -> None:
        """Send whatever is put in."""
        while True:
            await self.send()
            await until_set(self.filled, _REFUSED_S if self._bus.refusal else 0.2)

    async def send(self) -> None:
        """Send what has not gone out over the present connection."""
        now, connected_at = time.monotonic(), self._bus.connected_at
        if connected_at is not None and self._connection != self._bus.connections:
            self._connection, self._sent = self._bus.connections, {}
            returned = self._connection > 1 or connected_at > self._troubled_until
            self._repeat_at = connected_at + _SETTLED_S if returned else None
        if self._repeat_at is not None and now > self._repeat_at:
            self._sent, self._repeat_at = {}, None
        (count,) = self._database.execute(f"SELECT count(*) FROM {self._table}").fetchone()
        self._metrics.outbox.labels(self._topic).set(count)
        if count > _MOST:
            _log.error("the outbox of %s is full: its oldest are now only on the disk", self._topic)
            self._metrics.dropped.labels("outbox").inc(count - _MOST)
            oldest = f"SELECT number FROM {self._table} ORDER BY number LIMIT ?"
            self._retire([row[0] for row in self._database.execute(oldest, (count - _MOST,))])
        if connected_at is None or count == 0:
            return
        unsent = (
            f"SELECT number, line FROM {self._table} WHERE number > ? ORDER BY number LIMIT 1000"
        )
        for number, line in self._database.execute(
            unsent, (max(self._sent, default=0),)
        ).fetchall():
            is_taken = await self._bus.publish_acknowledged(self._topic, line.encode())
            self._service.side_faults[self._table] = self._bus.refusal
            if not is_taken:
                return
            self._sent[number] = time.monotonic()
        if self._repeat_at is None and self._bus.connected_at == connected_at:
            self._retire([number for number, at in self._sent.items() if now - at > _SETTLED_S])

    async def finish(self) -> None:
        """Send what is left. What the broker has taken will not be sent again."""
        await self.send()
        if self._bus.connected_at is not None:
            self._retire(list(self._sent))

    def _retire(self, numbers: list[int]) -> None:
        if numbers:
            with self._database:
                self._database.executemany(
                    f"DELETE FROM {self._table} WHERE number = ?", zip(numbers)
                )
            self._sent = {n: at for n, at in self._sent.items() if n > max(numbers)}
