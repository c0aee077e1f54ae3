"""A candidate's upload to GraceDB, in the form that gwcelery acts on.

gwcelery takes an event for live and real unless it is `offline` or has the label INJ. It needs a
`search`, chooses the threshold of an early warning by that, and waits for the file of p_astro.
Its rules are in tasks/orchestrator.py and tasks/superevents.py of its release 3.0.0.
"""

import json
import logging
import math
import re
import time
from io import BytesIO
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import urlsplit

from igwn_ligolw import lsctables, utils

from stream_rp.errors import InputError
from stream_rp.io.layout import COINC, SKYMAP
from stream_rp.io.skymap_fits import is_own_sky_map
from stream_rp.settings import AlertSettings
from stream_rp.significance.record import Record
from stream_rp_services.events.origin import Provenance
from stream_rp_services.events.receipt import Receipt

_log = logging.getLogger(__name__)
_PRODUCTION_HOST = "gracedb.ligo.org"
_P_ASTRO_COMMENT = "stream-rp source probabilities"
_STOCK_P_ASTRO = {("pycbc", "earlywarning"), ("spiir", "earlywarning"), ("gstlal", "mdc")}
"""The pipelines and searches for which gwcelery writes a p_astro of its own, under our name."""
_SAME_TIME_S = 2e-6
"""GraceDB keeps an event's time to a microsecond."""

# These are choices.
_PATIENCE_S = 20.0
"""For each answer of the server. The client by itself would wait for ever."""
_STILL_AT_WORK_S = 60.0
"""How long after a request that has timed out the server may yet make the event."""
_GWCELERY_S = 60.0
"""How long gwcelery's p_astro is looked out for."""
_ANSWER_CHARACTERS = 200


class UploadError(RuntimeError):
    """GraceDB has not taken all of a candidate. Its receipt says what it has taken."""


class Uploaded(NamedTuple):
    """How an upload stands, when GraceDB has taken everything."""

    warnings: list[str]
    """What the server has said of it, such as that it has issued no alert."""
    is_settled: bool
    """Whether it needs no second look, at what gwcelery has added."""


def check_rehearsal(settings: AlertSettings) -> None:
    """Refuse a rehearsal that would send a public alert, and warn of one that would send none."""
    if (urlsplit(settings.gracedb).hostname or "").rstrip(".") == _PRODUCTION_HOST:
        raise InputError(
            f"--gracedb-rehearsal: {_PRODUCTION_HOST} is the production server, whose alerts are "
            "public; rehearse on the playground"
        )
    if settings.gracedb_group == "Test":
        _log.warning("gwcelery ignores the group Test: to rehearse alerts, add --gracedb-group CBC")


def upload(settings: AlertSettings, record: Record, folder: Path, origin: Provenance) -> Uploaded:
    """Create the event, and add its p_astro and sky map. Only what is lacking is done."""
    try:
        receipt = Receipt(folder, settings.gracedb)
        with _client(settings.gracedb) as client:
            return _Upload(client, settings, record, folder, origin, receipt).complete()
    except Exception as error:  # The client's errors share no narrower base class.
        cause = str(error)
        if (response := getattr(error, "response", None)) is not None:
            cause = f"status {response.status_code}: {response.text[:_ANSWER_CHARACTERS]!r}"
        # Anyone can read this on /healthz, so a password in the URL is left out.
        message = re.sub(r"//[^/\s]*@", "//", f"the upload to {settings.gracedb} failed ({cause})")
        raise UploadError(message) from error


class _Upload:
    """The steps for one candidate. Each is noted in the receipt as it is done."""

    def __init__(
        self,
        client: Any,
        settings: AlertSettings,
        record: Record,
        folder: Path,
        origin: Provenance,
        receipt: Receipt,
    ) -> None:
        self._client = client
        self._record = record
        self._folder = folder
        self._receipt = receipt
        self._group = settings.gracedb_group
        self._pipeline = settings.gracedb_pipeline
        self._is_warning = record.early_warning_seconds > 0
        self._search = settings.gracedb_search or ("EarlyWarning" if self._is_warning else "AllSky")
        if record.injection is not None:
            origin = "injected"
        elif settings.gracedb_rehearsal and origin != "hardware":
            origin = "live"
        self._origin = origin
        self._p_astro_name = f"{self._pipeline.lower()}.p_astro.json"

    def complete(self) -> Uploaded:
        receipt = self._receipt
        if receipt["graceid"] is None:
            graceid = (self._find() if receipt["sent"] else None) or self._create()
            _log.info("%s is %s in GraceDB (%s)", self._record.id, graceid, self._origin)
        elif receipt["watch_until_unix"]:
            self._keep_p_astro_newest()
        if self._record.classification:
            self._add_p_astro()
        if (self._folder / SKYMAP).exists():
            self._add_sky_map()
        return Uploaded(receipt["warnings"] or [], is_settled=not receipt["watch_until_unix"])

    def _create(self) -> str:
        from requests import ReadTimeout

        if 0 <= time.time() - (self._receipt["timed_out_unix"] or 0) < _STILL_AT_WORK_S:
            raise UploadError("its request timed out, and the server may still be making the event")
        labels = {
            "INJ": self._origin in ("injected", "hardware") or self._record.hardware_injection,
            "EARLY_WARNING": self._is_warning,
        }
        coinc = (self._folder / COINC).read_bytes()
        # The first use of the client asks for the server's lists. If that fails, nothing was sent.
        if self._group not in self._client.groups:
            raise UploadError(f"it has no group {self._group}")
        self._receipt.note(sent=True)
        try:
            answer = self._client.create_event(
                self._group,
                self._pipeline,
                COINC,
                filecontents=coinc,
                search=self._search,
                labels=[label for label, applies in labels.items() if applies],
                offline=self._origin in ("stored", "injected"),
            ).json()
        except ReadTimeout:
            self._receipt.note(timed_out_unix=time.time())
            raise
        self._note(answer, graceid=answer["graceid"])
        return str(answer["graceid"])

    def _find(self) -> str | None:
        """Return the event that a request has made whose answer was lost, if it has made one.

        Other searches upload the same signal, but not with our time and rate to the last digit.
        """
        document = utils.load_filename(str(self._folder / COINC))
        (row,) = lsctables.CoincInspiralTable.get_table(document)
        gps_time = float(row.end)
        # A query leaves out the group Test and the search MDC unless it names them.
        query = (
            f"group: {self._group} pipeline: {self._pipeline} search: {self._search} "
            f"gpstime: {math.floor(gps_time) - 1} .. {math.ceil(gps_time) + 1}"
        )
        for event in self._client.events(query):
            far_hz = event.get("far")
            is_same_rate = far_hz is None or math.isclose(far_hz, row.combined_far, rel_tol=1e-6)
            if is_same_rate and abs(float(event["gpstime"]) - gps_time) < _SAME_TIME_S:
                self._receipt.note(graceid=event["graceid"])
                return str(event["graceid"])
        return None

    def _add_p_astro(self) -> None:
        has_rival = (self._pipeline.lower(), self._search.lower()) in _STOCK_P_ASTRO
        if not self._receipt["p_astro"]:
            may_alert = has_rival and self._origin == "live"
            answer = self._write_p_astro(self._p_astro_name, label="PASTRO_READY")
            until_unix = time.time() + _GWCELERY_S if may_alert else None
            self._note(answer, p_astro=True, watch_until_unix=until_unix)
        if has_rival and not self._receipt["own_p_astro"]:
            self._note(self._write_p_astro("stream-rp.p_astro.json"), own_p_astro=True)

    def _keep_p_astro_newest(self) -> None:
        """Put our p_astro after gwcelery's, once that is there. An alert takes the newest."""
        log = self._client.logs(self._receipt["graceid"]).json()["log"]
        are_ours = [
            entry["comment"] == _P_ASTRO_COMMENT
            for entry in log
            if entry["filename"] == self._p_astro_name
        ]
        if not all(are_ours[-1:]):
            self._note(self._write_p_astro(self._p_astro_name))
        if not all(are_ours) or time.time() > self._receipt["watch_until_unix"]:
            self._receipt.note(watch_until_unix=None)

    def _write_p_astro(self, name: str, label: str | None = None) -> Any:
        return self._client.write_log(
            self._receipt["graceid"],
            _P_ASTRO_COMMENT,
            name,
            filecontents=json.dumps(self._record.classification),
            tag_name=["p_astro", "em_follow"],
            label=label,
        ).json()

    def _add_sky_map(self) -> None:
        """Add the folder's map. gwcelery knows one by its tag, and the ending of its name."""
        content = (self._folder / SKYMAP).read_bytes()
        is_own = is_own_sky_map(BytesIO(content))
        own_fact = "sampled_skymap" if self._record.effective_samples else "own_skymap"
        fact, maker = (own_fact, "stream-rp") if is_own else ("skymap", "BAYESTAR")
        if not self._receipt[fact]:
            answer = self._client.write_log(
                self._receipt["graceid"],
                f"{maker} sky map",
                f"{maker.lower()}.multiorder.fits",
                filecontents=content,
                tag_name=["sky_loc"],
            ).json()
            self._note(answer, **{fact: True})

    def _note(self, answer: Any, **facts: object) -> None:
        """Note a step that is done, with the warnings in the server's answer to it."""
        warnings = [str(text)[:_ANSWER_CHARACTERS] for text in answer.get("warnings") or []]
        for text in warnings:
            _log.warning("GraceDB has taken %s, but warns: %r", self._record.id, text)
        self._receipt.note(**facts, warnings=[*(self._receipt["warnings"] or []), *warnings])


def _client(url: str) -> Any:
    from ligo.gracedb.rest import GraceDb

    class Impatient(GraceDb):  # type: ignore[misc]
        def request(self, *arguments: Any, **options: Any) -> Any:
            return super().request(*arguments, **options | {"timeout": _PATIENCE_S})

    return Impatient(url, retries=0)
