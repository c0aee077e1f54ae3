"""BAYESTAR's sky maps, and uploads to GraceDB. Both are optional, and follow the candidate."""

import time
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from pathlib import Path

from stream_rp.errors import InputError
from stream_rp.io.events_jsonl import find_record
from stream_rp.io.hardware_injections import has_hardware_injection
from stream_rp.io.layout import COINC, EVENTS, candidate_dir
from stream_rp.io.timeline import Timeline
from stream_rp.results import bayestar
from stream_rp.settings import AlertSettings
from stream_rp.significance.record import Record
from stream_rp_services.events import gracedb
from stream_rp_services.events.origin import Provenance

SECOND_LOOK_S = 0.5
"""A choice: how soon an upload that is not settled is looked at again."""


class AlertError(RuntimeError):
    """A sky map or an upload failed. The candidate's own files are unharmed."""


class GoneError(AlertError):
    """The candidate has been deleted, so no other try can succeed."""


class Alerts:
    """Localizes and uploads the candidates whose coinc.xml is in the folder `out`."""

    def __init__(self, settings: AlertSettings, out: Path) -> None:
        self.settings = settings
        self._out = out
        if settings.skymap:
            bayestar.require_extra("skymap")
        if settings.gracedb:
            bayestar.require_extra("gracedb")
        if settings.gracedb and settings.gracedb_rehearsal:
            gracedb.check_rehearsal(settings)

    def is_significant(self, record: Record) -> bool:
        """Tell whether a candidate is rare enough, by the best estimate of its rate."""
        return self.settings.is_significant(record.best_far_hz)

    def wants(self, record: Record) -> bool:
        """Tell whether there is anything to do for a candidate."""
        is_mapped = self.settings.skymap and bayestar.wants_sky_map(record, self.settings)
        return is_mapped or (bool(self.settings.gracedb) and self.is_significant(record))

    def send_all(
        self,
        records: Iterable[Record],
        origin: Provenance,
        strain: Mapping[str, Timeline] | None = None,
    ) -> None:
        """Serve every candidate of a replay that qualifies, and then report what failed."""
        failures = []
        for record in filter(self.wants, records):
            try:
                if self.is_significant(record):
                    is_injected = has_hardware_injection(record, strain or {})
                    self.send(record, "injected" if is_injected else origin)
                else:
                    self.localize(record.id)
            except AlertError as error:
                failures.append(str(error))
        if failures:
            raise InputError("; ".join(failures))

    def send(self, record: Record, origin: Provenance) -> None:
        """Do what is still to be done for a candidate. One step's failure stops no other."""
        steps: list[Callable[[], None]] = []
        if self.settings.gracedb:
            steps.append(partial(self._upload_and_wait, record, origin))
        if self.settings.skymap:
            # The event is created first, so that it does not wait for this.
            steps = [*steps, partial(self.localize, record.id), *steps]
        failures = []
        for step in steps:
            try:
                step()
            except AlertError as error:
                failures.append(str(error))
        if failures:
            raise AlertError(f"{record.id}: {'; '.join(dict.fromkeys(failures))}")

    def upload(self, record: Record, origin: Provenance) -> gracedb.Uploaded:
        """Give GraceDB what it lacks of a candidate."""
        try:
            return gracedb.upload(self.settings, record, self._folder(record.id), origin)
        except gracedb.UploadError as error:
            raise AlertError(str(error)) from error

    def _upload_and_wait(self, record: Record, origin: Provenance) -> None:
        while not self.upload(record, origin).is_settled:
            time.sleep(SECOND_LOOK_S)

    def stored_record(self, candidate_id: str) -> Record:
        """Return a candidate's line of events.jsonl."""
        path = self._out / EVENTS
        try:
            record = find_record(path, candidate_id)
        except OSError as error:
            raise AlertError(f"{candidate_id} is not in {path}: {error}") from error
        if record is None:
            raise GoneError(f"{candidate_id} is not in {path}")
        return record

    def _folder(self, candidate_id: str) -> Path:
        folder = candidate_dir(self._out, candidate_id)
        if not (folder / COINC).exists():
            raise GoneError(f"{folder / COINC} is gone")
        return folder

    def localize(self, candidate_id: str) -> None:
        """Put BAYESTAR's map in the place of our own, unless it is there."""
        try:
            bayestar.localize(self._folder(candidate_id))
        except bayestar.ToolError as error:
            raise AlertError(str(error)) from error
