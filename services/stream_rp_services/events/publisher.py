"""What becomes of a published candidate: its versions on the bus, its line, files and plots."""

import asyncio
import logging
import sqlite3
from collections import deque
from collections.abc import Iterable

from msgspec.structs import replace

from stream_rp.report.rates import false_alarms
from stream_rp.results.candidate_files import FinalCandidate
from stream_rp.results.writer import ResultWriter
from stream_rp.significance.judge import Judged
from stream_rp.significance.record import Record, make_record
from stream_rp.stages.events import Events
from stream_rp_services.bus import conversions, messages
from stream_rp_services.bus.service import Service, Task
from stream_rp_services.events.alert_queue import AlertQueue
from stream_rp_services.events.alerts import Alerts
from stream_rp_services.events.database import CandidateDatabase
from stream_rp_services.events.origin import Origins
from stream_rp_services.events.outbox import Outbox
from stream_rp_services.events.uploads import Uploads

_log = logging.getLogger(__name__)
_REPEAT_S = 3.0


class Publisher:
    """Passes over the candidates that are not published."""

    def __init__(
        self, service: Service, database: sqlite3.Connection, writer: ResultWriter, alerts: Alerts
    ) -> None:
        self._service = service
        self._writer = writer
        self._alerts = alerts
        self.candidates = CandidateDatabase(database, writer)
        self.outbox = Outbox(database, service)
        self._alert_queue = AlertQueue(alerts, database, service)
        self.uploads = Uploads(writer, self._alert_queue)
        self.origins = Origins(has_injections=bool(writer.found_missed.injections))
        self._details: deque[messages.Details] = deque(maxlen=16)
        for version in ("first", "revised"):
            service.metrics.candidates.labels(version)

    def tasks(self) -> list[Task]:
        """Return the work that goes on beside the search."""
        return [
            self._repeat_details(),
            self.outbox.run(),
            self.uploads.write_files(),
            *self._alert_queue.tasks(),
        ]

    def announce(self, stage: Events, new: Iterable[Judged]) -> None:
        """Send the versions that the latest stride has made, each with a rough source."""
        for judged in new:
            if not judged.significance.published:
                continue
            own = self._marked(make_record(judged, stage.rough_source(judged.candidate)))
            if record := self.candidates.announce(own, judged.candidate.time_ns):
                self.outbox.filled.set()
                version = "revised" if record.revision else "first"
                self._service.metrics.candidates.labels(version).inc()
                _log.info(
                    "candidate %s, revision %d: SNR %.1f, ranking %.1f, false alarms %s",
                    *(record.id, record.revision, record.network_snr, record.ranking_statistic),
                    false_alarms(record),
                )

    def close(self, stage: Events, final: Iterable[Judged]) -> None:
        """Infer the sources of candidates that have just become final, and queue their files."""
        for judged in final:
            if not judged.significance.published:
                continue
            settings = self._alerts.settings
            is_significant = settings.is_significant(judged.significance.estimate_hz)
            rough = not (settings.posteriors and (is_significant or judged.is_worth_sampling))
            details = stage.details(stage.capture(judged.candidate), rough=rough)
            own = self._marked(make_record(judged, details.source))
            record = self.candidates.close(judged.id, own)
            self.outbox.filled.set()
            self.uploads.add(
                FinalCandidate(
                    record=record,
                    description=judged.candidate.description,
                    details=details,
                    channels=self._writer.channels,
                    is_significant=self._alerts.is_significant(record),
                ),
                self.origins.of(record),
            )
            self._details.append(conversions.details_message(record.id, details.snapshots))
            self._service.bus.publish(self._details[-1])

    def _marked(self, record: Record) -> Record:
        """Return a record that says which injection it is, if it is one."""
        is_hardware = self.origins.has_hardware_injection(record)
        return replace(self._writer.marked(record), hardware_injection=is_hardware)

    async def _repeat_details(self) -> None:
        """After a lost connection, send the latest series again once the dashboard is back too."""
        bus = self._service.bus
        connections = 1
        while True:
            await asyncio.sleep(_REPEAT_S)
            if bus.connections > connections:
                connections = bus.connections
                await asyncio.sleep(_REPEAT_S)
                for details in list(self._details):
                    bus.publish(details)
