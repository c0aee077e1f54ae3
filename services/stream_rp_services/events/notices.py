"""The daemon's IGWN notices: when one is due, and its way to the candidate's folder and the bus."""

import asyncio
import logging
import sqlite3
import time
from collections import deque

from stream_rp.inference.sky_map import SkyMap
from stream_rp.io.layout import ALERT, candidate_dir
from stream_rp.io.notices import is_retraction, notice, retraction
from stream_rp.results.writer import ResultWriter
from stream_rp.settings import AlertSettings
from stream_rp.significance.record import Record
from stream_rp_services.bus.service import Service
from stream_rp_services.events.outbox import Outbox
from stream_rp_services.runtime.lifetime import in_background, until_set

_log = logging.getLogger(__name__)


class Notices:
    """They are made beside the search, in the order in which they fall due."""

    def __init__(
        self,
        database: sqlite3.Connection,
        service: Service,
        writer: ResultWriter,
        settings: AlertSettings,
    ) -> None:
        self._database = database
        self._writer = writer
        self._settings = settings
        self.outbox = Outbox(database, service, "notices", service.bus.address.notices_topic)
        self.unmade: deque[tuple[Record, SkyMap | None]] = deque()
        self._queued = asyncio.Event()
        self._announced: set[str] = set()
        """The open candidates that have had their first."""

    def announce(self, record: Record, sky_map: SkyMap | None) -> None:
        """Take a version of an open candidate. The first significant one gets a notice."""
        if record.id not in self._announced and self._settings.is_significant(record.best_far_hz):
            self._announced.add(record.id)
            self.add(record, sky_map)

    def add(self, record: Record, sky_map: SkyMap | None) -> None:
        """Queue a notice of this version."""
        self.unmade.append((record, sky_map))
        self._queued.set()

    def close(self, record: Record, sky_map: SkyMap | None) -> None:
        """Take a final version. If it is significant no longer, its notice is retracted."""
        is_announced = record.id in self._announced or self._has_one(record)
        self._announced.discard(record.id)
        if is_announced or self._settings.is_significant(record.best_far_hz):
            self.add(record, sky_map)

    async def run(self) -> None:
        """Make each queued notice."""
        while True:
            await until_set(self._queued, 1)
            while self.unmade:
                self._send(await in_background(self._make_first))

    def make_rest(self) -> None:
        """Make what is still queued, at once."""
        while self.unmade:
            self._send(self._make_first())

    def _has_one(self, record: Record) -> bool:
        return (candidate_dir(self._writer.folder, record.id) / ALERT).exists()

    def _make_first(self) -> bytes | None:
        record, sky_map = self.unmade[0]
        if is_retraction(candidate_dir(self._writer.folder, record.id) / ALERT):
            _log.info("%s has been retracted, and gets no further notice", record.id)
            return None
        if self._settings.is_significant(record.best_far_hz):
            content = notice(record, sky_map, time.time())
        else:
            content = retraction(record.id, time.time())
        self._writer.write_candidate(record.id, {ALERT: content})
        return content

    def _send(self, content: bytes | None) -> None:
        self.unmade.popleft()
        if content is not None:
            with self._database:
                self._database.execute("INSERT INTO notices (line) VALUES (?)", [content.decode()])
            self.outbox.filled.set()
