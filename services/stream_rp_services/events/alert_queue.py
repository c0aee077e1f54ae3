"""The daemon's uploads and BAYESTAR maps: each is tried until it is done, and failures are told."""

import asyncio
import logging
import sqlite3
import time
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass, field
from functools import partial

from stream_rp.io.events_jsonl import parse_record
from stream_rp.significance.record import Record
from stream_rp_services.bus.service import Service, Task
from stream_rp_services.events.alerts import SECOND_LOOK_S, AlertError, Alerts, GoneError
from stream_rp_services.events.origin import Provenance
from stream_rp_services.runtime.lifetime import in_background, until_set

_log = logging.getLogger(__name__)
# These are choices.
_PAUSES_S = (5.0, 15.0, 30.0, 60.0)
"""After each failure in turn. An upload goes on with the last, and a sky map is given up."""
_TOLD_S = 3600.0
"""How long a mishap that no retry can mend keeps the service unhealthy."""


@dataclass
class _Job:
    due: float = 0.0
    """On the monotonic clock."""
    is_tried: bool = False
    failures: int = 0
    cause: str = ""
    """Why the last try failed, if it did."""


@dataclass
class _Lane:
    """The jobs of one kind, by candidate. One runs at a time."""

    jobs: dict[str, _Job] = field(default_factory=dict)
    filled: asyncio.Event = field(default_factory=asyncio.Event)

    def add(self, candidate_id: str) -> None:
        self.jobs[candidate_id] = _Job()
        self.filled.set()

    def due(self) -> str | None:
        """Return the newest candidate that is due. One that has not been tried goes first."""
        now = time.monotonic()
        due = ((not job.is_tried, name) for name, job in self.jobs.items() if job.due <= now)
        return max(due, default=(False, None))[1]

    @property
    def pause_s(self) -> float:
        return min([1.0, *(job.due - time.monotonic() for job in self.jobs.values())])


class AlertQueue:
    """Uploads and maps have a lane each. A candidate is in the database until both are done."""

    def __init__(
        self,
        alerts: Alerts,
        database: sqlite3.Connection,
        service: Service,
        pauses_s: Sequence[float] = _PAUSES_S,
    ) -> None:
        self._alerts = alerts
        self._database = database
        self._service = service
        self._pauses_s = pauses_s
        self._uploads = _Lane()
        self._maps = _Lane()
        self._mishaps: dict[str, float] = {}
        """When each was first seen."""
        for outcome in ("done", "failed", "warned", "abandoned"):
            service.metrics.alerts.labels(outcome)
        waiting = [row[0] for row in database.execute("SELECT id FROM alerts")]
        if waiting and not alerts.settings.gracedb:
            _log.warning("without --gracedb, these are not uploaded: %s", ", ".join(waiting))
        for candidate_id in waiting:
            self._enter(candidate_id)

    def add(self, record: Record, origin: Provenance) -> None:
        """Queue a candidate whose files are written, if there is anything to do for it."""
        if self._alerts.wants(record):
            with self._database:
                self._database.execute("REPLACE INTO alerts VALUES (?)", (record.id,))
                self._database.execute("REPLACE INTO origins VALUES (?, ?)", (record.id, origin))
            self._enter(record.id)

    def add_sky_map(self, record: Record) -> None:
        """Queue the upload of a candidate's new sky map."""
        if self._alerts.settings.gracedb:
            with self._database:
                self._database.execute("REPLACE INTO alerts VALUES (?)", (record.id,))
            self._uploads.add(record.id)

    @property
    def idle(self) -> bool:
        """Whether everything has been tried at least once."""
        lanes = self._uploads, self._maps
        return all(job.is_tried for lane in lanes for job in lane.jobs.values())

    def tasks(self) -> list[Task]:
        """Return the work."""
        return [self._serve(self._uploads, self._upload), self._serve(self._maps, self._localize)]

    def _enter(self, candidate_id: str) -> None:
        if self._alerts.settings.gracedb:
            self._uploads.add(candidate_id)
        if self._alerts.settings.skymap:
            self._maps.add(candidate_id)

    async def _serve(self, lane: _Lane, attempt: Callable[[str], Awaitable[bool]]) -> None:
        """Try each job of a lane, until `attempt` says that it is done."""
        while True:
            self._report()
            if (candidate_id := lane.due()) is None:
                await until_set(lane.filled, lane.pause_s)
                continue
            job = lane.jobs[candidate_id]
            try:
                is_over = await attempt(candidate_id)
                job.cause = ""
                job.due = time.monotonic() + SECOND_LOOK_S
                self._service.metrics.alerts.labels("done").inc(is_over)
            except AlertError as error:
                is_hopeless = lane is self._maps and job.failures == len(self._pauses_s)
                is_over = is_hopeless or isinstance(error, GoneError)
                self._fail(job, f"{candidate_id}: {error}", is_over=is_over)
            job.is_tried = True
            # A map that has been made meanwhile has put a new job in this one's place.
            if is_over and lane.jobs[candidate_id] is job:
                del lane.jobs[candidate_id]
                self._retire(candidate_id)

    async def _upload(self, candidate_id: str) -> bool:
        query = "SELECT origin FROM origins WHERE id = ?"
        row = self._database.execute(query, (candidate_id,)).fetchone()
        origin: Provenance = row[0] if row else "stored"  # In doubt, it does not pass for live.
        # One that waits for its posterior is not in events.jsonl yet.
        query = "SELECT line FROM candidates WHERE id = ? AND stage = 'sampling'"
        row = self._database.execute(query, (candidate_id,)).fetchone()
        alerts, record = self._alerts, row and parse_record(row[0])
        uploaded = await in_background(
            lambda: alerts.upload(record or alerts.stored_record(candidate_id), origin)
        )
        for text in uploaded.warnings:
            self._note_mishap("warned", f"{candidate_id}: GraceDB warns {text!r}")
        return uploaded.is_settled

    async def _localize(self, candidate_id: str) -> bool:
        await in_background(partial(self._alerts.localize, candidate_id))
        if self._alerts.settings.gracedb:
            self._uploads.add(candidate_id)
        return True

    def _fail(self, job: _Job, cause: str, *, is_over: bool) -> None:
        self._service.metrics.alerts.labels("failed").inc()
        if is_over:
            _log.error("%s; it is given up", cause)
            self._note_mishap("abandoned", f"{cause}; it is given up")
            return
        if job.failures < len(self._pauses_s):
            _log.error("%s; it is tried again, also after a restart", cause)
        job.due = time.monotonic() + self._pauses_s[min(job.failures, len(self._pauses_s) - 1)]
        job.failures += 1
        job.cause = cause

    def _note_mishap(self, outcome: str, text: str) -> None:
        if text not in self._mishaps:
            self._mishaps[text] = time.monotonic()
            self._service.metrics.alerts.labels(outcome).inc()

    def _retire(self, candidate_id: str) -> None:
        if candidate_id not in self._uploads.jobs and candidate_id not in self._maps.jobs:
            with self._database:
                self._database.execute("DELETE FROM alerts WHERE id = ?", (candidate_id,))
                self._database.execute("DELETE FROM origins WHERE id = ?", (candidate_id,))

    def _report(self) -> None:
        """Put the latest failure and the latest mishap into the service's health."""
        now = time.monotonic()
        self._mishaps = {text: at for text, at in self._mishaps.items() if now - at < _TOLD_S}
        overdue = []
        for kind, lane in (("upload", self._uploads), ("skymap", self._maps)):
            causes = [job.cause for job in lane.jobs.values() if job.cause]
            self._service.metrics.alerts_overdue.labels(kind).set(len(causes))
            if causes:
                overdue.append(f"{max(causes)}; waiting for another try: {len(causes)}")
        self._service.side_faults["alerts"] = "; ".join([*overdue, *list(self._mishaps)[-1:]])
