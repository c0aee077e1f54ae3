"""Which candidates of a chunk keep their series and get a source.

That takes too long to do for all, and needs the strain. But only the significance step knows which
are published, and a catalogue judges them again with more background. So the chunk foresees it,
with the background that it has by itself and a margin. `fetch_details` makes up for a candidate
that it has still missed.
"""

import heapq
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from stream_rp.core.time import RATE_HZ, Segment, to_sample
from stream_rp.events.candidate import Candidate
from stream_rp.events.clustering import SAME_SIGNAL_NS
from stream_rp.events.ranker import Ranked
from stream_rp.replay.details_hdf import DetailsGroup
from stream_rp.replay.job import FINAL_WITHIN_S, Job, Pass
from stream_rp.significance.judge import POSSIBLE_P_ASTRO, Judged
from stream_rp.stages.findings import Capture, Details

BEST = 5
"""So many of the highest-ranked candidates are shown, published or not."""
PLOTTED = 20
"""So many get plots in the report."""
_PLOTTED_MARGIN = 3
"""A choice: a chunk keeps plots for so many times its share of those."""
_PUBLISHED_MARGIN = 2.0
_SIGNIFICANT_MARGIN = 8.0
"""Factors on the two thresholds in rate. Ten minutes tell a rate of one a minute to 30%, and one of
one an hour to a factor of 2 (benchmarks/significance.py). The rest is for a changing range."""
_SHORTEST_COUNT_S = 300.0
"""A choice. A rate of sure signals is taken over at least so long."""


@dataclass
class _Held:
    candidate: Candidate
    content: Capture | Details
    """It is inferred at once if the candidate may be published."""
    keeps_sky_map: bool
    """And with it the excerpt."""
    keeps_strain: bool


class DetailKeeper:
    """Holds the highest-ranked of a chunk until it ends, and writes the others at once."""

    def __init__(self, job: Job, search: Pass) -> None:
        self._job = job
        self._events = search.events
        self._judge = job.judge()
        self._sure_signals = 0
        self._strides = 0
        self._group: DetailsGroup | None = None
        self._held: list[_Held] = []
        self._plotted = PLOTTED
        self._highest = [-math.inf] * PLOTTED
        """The highest rankings that have been kept, in falling order."""

    def begin(self, group: DetailsGroup, share: float) -> None:
        """End the lead-in, or go on to the next chunk. It is a `share` of the replay's time."""
        self._group = group
        self._plotted = min(math.ceil(_PLOTTED_MARGIN * PLOTTED * share), PLOTTED)

    def take(self, ranked: Ranked) -> list[Judged]:
        """Take what the latest stride has added, and return its final candidates that count."""
        _, final = self._judge.take(ranked)
        self._strides += 1
        self._sure_signals += sum(judged.significance.confident for judged in final)
        if self._group is None:
            return []
        start, end = self._job.wanted
        for judged in final:
            # A catalogue may take one from just beyond the end, in place of the next replay's.
            if start <= to_sample(judged.candidate.time_ns) < end + RATE_HZ:
                self._hold(judged)
                self._write_below(self._highest[-1])
        return [own for own in final if start <= to_sample(own.candidate.time_ns) < end]

    def finish(self) -> None:
        """Write those that are held, since their chunk ends."""
        self._write_below(math.inf)

    def _hold(self, judged: Judged) -> None:
        candidate, verdict = judged.candidate, judged.significance
        far_hz, alerts = verdict.estimate_hz, self._job.alerts
        may_be_signal = verdict.p_astro > POSSIBLE_P_ASTRO or far_hz < self._sure_signals_hz()
        may_be_published = far_hz <= _PUBLISHED_MARGIN * self._job.search.far_threshold_hz
        may_be_rare = alerts.is_significant(far_hz / _SIGNIFICANT_MARGIN)
        keeps_sky_map = may_be_signal or (may_be_rare and (may_be_published or verdict.published))
        content: Capture | Details
        if verdict.published or may_be_published or may_be_signal:
            content = self._events.details(self._events.capture(candidate))
        elif candidate.ranking_statistic > self._highest[BEST - 1]:
            content = self._events.capture(candidate)
        else:
            return
        keeps_strain = verdict.p_astro > POSSIBLE_P_ASTRO or alerts.is_significant(far_hz)
        self._held.append(_Held(candidate, content, keeps_sky_map, keeps_strain))
        self._highest = heapq.nlargest(PLOTTED, [*self._highest, candidate.ranking_statistic])

    def _sure_signals_hz(self) -> float:
        """Return the rate of sure signals. Noise that is more common has p_astro_final below 0.5.

        About a third of the signals above SNR 6 are sure, and one unit of ranking holds at most
        0.15 of those (significance/rates.py). That leaves a factor of 2 to spare.
        """
        searched_s = self._strides * self._job.search.stride_s
        return self._sure_signals / max(searched_s, _SHORTEST_COUNT_S)

    def _write_below(self, ranking: float) -> None:
        for held in self._held:
            if held.candidate.ranking_statistic < ranking:
                self._write(held)
        self._held = [own for own in self._held if own.candidate.ranking_statistic >= ranking]

    def _write(self, held: _Held) -> None:
        assert self._group is not None
        ranking = held.candidate.ranking_statistic
        details = held.content
        if isinstance(details, Capture):
            if ranking < self._highest[BEST - 1]:
                return
            details = self._events.details(details)
        if ranking < self._highest[BEST - 1] and not held.keeps_sky_map:
            details = replace(details, excerpt=None)
        if ranking < self._highest[self._plotted - 1]:
            details = details if held.keeps_strain else _without_strain(details)
            details = details if held.keeps_sky_map else _without_sky_map(details)
        self._group.add(held.candidate, details)


def _without_strain(details: Details) -> Details:
    nothing = np.empty(0, np.float32)
    snapshots = {
        name: replace(own, strain=nothing, template=nothing)
        for name, own in details.snapshots.items()
    }
    return replace(details, snapshots=snapshots)


def _without_sky_map(details: Details) -> Details:
    return replace(details, source=details.source and replace(details.source, sky_map=None))


def fetch_details(job: Job, wanted: Sequence[Candidate]) -> list[Details | None]:
    """Search the strain around some final candidates again, and return their whole details."""
    samples = [to_sample(candidate.time_ns) for candidate in wanted]
    search = Pass(job, Segment(min(samples), max(samples) + FINAL_WITHIN_S * RATE_HZ))
    found: list[Details | None] = [None] * len(wanted)
    for _, findings in search.findings():
        for again in findings.ranked.final:
            for place, candidate in enumerate(wanted):
                # Another processor may round the time otherwise.
                is_near = abs(again.time_ns - candidate.time_ns) < SAME_SIGNAL_NS
                if is_near and again.template.warning_hz == candidate.template.warning_hz:
                    capture = search.events.capture(candidate)
                    found[place] = search.events.details(capture)
    return found
