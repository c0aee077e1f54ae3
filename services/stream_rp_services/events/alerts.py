"""BAYESTAR's sky maps, and uploads to GraceDB. Both are optional, and follow the candidate."""

import json
import logging
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Mapping
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from stream_rp.errors import InputError
from stream_rp.events.candidate import estimated_far_hz
from stream_rp.io.atomic import atomic_path
from stream_rp.io.layout import COINC, SKYMAP, SKYMAP_PICTURE, candidate_dir
from stream_rp.io.reading import require_version
from stream_rp.io.skymap_fits import is_own_sky_map
from stream_rp.settings import AlertSettings

_log = logging.getLogger(__name__)
_RECEIPT = "gracedb.json"
_SCHEMA = 1
_LONGEST_S = 1800
"""A choice: a tool that runs for longer is taken to hang."""
_PICTURE_OPTIONS = ("--dpi", "110", "--annotate", "--contour", "90")
_SIGNAL_MODEL = ("--waveform", "IMRPhenomD", "--f-low", "20")
"""BAYESTAR's default model needs a data file that pip does not bring."""


class AlertError(RuntimeError):
    """A sky map or an upload failed. The candidate's own files are unharmed."""


class Alerts:
    """Localizes and uploads the candidates whose coinc.xml is in the folder `out`."""

    def __init__(self, settings: AlertSettings, out: Path) -> None:
        self._settings = settings
        self._out = out
        if settings.skymap:
            _require_extra("skymap")
        if settings.gracedb:
            _require_extra("gracedb")

    def is_significant(self, record: Mapping[str, Any]) -> bool:
        """Tell whether a candidate is rare enough, by the best estimate of its rate."""
        return self._settings.is_significant(estimated_far_hz(record))

    def wants(self, record: Mapping[str, Any]) -> bool:
        """Tell whether there is anything to do for a candidate."""
        return bool(self._settings.skymap or self._settings.gracedb) and self.is_significant(record)

    def send_all(self, records: Iterable[Mapping[str, Any]]) -> None:
        """Serve every candidate of a replay that qualifies, and then report what failed."""
        failures = []
        for record in filter(self.wants, records):
            try:
                self.send(record["id"])
            except AlertError as error:
                failures.append(str(error))
        if failures:
            raise InputError("; ".join(failures))

    def send(self, candidate_id: str) -> None:
        """Do what is still to be done for a candidate. One step's failure stops no other."""
        folder = candidate_dir(self._out, candidate_id)
        # The event is created first, so that it does not wait for its sky map.
        steps = []
        if self._settings.gracedb:
            steps.append(self._upload)
        if self._settings.skymap:
            steps.append(self._localize)
        if self._settings.gracedb:
            steps.append(self._upload)
        failures = []
        for step in steps:
            try:
                step(folder)
            except AlertError as error:
                failures.append(str(error))
        if failures:
            raise AlertError(f"{candidate_id}: {'; '.join(dict.fromkeys(failures))}")

    def _localize(self, folder: Path) -> None:
        if (folder / SKYMAP).exists() and not is_own_sky_map(folder / SKYMAP):
            return
        with tempfile.TemporaryDirectory(dir=folder, prefix=".") as name:
            work = Path(name)
            coinc = folder / COINC
            # coinc.xml is named twice: once for its triggers, and once for its PSDs.
            _run_tool("bayestar_localize_coincs", coinc, coinc, *_SIGNAL_MODEL, "--output", work)
            picture = work / SKYMAP_PICTURE
            _run_tool("ligo_skymap_plot", work / "0.fits", "--output", picture, *_PICTURE_OPTIONS)
            picture.replace(folder / SKYMAP_PICTURE)
            (work / "0.fits").replace(folder / SKYMAP)
        _log.info("%s has BAYESTAR's sky map", folder.name)

    def _upload(self, folder: Path) -> None:
        """Create the event, and add its sky map if it has one. A receipt prevents repeats."""
        from ligo.gracedb.rest import GraceDb

        settings = self._settings
        path = folder / _RECEIPT
        receipt = _read_receipt(path)
        if receipt.get("url") != settings.gracedb:
            receipt = {"schema": _SCHEMA, "url": settings.gracedb, "graceid": None, "skymap": False}
        try:
            with GraceDb(settings.gracedb, retries=0) as client:
                if receipt["graceid"] is None:
                    created = client.create_event(
                        settings.gracedb_group,
                        settings.gracedb_pipeline,
                        COINC,
                        filecontents=(folder / COINC).read_bytes(),
                    )
                    receipt["graceid"] = created.json()["graceid"]
                    _log.info("%s is %s in GraceDB", folder.name, receipt["graceid"])
                elif (folder / SKYMAP).exists():
                    is_own = is_own_sky_map(folder / SKYMAP)
                    key = "own_skymap" if is_own else "skymap"
                    if receipt.get(key):
                        return
                    client.write_log(
                        receipt["graceid"],
                        "stream-rp sky map" if is_own else "BAYESTAR sky map",
                        SKYMAP,
                        filecontents=(folder / SKYMAP).read_bytes(),
                        tag_name=["sky_loc"],
                    )
                    receipt[key] = True
        except Exception as error:  # The client's errors share no narrower base class.
            raise AlertError(f"the upload to {settings.gracedb} failed ({error})") from error
        with atomic_path(path) as partial:
            partial.write_text(json.dumps(receipt))


def _require_extra(name: str) -> None:
    """Refuse the option --NAME unless ligo.NAME is installed, which the extra [NAME] brings."""
    if not (find_spec("ligo") and find_spec(f"ligo.{name}")):
        raise InputError(f"--{name} needs ligo.{name}: install stream-rp's extra [{name}]")


def _read_receipt(path: Path) -> dict[str, Any]:
    """Return what an earlier upload noted. If that is unclear, another might repeat it."""
    if not path.exists():
        return {}
    try:
        receipt = dict(json.loads(path.read_bytes()))
        require_version("receipt", receipt["schema"], _SCHEMA)
    except (ValueError, KeyError, TypeError) as error:
        raise AlertError(f"{path} cannot be used: {error}") from error
    return receipt


def _run_tool(name: str, *arguments: object) -> None:
    """Run one of ligo.skymap's commands, on one core and behind the search."""
    code = f"import os; os.nice(15); from ligo.skymap.tool.{name} import main; main()"
    try:
        subprocess.run(
            [sys.executable, "-c", code, *map(str, arguments)],
            env={"OMP_NUM_THREADS": "1", "MPLBACKEND": "agg", **os.environ},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            check=True,
            timeout=_LONGEST_S,
        )
    except subprocess.SubprocessError as error:
        cause = str(getattr(error, "stderr", "") or error).strip().splitlines()[-1]
        raise AlertError(f"{name.replace('_', '-')} failed ({cause})") from error
