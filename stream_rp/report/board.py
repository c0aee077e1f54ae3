"""The history that the page shows, in bounded memory."""

import heapq
import math
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from stream_rp.core.gps import unix_time, utc_text
from stream_rp.noise.psd import FREQUENCIES_HZ, Psd
from stream_rp.results.event_table import final_classification, is_event
from stream_rp.significance.record import Record, by_significance

# These three are choices, which keep the page small. A plot is about 900 pixels wide.
_MOST_POINTS = 900
_MOST_CANDIDATES = 1000
_MOST_UPDATES = 500
_POINTS_FROM = np.unique(np.searchsorted(FREQUENCIES_HZ, np.geomspace(8, 1024, 600)))
"""The PSD's bins at which the points of a plotted spectrum begin, evenly in log frequency."""
_FOREVER_S = 1e12
_BACK_S = 600.0
"""A value this far before the last shows that the search has come back from wrong time stamps."""


def times_text(gps_time: float) -> dict[str, str]:
    """Return a time in the page's two forms, which are rounded alike."""
    return {"utc": utc_text(gps_time), "gps": f"{gps_time:.3f}"}


def candidate_row(record: Record, *, is_published: bool = True) -> dict[str, Any]:
    """Return a candidate as the page's script takes it."""
    row = record.as_dict() | times_text(record.gps_time) | {"below_threshold": not is_published}
    if classes := final_classification(record):
        row["final_classification"] = classes
    return row


def _age(row: dict[str, Any]) -> tuple[float, ...]:
    return (-row["gps_time"],)


def _commonness(row: dict[str, Any]) -> tuple[float, ...]:
    far_hz = row.get("far_final_hz") or row["far_estimate_hz"] or row["far_hz"]
    return far_hz or math.inf, -row["ranking_statistic"]


@dataclass
class Trend:
    """The largest value in each bin of time. The bins widen as the history grows."""

    bin_s: float = 1.0
    times: list[float] = field(default_factory=list)
    values: list[float] = field(default_factory=list)

    def __post_init__(self) -> None:
        if len(self.times) != len(self.values):
            raise ValueError("a trend has not as many values as times")

    def add(self, gps_time: float, value: float, window_s: float) -> None:
        """Take a value, and forget those older than `window_s`."""
        while self.times and self.times[-1] > gps_time + _BACK_S:
            del self.times[-1], self.values[-1]
        if self.times and gps_time // self.bin_s <= self.times[-1] // self.bin_s:
            self.values[-1] = max(self.values[-1], value)
            return
        self.times.append(gps_time)
        self.values.append(value)
        while self.times[0] < gps_time - window_s:
            del self.times[0]
            del self.values[0]
        if len(self.times) > _MOST_POINTS:
            self._widen_bins(window_s)

    def _widen_bins(self, window_s: float) -> None:
        points = list(zip(self.times, self.values, strict=True))
        self.times = []
        self.values = []
        self.bin_s *= 2
        for gps_time, value in points:
            self.add(gps_time, value, window_s)


@dataclass
class Board:
    """Trends, spectra, updates and candidates."""

    window_s: float = _FOREVER_S
    """How far back the trends reach. A replay's reach to its start."""
    trends: dict[str, dict[str, Trend]] = field(default_factory=dict)
    """By quantity, and then by detector or service."""
    spectra: dict[str, dict[str, list[float | None]]] = field(default_factory=dict)
    updates: list[tuple[str, float]] = field(default_factory=list)
    candidates: dict[str, dict[str, Any]] = field(default_factory=dict)
    """Each `candidate_row`, by id."""
    drift_threshold: float | None = None

    def add(self, quantity: str, owner: str, gps_time: float, value: float) -> None:
        """Note one value of a trend."""
        trend = self.trends.setdefault(quantity, {}).setdefault(owner, Trend())
        trend.add(round(gps_time, 3), float(f"{value:.4g}"), self.window_s)

    def set_spectrum(self, detector: str, kind: str, psd: Psd) -> None:
        """Note the `present` spectrum, or the one that the factors were `built` for."""
        # Each point shows the largest value, so that narrow lines stay visible.
        asd = np.sqrt(np.maximum.reduceat(psd.values, _POINTS_FROM[:-1]))
        shown = [float(f"{value:.3g}") if math.isfinite(value) else None for value in asd.tolist()]
        self.spectra.setdefault(detector, {})[kind] = shown

    def add_update(self, detector: str, gps_time: float) -> None:
        """Note a refactorization, once."""
        if (detector, gps_time) not in self.updates:
            self.updates = [*self.updates[1 - _MOST_UPDATES :], (detector, gps_time)]

    def extend(self, later: "Board") -> None:
        """Add the trends and spectra of a later time."""
        for quantity, owners in later.trends.items():
            for owner, trend in owners.items():
                for gps_time, value in zip(trend.times, trend.values, strict=True):
                    self.add(quantity, owner, gps_time, value)
        for detector, spectra in later.spectra.items():
            self.spectra.setdefault(detector, {}).update(spectra)

    def add_candidate(self, record: Record, *, is_published: bool = True) -> None:
        """Note a candidate, unless a later revision is known."""
        known = self.candidates.get(record.id)
        if known is None or record.revision >= known["revision"]:
            self.candidates[record.id] = candidate_row(record, is_published=is_published)
        if len(self.candidates) > _MOST_CANDIDATES:
            # A live page forgets its oldest candidate, and a replay's report its least significant.
            key = _age if self.window_s < _FOREVER_S else _commonness
            del self.candidates[max(self.candidates.values(), key=key)["id"]]

    def add_most_significant(self, records: Iterable[Record], published: Collection[str]) -> None:
        """Note as many of a whole search's candidates as fit, and the catalogue's events first."""

        def order(record: Record) -> tuple[bool, tuple[float, float]]:
            return not is_event(record), by_significance(record)

        unique = {record.id: record for record in records}.values()
        for record in heapq.nsmallest(_MOST_CANDIDATES, unique, key=order):
            self.add_candidate(record, is_published=record.id in published)

    def view(self) -> dict[str, Any]:
        """Return what the page needs. Times are Unix milliseconds."""

        def points(trend: Trend) -> dict[str, Any]:
            offset_s = unix_time(trend.times[-1]) - trend.times[-1]
            times = [round(1000 * (time + offset_s)) for time in trend.times]
            return {"x": times, "y": trend.values, "bin_s": trend.bin_s}

        return {
            "trends": {
                quantity: {owner: points(trend) for owner, trend in sorted(owners.items())}
                for quantity, owners in self.trends.items()
            },
            "frequencies": FREQUENCIES_HZ[_POINTS_FROM[:-1]].tolist(),
            "spectra": dict(sorted(self.spectra.items())),
            "updates": [[name, round(1000 * unix_time(time))] for name, time in self.updates],
            "drift_threshold": self.drift_threshold,
            "candidates": list(self.candidates.values()),
            "is_full": len(self.candidates) == _MOST_CANDIDATES,
        }
