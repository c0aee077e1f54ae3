"""What a replay gathers for its report, and the writing of it."""

import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from stream_rp.core.arrays import Array
from stream_rp.core.gps import utc_text
from stream_rp.core.time import RATE_HZ
from stream_rp.events.snapshot import Snapshot
from stream_rp.io.atomic import atomic_path
from stream_rp.io.layout import REPORT
from stream_rp.replay.pipeline import Pipeline
from stream_rp.report.board import Board
from stream_rp.report.candidate import candidate_view
from stream_rp.report.page import report_html

_TIMED_S = 8


class Recorder:
    """Watches a pipeline, stride by stride."""

    def __init__(self, pipeline: Pipeline) -> None:
        self.board = Board()
        self._pipeline = pipeline
        self._seen: dict[tuple[str, str], object] = {}
        self._since, self._data_s = time.perf_counter(), 0.0

    def note(self, triggers: Mapping[str, Array]) -> None:
        """Take the stride that has just been searched."""
        for name, own in self._pipeline.detectors.items():
            correlator = own.correlator
            gps_time, whitening = correlator.owned.end / RATE_HZ, correlator.factors.whitening
            if len(triggers[name]):
                self.board.add("loudest_snr", name, gps_time, triggers[name]["snr"].max())
            if self._is_new(name, "built", whitening):
                self.board.set_spectrum(name, "built", whitening.psd)
            if own.estimate is not None and self._is_new(name, "present", own.estimate):
                psd = own.estimate.psd
                self.board.set_spectrum(name, "present", psd)
                self.board.add("range", name, gps_time, psd.range_mpc(whitening.f_lower_hz))
                self.board.add("drift", name, gps_time, own.drift_seen)
        self._data_s += correlator.stride / RATE_HZ
        if self._data_s >= _TIMED_S:
            now = time.perf_counter()
            self.board.add(
                "real_time_factor", "replay", gps_time, self._data_s / (now - self._since)
            )
            self._since, self._data_s = now, 0.0

    def _is_new(self, detector: str, kind: str, value: object) -> bool:
        is_new = self._seen.get((detector, kind)) is not value
        self._seen[detector, kind] = value
        return is_new


def write_report(
    out: Path,
    board: Board,
    summary: Mapping[str, Any],
    snapshots: Mapping[str, Mapping[str, Snapshot]],
    sources: Mapping[str, str],
) -> None:
    """Write report.html, with the plots of the candidates that have `snapshots`."""
    board.drift_threshold = summary["settings"]["drift_threshold"]
    cards = []
    for name, livetime in summary["detectors"].items():
        for update in livetime["refactorizations"]:
            board.add_update(name, update["gps_time"])
        counts = (
            f"{kind}: {len(livetime[kind])}" for kind in ("gaps", "gates", "refactorizations")
        )
        searched_s = livetime["analysed_seconds"]
        cards.append(
            {
                "name": name,
                "state": f"{searched_s:.0f} s searched" if searched_s else "not searched",
                "level": "good" if searched_s else "bad",
                "note": f"{', '.join(counts)}. From {sources[name]}",
            }
        )
    start, end = (utc_text(gps_time)[:-4] for gps_time in summary["gps_span"])
    headline = f"Replay of {start} to {end} UTC, with {summary['templates']:,} templates"
    state = {**board.view(), "headline": headline, "level": "", "detectors": cards, "services": []}
    plots = {key: candidate_view(board.candidates[key], own) for key, own in snapshots.items()}
    with atomic_path(out / REPORT) as path:
        path.write_text(report_html(out, state, plots), encoding="utf-8")
