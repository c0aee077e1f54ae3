"""From the detectors' triggers to ranked candidates and time slides.

What comes out depends on the last `glitch_rates.MEMORY_S` of strain, and on no background.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from stream_rp.bank.population import Population
from stream_rp.core.arrays import Array
from stream_rp.core.time import NS_PER_S, RATE_HZ, Segment, clip_segments, covers, to_ns, to_sample
from stream_rp.events.candidate import Candidate
from stream_rp.events.clustering import CLUSTER_NS, SAME_SIGNAL_NS, OpenCandidates, best_of_both
from stream_rp.events.description import describe
from stream_rp.events.follow_up import FollowUp, follow_up
from stream_rp.events.glitch_model import GlitchModel
from stream_rp.events.glitch_rates import GlitchCounts, GlitchMemory, flagged_times
from stream_rp.events.prior import TemplatePrior
from stream_rp.events.site import LAG_S, Site, expected_of, live_at
from stream_rp.events.slides import SlideClusterer, Slides
from stream_rp.events.trigger_clusters import TriggerCluster, TriggerClusterer
from stream_rp.factors.model import Factors
from stream_rp.search.snr_source import SnrSource
from stream_rp.settings import SearchSettings

_LATEST_PARTNER_NS = NS_PER_S // 16
"""A signal's peak in another detector comes no later than this: 43 ms of travel, and its error."""
_AUDIBLE_SNR = 2.0
"""A detector that is not live still helps to locate a signal that it may have at this SNR."""


@dataclass(frozen=True)
class Ranked:
    """What one stride has added."""

    new: list[Candidate] = field(default_factory=list)
    """New candidates, and better versions of earlier ones."""
    final: list[Candidate] = field(default_factory=list)
    """The candidates that nothing can improve any more."""
    slides: list[Slides] = field(default_factory=list)
    tests: dict[str, Array] = field(default_factory=dict)
    """Each detector's rows of `glitches.TESTS`, to which a glitch model can be fitted."""

    def __add__(self, other: "Ranked") -> "Ranked":
        tests = self.tests | other.tests
        for name in self.tests.keys() & other.tests.keys():
            tests[name] = np.concatenate([self.tests[name], other.tests[name]])
        return Ranked(
            self.new + other.new, self.final + other.final, self.slides + other.slides, tests
        )


class Ranker:
    """Follows each trigger cluster up in all detectors. It serves the templates of one cut."""

    def __init__(
        self,
        factors: Factors,
        cut: int,
        search: SearchSettings,
        population: Population,
        glitches: GlitchMemory,
        glitch_model: GlitchModel,
    ) -> None:
        self._search = search
        self._cut_hz = factors.settings.cuts_hz[cut]
        self._glitches = glitches
        self._glitch_model = glitch_model
        self._has_whole_templates = factors.settings.warning_hz(cut) is None
        self._prior = TemplatePrior(factors, cut, population)
        self._open = OpenCandidates()
        self._slides = SlideClusterer(factors.settings.warning_hz(cut))
        self._sites: dict[str, Site] = {}
        self._owned = Segment(0, 0)

    def process(
        self,
        triggers: Mapping[str, Array],
        sources: Mapping[str, SnrSource],
        missing: tuple[str, ...] = (),
    ) -> Ranked:
        """Take the same stride of some detectors. `missing` names what did not come in time."""
        owned = self._owned = next(iter(sources.values())).owned
        sites = self._advance(sources)
        new = self._new_clusters(triggers, sites)
        clusters = new + self._rejoined(new, sites)
        follow_ups = [one for own in clusters if (one := self._follow_up(own, sites))]
        for one in follow_ups:
            self._slides.add(one, sites)

        offered_ns: list[int] = []
        for one in sorted(follow_ups, key=lambda one: -one.ranking):
            if all(abs(one.cluster.time_ns - other) >= SAME_SIGNAL_NS for other in offered_ns):
                offered_ns.append(one.cluster.time_ns)
                self._offer(one, sites, missing)
        return Ranked(
            new=[own for own in self._open.candidates if own.ranked_at == owned.start],
            final=self._open.close(to_ns(owned.end) - _LATEST_PARTNER_NS - CLUSTER_NS),
            slides=self._take_slides(owned.end - LAG_S * RATE_HZ),
            tests=_tests_by_detector(new) if self._has_whole_templates else {},
        )

    def flush(self) -> Ranked:
        """Give out all that is still open, since the data have stopped."""
        return Ranked(final=self._open.close(math.inf), slides=self._take_slides(self._owned.end))

    def _counts(self, detector: str) -> GlitchCounts:
        return self._glitches.of(detector, self._cut_hz)

    def _advance(self, sources: Mapping[str, SnrSource]) -> dict[str, Site]:
        """Return the sites of the detectors that have reached the stride, and count its time."""
        for name, source in sources.items():
            expected = self._prior.expected(name, source)
            if name in self._sites:
                self._sites[name].advance(source, expected)
            else:
                self._sites[name] = Site(source, expected)
            searched = clip_segments(source.searched, self._owned)
            self._counts(name).flags.add_time(searched, flagged_times(source.flagged))
        sites = {name: self._sites[name] for name in sources}
        self._slides.add_time(self._owned, sites)
        return sites

    def _new_clusters(
        self, triggers: Mapping[str, Array], sites: Mapping[str, Site]
    ) -> list[TriggerCluster]:
        """Cluster each detector's triggers, and add the clusters to its site."""
        new = []
        for name, site in sites.items():
            if len(triggers[name]):
                rate_hz = self._counts(name).rate.rate_hz(self._owned.start)
                clusterer = TriggerClusterer(
                    name, site.source, self._prior, rate_hz, self._glitch_model
                )
                own = self._apply_flags(name, list(clusterer.clusters(triggers[name])), site.source)
                site.add(own)
                new += own
        return new

    def _rejoined(
        self, new: list[TriggerCluster], sites: Mapping[str, Site]
    ) -> list[TriggerCluster]:
        """Return the clusters of the last stride whose partner has only now come."""
        is_new = set(map(id, new))
        olds = (old for site in sites.values() for old in site.clusters if id(old) not in is_new)
        edge_ns = to_ns(self._owned.start) - _LATEST_PARTNER_NS
        return [
            old
            for old in olds
            if old.time_ns > edge_ns
            and any(
                one.detector != old.detector and abs(one.time_ns - old.time_ns) < _LATEST_PARTNER_NS
                for one in new
            )
        ]

    def _apply_flags(
        self, name: str, clusters: list[TriggerCluster], source: SnrSource
    ) -> list[TriggerCluster]:
        """Lower the clusters that are flagged, and then let them teach the excess."""
        counts = self._counts(name).flags
        now = self._owned.start
        times = flagged_times(source.flagged)
        judged = [
            one.flagged(counts.excess(now)) if covers(times, to_sample(one.time_ns)) else one
            for one in clusters
        ]
        # One glitch may ring several clusters of templates.
        if sure := [one for one in judged if one.is_burst]:
            loudest = max(sure, key=lambda one: one.highest_snr)
            counts.add_glitch(now, is_flagged=loudest.flag_penalty is not None)
        return judged

    def _follow_up(self, cluster: TriggerCluster, sites: Mapping[str, Site]) -> FollowUp | None:
        live = live_at(sites, to_sample(cluster.time_ns))
        if cluster.detector not in live:
            return None
        threshold = self._prior.thresholds[cluster.trigger["template_id"]]
        return follow_up(cluster, live, sites, max(threshold, self._search.snr_threshold or 0))

    def _offer(self, one: FollowUp, sites: Mapping[str, Site], missing: tuple[str, ...]) -> None:
        """Make a candidate of a follow-up, or improve one with it, unless there is a better."""
        if self._open.is_beaten(one.cluster.time_ns, one.ranking):
            return
        description = describe(replace(one, live=_hearing(one, sites)), sites, self._prior)
        terms: Mapping[str, float] = one.terms
        trigger_detector = one.cluster.detector
        rival = self._open.rival(description.time_ns)
        if rival is not None:
            if (better := best_of_both(rival, description, terms)) is None:
                return
            description, terms = better
            if terms is rival.ranking_terms:
                trigger_detector = rival.trigger_detector

        best = max(one.live, key=lambda name: sites[name].log_sensitivity)
        expected = expected_of(one.live, sites)
        own_rankings, own_samples = self._slides.own_slides(
            one, sum(terms.values()), expected.offset
        )
        candidate = Candidate(
            description=description,
            ranking_terms=terms,
            trigger_detector=trigger_detector,
            live=one.live,
            sensitivity_offset=sites[best].log_sensitivity,
            expected=expected,
            own_rankings=own_rankings,
            own_samples=own_samples,
            missing=missing,
            ranked_at=self._owned.start,
            first_ns=description.time_ns,
        )
        self._open.keep(candidate, rival)

    def _take_slides(self, before: int) -> list[Slides]:
        """Return the slides before a sample, and learn the rates of glitches from the same time."""
        glitches = self._slides.sure_glitches(before)
        slides = self._slides.take(before)
        for part in slides:
            for start, end, *_ in part.livetime.tolist():
                for name in part.live:
                    self._counts(name).rate.add_time(Segment(start, end))
        for glitch in glitches:
            self._counts(glitch.detector).rate.add_glitch(to_sample(glitch.time_ns))
        return slides


def _tests_by_detector(clusters: list[TriggerCluster]) -> dict[str, Array]:
    names = {one.detector for one in clusters if len(one.tests)}
    return {
        name: np.concatenate([one.tests for one in clusters if one.detector == name])
        for name in names
    }


def _hearing(follow_up: FollowUp, sites: Mapping[str, Site]) -> tuple[str, ...]:
    """Return a follow-up's live detectors, and any for which its signal is loud enough."""
    cluster = follow_up.cluster
    own = sites[cluster.detector].log_sensitivity
    return tuple(
        name
        for name, site in sorted(sites.items())
        if name in follow_up.live
        or (
            covers(site.source.searched, to_sample(cluster.time_ns))
            and cluster.snr * math.exp((site.log_sensitivity - own) / 3) >= _AUDIBLE_SNR
        )
    )
