"""Notices in the IGWN's public alert schema, as `alert.json` and the bus have them.

A script for the LVK's notices reads them. But their ids and their pipeline are not the LVK's.
"""

import base64
import json
from datetime import UTC, datetime
from io import BytesIO
from pathlib import Path
from typing import Any

from stream_rp.core.gps import unix_time
from stream_rp.errors import InputError
from stream_rp.inference.sky_map import SkyMap
from stream_rp.io.reading import reading
from stream_rp.io.skymap_fits import write_sky_map
from stream_rp.significance.record import Record

_PIPELINE = "stream-rp"
_RETRACTION = "RETRACTION"
_SIGNIFICANT_HZ = 1 / (30 * 86400)
"""The LVK calls a compact binary significant below one false alarm a month."""


def notice(record: Record, sky_map: SkyMap | None, created_unix: float) -> bytes:
    """Return the notice of a version of a candidate, which must have a false-alarm rate."""
    far_hz = record.far_final_hz or record.best_far_hz
    assert far_hz is not None
    kind, search = "UPDATE" if record.effective_samples else "PRELIMINARY", "AllSky"
    if record.early_warning_hz is not None:
        kind, search = "EARLYWARNING", "EarlyWarning"
    if record.injection is not None or record.hardware_injection:
        search = "MDC"
    fits = BytesIO()
    if sky_map is not None:
        write_sky_map(fits, sky_map, record)
    event = {
        "time": _iso(unix_time(record.gps_time)),
        "far": far_hz,
        "significant": far_hz < _SIGNIFICANT_HZ,
        "instruments": sorted(record.detectors),
        "group": "CBC",
        "pipeline": _PIPELINE,
        "search": search,
        "classification": record.classification or {},
        "properties": record.properties or {},
        "duration": None,
        "central_frequency": None,
        "skymap": base64.b64encode(fits.getvalue()).decode() or None,
    }
    return _encoded(kind, record.id, created_unix, event)


def retraction(candidate_id: str, created_unix: float) -> bytes:
    """Return the notice that takes back all earlier ones of a candidate."""
    return _encoded(_RETRACTION, candidate_id, created_unix, None)


def is_retraction(path: Path) -> bool:
    """Tell whether a file is there, and holds a retraction."""
    if not path.exists():
        return False
    with reading(path):
        try:
            return bool(json.loads(path.read_bytes())["alert_type"] == _RETRACTION)
        except (ValueError, TypeError, KeyError) as error:
            raise InputError(f"it is not a notice ({error!r})") from error


def _encoded(kind: str, candidate_id: str, created_unix: float, event: Any) -> bytes:
    content = {
        "alert_type": kind,
        "time_created": _iso(created_unix, "seconds"),
        "superevent_id": f"{_PIPELINE}_{candidate_id}",
        "urls": {},
        "event": event,
        "external_coinc": None,
    }
    return json.dumps(content, allow_nan=False).encode()


def _iso(unix: float, precision: str = "milliseconds") -> str:
    return datetime.fromtimestamp(unix, UTC).isoformat("T", precision).replace("+00:00", "Z")
