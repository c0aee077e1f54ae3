"""Which injections have met data, and which candidates are theirs."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from stream_rp.bank.table import chirp_mass
from stream_rp.bank.waveforms import newtonian_duration_s
from stream_rp.core.arrays import Array
from stream_rp.core.time import NS_PER_S, RATE_HZ, Segment, coalesce, subtract, to_samples
from stream_rp.events.candidate import Candidate
from stream_rp.events.site import KEPT_S
from stream_rp.results.distance_scales import Scales, distance_scales
from stream_rp.results.injection_run import InjectionRun, Recovery
from stream_rp.results.recovery_report import Published, recovery_report
from stream_rp.settings import FactorSettings
from stream_rp.significance.background import Background
from stream_rp.significance.record import Record
from stream_rp.significance.signal_times import Cut
from stream_rp.simulation.injection_table import columns_at, draws_of
from stream_rp.simulation.signals import Injection, column

_WITHIN_S = 0.15
"""Covers the way from the Earth's centre, and a template that is not quite the signal."""
_EARLY_WITHIN_S = 1.5
"""An early warning only predicts its merger."""
_NEIGHBOURS_S = 4 * KEPT_S
"""No slide reads further back than this, even with the longest stride."""


class FoundMissed:
    """Matches the injections that merge where there were data with the candidates."""

    def __init__(self, injections: Sequence[Injection]) -> None:
        self.injections = injections
        self._times_s = column(injections, "time")
        self._by_time = np.argsort(self._times_s, kind="stable")
        self._rising_s = self._times_s[self._by_time]
        self._in_data = np.zeros(len(injections), bool)
        self._data: list[Segment] = []
        self._joined = 0
        """The length of `_data` when its segments were last joined."""
        self._published: dict[int, Published] = {}
        self._recoveries: dict[int, Recovery] = {}
        self.background: Background | None = None
        """A whole search's. If it is set, that judges all the candidates of `add_ranked`."""
        self.changes = 0
        """Grows whenever the report changes."""

    @property
    def times_in_data(self) -> list[float]:
        """The GPS times of the injections that have met data."""
        return [float(time_s) for time_s in self._times_s[self._in_data]]

    def resume(self, times_in_data: Sequence[float]) -> None:
        """Go on from an earlier run's `times_in_data`."""
        self._mark(np.flatnonzero(np.isin(self._times_s, times_in_data)))

    def add_data(self, present: Iterable[Segment]) -> None:
        """Note times for which a detector had strain."""
        for segment in present if self.injections else ():
            self._mark(self.merging_in(segment))
            self._data.append(segment)
        if len(self._data) > 2 * self._joined:
            self._data = coalesce(self._data)
            self._joined = len(self._data)

    def merging_in(self, segment: Segment) -> Array:
        """Return the rows of the injections that merge in a segment."""
        return self._between((segment.start - 0.5) / RATE_HZ, (segment.end - 0.5) / RATE_HZ)

    def add_candidate(self, record: Record) -> None:
        """Note a published candidate."""
        for row in self._matching(record.gps_time, record.early_warning_seconds):
            known = self._published.setdefault(row, Published())
            if record.early_warning_hz:
                known.warned_s = max(known.warned_s or 0, record.early_warning_seconds)
                self.changes += 1
            elif known.record is None or record.ranking_statistic > known.record.ranking_statistic:
                known.record = record
                self.changes += 1

    def add_ranked(self, candidates: Iterable[Candidate]) -> None:
        """Note final candidates, published or not."""
        for candidate in candidates:
            if candidate.template.warning_hz is not None:
                continue
            advance_ns = candidate.template.advance_ns
            for row in self._matching((candidate.time_ns + advance_ns) / NS_PER_S, advance_ns):
                known = self._recoveries.get(row, Recovery())
                rival = known.candidate
                if rival is None or candidate.ranking_statistic > rival.ranking_statistic:
                    self._recoveries[row] = replace(
                        known,
                        candidate=replace(candidate, earlier=()),
                        neighbours_ns=self._neighbours_ns(row, advance_ns),
                    )
                    self.changes += 1

    def add_optimal_snrs(self, snrs: Mapping[int, dict[str, float]], within: Segment) -> None:
        """Note the optimal SNRs, by row and detector, of the injections that merge in a segment."""
        for row, own in snrs.items():
            if not within.start <= to_samples(self._times_s[row]) < within.end:
                continue
            known = self._recoveries.get(row, Recovery())
            self._recoveries[row] = replace(known, optimal_snrs=own | known.optimal_snrs)

    def injection_of(self, record: Record) -> int | None:
        """Return the row of the injection that a candidate matches: of several, the nearest."""
        rows = self._matching(record.gps_time, record.early_warning_seconds)
        return min(rows, key=lambda row: abs(self._times_s[row] - record.gps_time), default=None)

    def trigger_times_ns(self, settings: FactorSettings) -> dict[Cut, Array]:
        """Return about when the templates of each cut see the injections."""
        mchirp = chirp_mass(column(self.injections, "mass1"), column(self.injections, "mass2"))
        times_ns = {}
        for cut, cut_hz in enumerate(settings.cuts_hz):
            times_s = self._times_s - newtonian_duration_s(mchirp, cut_hz)
            times_ns[settings.warning_hz(cut)] = np.rint(times_s * NS_PER_S).astype(np.int64)
        return times_ns

    def run(self) -> InjectionRun:
        """Return the injections that have met data."""
        rows = np.flatnonzero(self._in_data)
        draws = draws_of(self.injections)
        undrawn = subtract(self._data, draws.segments) if draws else []
        return InjectionRun(
            columns=columns_at(self.injections, rows),
            rows=rows,
            recoveries=[self._recoveries.get(row, Recovery()) for row in rows.tolist()],
            draws=draws and draws.of_rows(rows),
            segments=subtract(self._data, undrawn),
            outside=len(self.injections) - len(rows),
        )

    def report(self, far_threshold_hz: float) -> dict[str, Any]:
        """Return the content of found-and-missed.json."""
        run = self.run()
        published = [self._published.get(row, Published()) for row in run.rows.tolist()]
        scales = None if run.draws else self._scales.of_rows(run.rows)
        return recovery_report(run, far_threshold_hz, self.background, published, scales)

    def _matching(self, gps_time: float, advance: float) -> list[int]:
        window_s = _EARLY_WITHIN_S if advance else _WITHIN_S
        return [int(row) for row in self._between(gps_time - window_s, gps_time + window_s)]

    def _neighbours_ns(self, row: int, advance_ns: int) -> tuple[int, ...]:
        rows = self._between(self._times_s[row] - _NEIGHBOURS_S, self._times_s[row])
        return tuple(round(own * NS_PER_S) - advance_ns for own in self._times_s[rows].tolist())

    def _between(self, start_s: float, end_s: float) -> Array:
        return self._by_time[slice(*np.searchsorted(self._rising_s, [start_s, end_s]))]

    def _mark(self, rows: Array) -> None:
        self.changes += int(np.count_nonzero(~self._in_data[rows]))
        self._in_data[rows] = True

    @cached_property
    def _scales(self) -> Scales:
        """Those of the whole set, which shows how it was drawn better than a part does."""
        names = ("mass1", "mass2", "distance")
        return distance_scales(*(column(self.injections, name) for name in names))
