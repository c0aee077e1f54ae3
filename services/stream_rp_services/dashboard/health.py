"""The state of each detector and service, in words, from their heartbeats."""

import time
from typing import Any

from stream_rp_services.bus.messages import EventsStatus, IngestStatus, Status
from stream_rp_services.bus.service import SILENT_S

_BEHIND_S = 10.0
_MOST_SERVICES = 4200
_FORGOTTEN_S = 86400.0
_STATES = {
    "observing": ("observing", "good"),
    "held": ("ahead of the search", "warn"),
    "starting": ("starting", "warn"),
    "down": ("down", "bad"),
    "ended": ("data ended", "warn"),
}


class Health:
    """Keeps each service's last heartbeat."""

    def __init__(self) -> None:
        self._last: dict[str, tuple[Status, float]] = {}

    def add(self, status: Status) -> None:
        """Take a heartbeat."""
        if status.name in self._last or len(self._last) < _MOST_SERVICES:
            self._last[status.name] = status, time.monotonic()

    def view(self, broker_trouble: str) -> dict[str, Any]:
        """Return the cards, and a headline that names the worst of them."""
        now = time.monotonic()
        self._last = {n: last for n, last in self._last.items() if now - last[1] < _FORGOTTEN_S}
        heard = [(status, now - at) for _, (status, at) in sorted(self._last.items())]
        detectors = [_detector(s, age_s) for s, age_s in heard if isinstance(s, IngestStatus)]
        services = [_service(status, age_s) for status, age_s in heard]
        for name in ("events", "refactorizer", "worker"):
            if heard and not any(status.name.startswith(name) for status, _ in heard):
                services.append(_card(name, "not heard", "bad", "it has sent no heartbeat", 0))
        troubled = [card for card in (*detectors, *services) if card["level"] != "good"]
        worst = "bad" if broker_trouble or any(c["level"] == "bad" for c in troubled) else "warn"
        headline = "; ".join(f"{c['name']}: {c['state']}" for c in troubled[:4])
        if not heard:
            headline = "No service has been heard yet"
        return {
            "headline": broker_trouble or headline or "Searching",
            "level": worst if broker_trouble or headline else "good",
            "detectors": detectors,
            "services": services,
        }


def _card(name: str, state: str, level: str, note: str, age_s: float) -> dict[str, str]:
    if age_s > SILENT_S:
        note, state, level = f"last heard {age_s:.0f} s ago, when it was {state}", "stale", "bad"
    return {"name": name, "state": state, "level": level, "note": note}


def _detector(status: IngestStatus, age_s: float) -> dict[str, str]:
    pace = f"{status.lag_s:.0f} s of strain are waiting" if status.lag_s > 2 else "up to date"
    note = status.note or (pace if status.next else "waiting for the other services")
    return _card(status.detector, *_STATES[status.state], note, age_s)


def _service(status: Status, age_s: float) -> dict[str, str]:
    state, level, note = "running", "good", ""
    if not status.healthy:
        state, level, note = "stuck", "bad", status.note
    elif status.lag_s > _BEHIND_S:
        state, level, note = f"{status.lag_s:.0f} s behind", "warn", status.note
    elif isinstance(status, EventsStatus) and status.missing:
        state, level, note = "incomplete", "warn", f"without {', '.join(status.missing)}"
    elif status.real_time_factor:
        note = f"{status.real_time_factor:.0f} \N{MULTIPLICATION SIGN} real time"
    return _card(status.name, state, level, note or status.note, age_s)
