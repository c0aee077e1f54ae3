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
from stream_rp_services.events.notices import Notices
from stream_rp_services.events.origin import Origins
from stream_rp_services.events.outbox import Outbox
from stream_rp_services.events.posteriors import Posteriors, Sampled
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
        self._outbox = Outbox(database, service, "outbox", service.bus.address.events_topic)
        self._notices = Notices(database, service, writer, alerts.settings)
        self._posteriors = Posteriors(writer.folder, self._update)
        self._alert_queue = AlertQueue(alerts, database, service)
        self.uploads = Uploads(writer, self._alert_queue, self._sample)
        self.origins = Origins(has_injections=bool(writer.found_missed.injections))
        self._details: deque[messages.Details] = deque(maxlen=16)
        for version in ("first", "revised"):
            service.metrics.candidates.labels(version)
        for candidate_id in self.candidates.sampling():
            self._posteriors.add(candidate_id)

    @property
    def idle(self) -> bool:
        """Whether everything has been tried at least once."""
        return self.uploads.idle and not self._posteriors.waiting and not self._notices.unmade

    def tasks(self) -> list[Task]:
        """Return the work that goes on beside the search."""
        return [
            self._repeat_details(),
            self._outbox.run(),
            self._notices.run(),
            self._notices.outbox.run(),
            self.uploads.write_files(),
            self._posteriors.run(),
            *self._alert_queue.tasks(),
        ]

    def announce(self, stage: Events, new: Iterable[Judged]) -> None:
        """Send the versions that the latest stride has made, each with a rough source."""
        for judged in new:
            if not judged.significance.published:
                continue
            guess = stage.first_guess(judged.candidate)
            own = self._marked(make_record(judged, guess.description, guess.source))
            if record := self.candidates.announce(own, judged.candidate.time_ns):
                self._outbox.filled.set()
                self._notices.announce(record, guess.sky_map)
                if self._is_sampled(record):
                    self._posteriors.expect()
                version = "revised" if record.revision else "first"
                self._service.metrics.candidates.labels(version).inc()
                _log.info(
                    "candidate %s, revision %d: SNR %.1f, ranking %.1f, false alarms %s",
                    *(record.id, record.revision, record.network_snr, record.ranking_statistic),
                    false_alarms(record),
                )

    def close(self, stage: Events, final: Iterable[Judged]) -> None:
        """Send the candidates that have just become final, and queue their files."""
        for judged in final:
            if not judged.significance.published:
                continue
            details = stage.details(stage.capture(judged.candidate))
            own = self._marked(make_record(judged, details.description, details.source))
            was_open = self.candidates.is_open(judged.id)
            is_sampled = details.excerpt is not None and self._is_sampled(own)
            record = self.candidates.close(judged.id, own, sampled=is_sampled)
            self._outbox.filled.set()
            if was_open:
                self._notices.close(record, details.sky_map)
            self.uploads.add(
                FinalCandidate(
                    record=record,
                    description=judged.candidate.description,
                    details=details,
                    channels=self._writer.channels,
                    is_significant=is_sampled or self._alerts.is_significant(record),
                    is_live=True,
                ),
                self.origins.of(record),
            )
            self._details.append(conversions.details_message(record.id, details.snapshots))
            self._service.bus.publish(self._details[-1])

    async def finish(self) -> None:
        """Write what still waits for a posterior as it is, and send what is left."""
        self._posteriors.give_up()
        self._notices.make_rest()
        await self._outbox.finish()
        await self._notices.outbox.finish()

    def _is_sampled(self, record: Record) -> bool:
        return self._alerts.settings.posteriors and self._alerts.is_significant(record)

    def _sample(self, candidate_id: str) -> None:
        """Take a candidate whose files have been written."""
        if candidate_id in self.candidates.sampling():
            self._posteriors.add(candidate_id)

    def _update(self, candidate_id: str, sampled: Sampled | None) -> None:
        record = self.candidates.end_sampling(candidate_id, sampled[0] if sampled else None)
        if sampled is not None:
            _log.info("candidate %s has %d effective samples", record.id, record.effective_samples)
            self._outbox.filled.set()
            self._notices.add(record, sampled[1])
            self._alert_queue.add_sky_map(record)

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
