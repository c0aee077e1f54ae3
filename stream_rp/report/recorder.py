"""What a replay gathers for its report, and the writing of it."""

import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from typing import Any

from stream_rp.core.gps import utc_text
from stream_rp.core.time import RATE_HZ
from stream_rp.events.snapshot import Snapshot
from stream_rp.io.atomic import atomic_path
from stream_rp.io.layout import REPORT
from stream_rp.noise.estimation import PsdEstimate
from stream_rp.report.board import Board
from stream_rp.report.candidate import candidate_view
from stream_rp.report.foreground import Foreground
from stream_rp.report.page import report_html
from stream_rp.report.rates import fitted_rate_lines, livetime_text
from stream_rp.report.stretches import stretches
from stream_rp.report.volume_time import volume_time_table
from stream_rp.results.event_table import RULE, is_injected, named_events
from stream_rp.significance.record import Record
from stream_rp.stages.findings import Findings

_TIMED_S = 8
# These two are choices. More would hide each other in a plot.
_MOST_UPDATES = 60
_MOST_INJECTIONS = 3000


class Recorder:
    """Fills a board from a replay's messages, as the dashboard does from the bus."""

    def __init__(self, f_lower_hz: float) -> None:
        self.board = Board()
        self._estimates: dict[str, PsdEstimate] = {}
        self._f_lower_hz = f_lower_hz
        self._since = time.perf_counter()
        self._data_s = 0.0

    def note_findings(self, findings: Findings) -> None:
        """Take the stride that has just been searched."""
        if not findings.strides:
            return
        block = next(iter(findings.strides.values())).block
        gps_time = block.segment.end / RATE_HZ
        for name, stride in findings.strides.items():
            if len(findings.triggers[name]):
                self.board.add("loudest_snr", name, gps_time, findings.triggers[name]["snr"].max())
            if stride.refill is not None:
                whitening = stride.refill.epoch.factors.whitening
                self.board.set_spectrum(name, "built", whitening.psd)
        self._data_s += len(block.data) / RATE_HZ
        if self._data_s >= _TIMED_S:
            now = time.perf_counter()
            speed = self._data_s / (now - self._since)
            self.board.add("real_time_factor", "replay", gps_time, speed)
            self._since = now
            self._data_s = 0.0

    def note_estimate(self, detector: str, estimate: PsdEstimate | None, drift: float) -> None:
        """Take a detector's latest PSD estimate and the drift that it showed, if it is new."""
        if estimate is None or estimate is self._estimates.get(detector):
            return
        self._estimates[detector] = estimate
        gps_time = estimate.end / RATE_HZ
        self.board.set_spectrum(detector, "present", estimate.psd)
        self.board.add("range", detector, gps_time, estimate.psd.range_mpc(self._f_lower_hz))
        self.board.add("drift", detector, gps_time, drift)


def counts_text(livetime: Mapping[str, Any]) -> str:
    """Put a detector's entry in summary.json into a few words."""
    gaps = f"gaps: {len(livetime['gaps'])}"
    if reasons := sorted(set(livetime["gap_reasons"])):
        gaps += f" ({', '.join(reasons)})"
    gates = f"gates: {len(livetime['gates'])}"
    if kept := sum(not gate["lifted"] for gate in livetime["loud_gates"]):
        gates += f" ({kept} may hold a signal)"
    return f"{gaps}, {gates}, refactorizations: {len(livetime['refactorizations'])}"


@dataclass(frozen=True)
class Report:
    """What report.html shows."""

    best: str | None
    """The id of the most significant candidate in events.jsonl."""
    board: Board
    foreground: Foreground
    summary: Mapping[str, Any]
    snapshots: Mapping[str, Mapping[str, Snapshot]]
    """The series of the candidates that get plots, by id."""
    sources: Mapping[str, str]
    """Where each detector's strain came from, in words."""
    injections: Mapping[str, Any] | None
    """The content of found-and-missed.json."""
    records: Sequence[Record] = ()
    """The lines of events.jsonl, among which are the catalogue's events."""

    def write(self, out: Path, bank: str) -> None:
        """Write the file into the folder that holds the candidates. `bank` is a `bank_text`."""
        board = self.board
        board.drift_threshold = self.summary["settings"]["drift_threshold"]
        updates = [
            (name, update["gps_time"])
            for name, livetime in self.summary["detectors"].items()
            for update in livetime["refactorizations"]
        ]
        board.updates = updates if len(updates) <= _MOST_UPDATES else []
        # The demo's signals are in its frames, so only the matching knows of them.
        for found in self.injections["found"] if self.injections else ():
            if (row := board.candidates.get(found["id"])) and row["injection"] is None:
                row["injection"] = found["row"]
        events = named_events(self.records)
        for name, event in events.items():
            if row := board.candidates.get(event.id):
                row["name"] = name
        view = board.view()
        state = {
            **view,
            "headline": self._headline(),
            "level": "",
            "notices": [bank],
            "detectors": [self._card(name) for name in self.summary["detectors"]],
            "services": [],
            "best": self.best,
            "searched_s": self.foreground.searched_s,
            "foreground": self.foreground.view(),
            "injections": self.injections and _thinned(self.injections, board),
            "events": len(events),
            "injected_events": sum(map(is_injected, events.values())),
            "event_rule": RULE,
            "fitted_rate": " ".join(fitted_rate_lines(self.summary)),
            "days": self.summary.get("days", []),
            "stretches": stretches(view["trends"]),
        }
        plots = {
            key: candidate_view(board.candidates[key], own) for key, own in self.snapshots.items()
        }
        with atomic_path(out / REPORT) as path:
            path.write_text(report_html(out, state, plots), encoding="utf-8")

    def _headline(self) -> str:
        start, end = (utc_text(gps_time)[:-4] for gps_time in self.summary["gps_span"])
        joined = len(self.summary.get("replays", ()))
        what = f"Catalogue of {joined} replay{'s' * (joined > 1)}, from" if joined else "Replay of"
        return f"{what} {start} to {end} UTC, with {self.summary['templates']:,} templates"

    def _card(self, detector: str) -> dict[str, str]:
        livetime = self.summary["detectors"][detector]
        searched_s = livetime["analysed_seconds"]
        state = f"{livetime_text(searched_s)} searched" if searched_s else "not searched"
        by_day = [day["range_mpc"] for day in self.summary.get("days", ())]
        if ranges_mpc := [own[detector] for own in by_day if detector in own]:
            state += f", range {median(ranges_mpc):.3g} Mpc"
        return {
            "name": detector,
            "state": state,
            "level": "good" if searched_s else "bad",
            "note": f"{counts_text(livetime)}. From {self.sources[detector]}",
        }


def _thinned(injections: Mapping[str, Any], board: Board) -> dict[str, Any]:
    """Return what the page shows: one injection in `step`, and those of `listed` candidates."""
    found, missed = injections["found"], injections["missed"]
    step = max(1, math.ceil((len(found) + len(missed)) / _MOST_INJECTIONS))
    rows = {candidate["injection"] for candidate in board.candidates.values()}
    return {
        "found": found[::step],
        "missed": missed[::step],
        "counts": {"found": len(found), "missed": len(missed)},
        "step": step,
        "volume_time": volume_time_table(injections),
        "listed": [own for own in (*found, *missed) if own["row"] in rows],
    }
