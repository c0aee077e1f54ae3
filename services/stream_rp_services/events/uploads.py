"""What follows a final candidate, away from the search: its files, and then the alerts."""

import asyncio
from collections import deque
from collections.abc import Callable

from stream_rp.io.layout import COINC, candidate_dir
from stream_rp.results.candidate_files import FinalCandidate, candidate_files
from stream_rp.results.writer import ResultWriter
from stream_rp_services.events.alert_queue import AlertQueue
from stream_rp_services.events.origin import Provenance
from stream_rp_services.runtime.lifetime import in_background, until_set


class Uploads:
    """Writes each final candidate's files, and then hands it to the `alerts` and on."""

    def __init__(
        self, writer: ResultWriter, alerts: AlertQueue, written: Callable[[str], None]
    ) -> None:
        self._writer = writer
        self._alerts = alerts
        self._on_written = written
        self.unwritten: deque[tuple[FinalCandidate, Provenance]] = deque()
        """The search saves its place only when this is empty, and so cannot run far ahead."""
        self._queued = asyncio.Event()

    def add(self, final: FinalCandidate, origin: Provenance) -> None:
        """Queue a final candidate."""
        self.unwritten.append((final, origin))
        self._queued.set()

    @property
    def idle(self) -> bool:
        """Whether everything has been tried at least once."""
        return not self.unwritten and self._alerts.idle

    async def write_files(self) -> None:
        """Write each queued candidate's sky map and coinc.xml."""
        while True:
            await until_set(self._queued, 1)
            while self.unwritten:
                await in_background(self._write_first)
                self._written()

    def write_rest(self) -> None:
        """Write what is still queued, at once."""
        while self.unwritten:
            self._write_first()
            self._written()

    def _write_first(self) -> None:
        final, _ = self.unwritten[0]
        # coinc.xml comes last, so after a restart it tells that all is there.
        if not (candidate_dir(self._writer.folder, final.record.id) / COINC).exists():
            self._writer.write_candidate(final.record.id, candidate_files(final))

    def _written(self) -> None:
        final, origin = self.unwritten.popleft()
        self._alerts.add(final.record, origin)
        self._on_written(final.record.id)
