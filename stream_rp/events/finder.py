"""From the detectors' triggers to candidates with false-alarm rates."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from stream_rp.core.arrays import Array
from stream_rp.core.time import RATE_HZ, Segment, clip_segments, covers, to_ns, to_sample
from stream_rp.events.background import Background
from stream_rp.events.candidate import Candidate
from stream_rp.events.clustering import CLUSTER_NS, SAME_SIGNAL_NS, Clusters, leaders
from stream_rp.events.coincidence import LONGEST_WINDOW_NS, coincide, window_ns
from stream_rp.events.ranking import (
    NO_RANKED,
    RANKED,
    rank_coincidences,
    rank_singles,
    rank_triggers,
)
from stream_rp.events.significance import clean_triggers, judge, own_share_matters
from stream_rp.events.singles import Single, follow_up
from stream_rp.events.slides import Slides
from stream_rp.search.correlator import Correlator
from stream_rp.search.snr_series import SnrSeries
from stream_rp.search.triggers import join
from stream_rp.settings import SearchSettings

_FEWEST_KEPT, _KEPT_SHARE = 1000, 0.06
"""Of one detector's triggers in a stride, only so many of the best go on. A glitch has more."""
_REFIT = 16 * RATE_HZ


class CandidateFinder:
    """Forms coincidences, ranks and clusters them, and measures the background as it goes."""

    def __init__(
        self, search: SearchSettings, background: Background, injected_ns: Array | None = None
    ) -> None:
        self._search = search
        self.background = background
        self._injected_ns = np.empty(0, np.int64) if injected_ns is None else injected_ns
        self._clusters = Clusters()
        self._slides = Slides(background)
        self._recent: dict[str, Array] = {}
        self._fitted: set[str] = set()

    def process(
        self,
        owned: Segment,
        triggers: Mapping[str, Array],
        correlators: Mapping[str, Correlator],
        missing: tuple[str, ...] = (),
    ) -> tuple[list[Candidate], list[Candidate]]:
        """Take the triggers in `owned` of the detectors whose `correlators` have reached it.

        Returns the candidates to publish, and those that have become final.
        """
        self.background.join(
            {n: own for n, own in correlators.items() if clip_segments(own.searched, owned)}
        )
        ranked = {name: self._rank(name, triggers[name], own) for name, own in correlators.items()}
        singles = [
            follow_up(name, table[row].copy(), correlators, self._search.snr_threshold)
            for name, table in ranked.items()
            for row in leaders(table["time_ns"], rank_singles(table))
        ]
        searched = {name: own.searched for name, own in correlators.items()}
        self._slides.add(owned, ranked, searched, singles)
        recent = {
            name: join([self._recent.get(name, NO_RANKED), ranked.get(name, NO_RANKED)], RANKED)
            for name in sorted({*self._recent, *ranked})
        }
        offers = [*_coincident(recent), *(_alone(one, ranked[one.detector]) for one in singles)]
        announced: dict[str, Candidate] = {}
        for offer in sorted(offers, key=lambda candidate: -candidate.ranking_statistic):
            better = self._clusters.improvement(replace(offer, missing=missing))
            if better is None:
                continue
            kept = self._clusters.keep(self._complete(correlators, better), offer.time_ns)
            if kept.significance.published:
                announced[kept.id] = kept
        # A trigger near the end may yet find its partner in the next stride.
        horizon_ns = to_ns(owned.end) - LONGEST_WINDOW_NS
        self._recent = {name: t[t["time_ns"] > horizon_ns] for name, t in recent.items()}
        final = self._settle(self._clusters.close(horizon_ns - CLUSTER_NS))
        first, last = np.searchsorted(self._injected_ns, [to_ns(owned.start), to_ns(owned.end)])
        for time_ns in self._injected_ns[first:last].tolist():
            self._slides.cut_out(time_ns)
        self._slides.advance()
        return list(announced.values()), final

    def flush(self) -> list[Candidate]:
        """Return the candidates that are still open, since the data have stopped."""
        return self._settle(self._clusters.close_early())

    def _rank(self, name: str, triggers: Array, correlator: Correlator) -> Array:
        factors, rates = correlator.factors, self.background.rates_of(name)
        if name not in self._fitted or correlator.owned.end % _REFIT < correlator.stride:
            rates.refit(factors.moments_hz[factors.places[:, 0], 1])
            self._fitted.add(name)
        most = max(_FEWEST_KEPT, _KEPT_SHARE * len(factors.bank)) * max(1, self._search.stride_s)
        return rank_triggers(triggers, correlator, rates, self.background.reference, int(most))

    def _complete(self, correlators: Mapping[str, Correlator], candidate: Candidate) -> Candidate:
        """Add the other detectors' peaks and the false-alarm rate."""
        sample = to_sample(candidate.time_ns)
        live = tuple(n for n, own in sorted(correlators.items()) if covers(own.searched, sample))
        peaks = {}
        for name in live:
            if name not in candidate.triggers:
                series = SnrSeries(correlators[name], candidate.template)
                if (peak := series.peak(_allowed_times(candidate, name))) is not None:
                    peaks[name] = peak
        histogram = self.background.histogram_of(live)
        own_share = 0.0
        if own_share_matters(candidate, histogram):
            own_share = self._slides.own_share(live, candidate.time_ns, candidate.ranking_statistic)
        verdict = judge(candidate, histogram, own_share, self._search)
        return replace(candidate, peaks=peaks, significance=verdict)

    def _settle(self, final: list[Candidate]) -> list[Candidate]:
        for candidate in final:
            if candidate.significance.confident:
                self._slides.cut_out(candidate.time_ns)
            elif clean_triggers(candidate, 8) and (
                len(candidate.detectors) == 1
                or candidate.ranking_statistic >= self._search.ranking_threshold
            ):
                # One detector cannot be sure of a signal, but must not learn to take it for noise.
                self._slides.cut_out(candidate.time_ns, counted=True)
        return final


def _coincident(tables: Mapping[str, Array]) -> Iterator[Candidate]:
    """Yield the best coincidences. Each detector anchors those that lack the ones before it."""
    names = list(tables)
    for first in range(len(names) - 1):
        found = coincide({name: tables[name] for name in names[first:]}, range(1))
        if len(found.members) == 0:
            continue
        ranking, time_ns = rank_coincidences(found), found.column(0)["time_ns"]
        present = found.members >= 0
        loudness = sum(
            found.column(number)["reweighted"] ** 2 * present[:, number]
            for number in np.flatnonzero(present.any(axis=0))
        )
        for best in leaders(time_ns, ranking):
            same = np.abs(time_ns - time_ns[best]) < SAME_SIGNAL_NS
            row = np.argmax(loudness * (same & (present.sum(axis=1) >= 2)))
            members = zip(found.tables.items(), found.members[row], strict=True)
            triggers = {name: table[index].copy() for (name, table), index in members if index >= 0}
            yield Candidate(triggers, float(ranking[best]))


def _alone(single: Single, table: Array) -> Candidate:
    same = np.abs(table["time_ns"] - single.trigger["time_ns"]) < SAME_SIGNAL_NS
    loudest = table[np.argmax(table["reweighted"] * same)].copy()
    return Candidate({single.detector: loudest}, single.ranking)


def _allowed_times(candidate: Candidate, detector: str) -> Segment:
    """Return when the signal can have reached another detector."""
    starts, ends = [], []
    for name, trigger in candidate.triggers.items():
        reach_ns = int(window_ns(name, detector, trigger["error_ns"]))
        starts.append(to_sample(trigger["time_ns"] - reach_ns) + 1)
        ends.append(to_sample(trigger["time_ns"] + reach_ns))
    return Segment(max(starts), min(ends))
