"""From the detectors' triggers to candidates with false-alarm rates."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from stream_rp.core.arrays import Array
from stream_rp.core.time import NS_PER_S, RATE_HZ, Segment, clip_segments, covers, to_ns, to_sample
from stream_rp.events.background import Background
from stream_rp.events.candidate import Candidate
from stream_rp.events.clustering import CLUSTER_NS, SAME_SIGNAL_NS, Clusters
from stream_rp.events.description import describe
from stream_rp.events.flags import flagged_times
from stream_rp.events.network import LAG_S, Look, Site, look
from stream_rp.events.prior import Prior
from stream_rp.events.significance import judge
from stream_rp.events.singles import Examiner, Single
from stream_rp.events.slides import Slides
from stream_rp.factors.model import Factors
from stream_rp.search.correlator import Correlator
from stream_rp.settings import SearchSettings

_LATEST_PARTNER_NS = NS_PER_S // 16
"""A signal's peak in another detector comes no later than this: light travel and timing error."""


class CandidateFinder:
    """Follows each trigger up in all detectors, clusters, and measures the background.

    It serves the templates of one cut, whose `background` is its own.
    """

    def __init__(
        self,
        factors: Factors,
        search: SearchSettings,
        background: Background,
        cut: int,
        injected_ns: Array,
    ) -> None:
        self._search = search
        self.background = background
        self._injected_ns = injected_ns
        self._prior = Prior(factors, cut, background.population)
        suffix = f"_{factors.settings.cuts_hz[cut]:g}Hz".replace(".", "_")
        self._clusters = Clusters(suffix if cut else "")
        self._slides = Slides(background)
        self._sites: dict[str, Site] = {}
        self._end = 0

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
        self._advance(owned, correlators)
        looks = [
            self._look(one, correlators) for one in self._singles(owned, triggers, correlators)
        ]
        for one in looks:
            self._slides.add(one)

        announced: dict[str, Candidate] = {}
        offered_ns: list[int] = []
        for one in sorted(looks, key=lambda one: -one.ranking):
            time_ns = one.single.time_ns
            if any(abs(time_ns - other) < SAME_SIGNAL_NS for other in offered_ns):
                continue
            offered_ns.append(time_ns)
            kept = self._offer(one, correlators, missing)
            if kept is not None and kept.significance.published:
                announced[kept.id] = kept

        horizon_ns = to_ns(owned.end) - _LATEST_PARTNER_NS
        final = self._settle(self._clusters.close(horizon_ns - CLUSTER_NS))
        first, last = np.searchsorted(self._injected_ns, [to_ns(owned.start), to_ns(owned.end)])
        for time_ns in self._injected_ns[first:last].tolist():
            self._slides.cut_out(time_ns)
        self._slides.count(owned.end - LAG_S * RATE_HZ)
        return list(announced.values()), final

    def flush(self) -> list[Candidate]:
        """Return the candidates that are still open, since the data have stopped."""
        final = self._settle(self._clusters.close_early())
        self._slides.count(self._end)
        return final

    def _advance(self, owned: Segment, correlators: Mapping[str, Correlator]) -> None:
        self._end = owned.end
        volumes = {}
        for name, correlator in correlators.items():
            if name not in self._sites:
                self._sites[name] = Site()
            self._sites[name].advance(correlator, self._slides.cuts)
            if own := clip_segments(correlator.searched, owned):
                self.background.flags[name].add_time(own, flagged_times(correlator.flagged))
                if name not in self.background.glitches:
                    volumes[name] = self._prior.volume(name, correlator)
        self.background.join(volumes)
        searched = {name: own.searched for name, own in correlators.items()}
        self._slides.add_time(owned, searched, self._sites)

    def _singles(
        self, owned: Segment, triggers: Mapping[str, Array], correlators: Mapping[str, Correlator]
    ) -> list[Single]:
        """Return the new singles, and those of the last stride whose partner has only now come."""
        new = []
        for name, correlator in correlators.items():
            if len(triggers[name]) == 0 or name not in self.background.glitches:
                continue
            site = self._sites[name]
            reference = self.background.reference
            rate_hz = self.background.glitches[name].rate_hz
            examiner = Examiner(name, correlator, site.history, self._prior, reference, rate_hz)
            own = self._apply_flags(name, list(examiner.singles(triggers[name])), correlator)
            site.add(own)
            new += own
        edge_ns = to_ns(owned.start) - _LATEST_PARTNER_NS
        again = [
            old
            for name in correlators
            for old in self._sites[name].singles
            if old.time_ns > edge_ns
            and not any(old is one for one in new)
            and any(
                one.detector != name and one.time_ns - old.time_ns < _LATEST_PARTNER_NS
                for one in new
            )
        ]
        return new + again

    def _apply_flags(
        self, name: str, singles: list[Single], correlator: Correlator
    ) -> list[Single]:
        """Lower the singles that are flagged, and then let them teach the excess."""
        counts = self.background.flags[name]
        times = flagged_times(correlator.flagged)
        judged = [
            one.flagged(counts.excess) if covers(times, to_sample(one.time_ns)) else one
            for one in singles
        ]
        # One glitch may ring several clusters of templates.
        if sure := [one for one in judged if one.is_burst]:
            loudest = max(sure, key=lambda one: one.highest_snr)
            counts.add_glitch(is_flagged=loudest.flag_penalty is not None)
        return judged

    def _look(self, single: Single, correlators: Mapping[str, Correlator]) -> Look:
        sample = to_sample(single.time_ns)
        live = tuple(
            name
            for name, own in sorted(correlators.items())
            if name == single.detector or covers(own.searched, sample)
        )
        threshold = self._prior.thresholds[single.trigger["template_id"]]
        return look(single, live, self._sites, max(threshold, self._search.snr_threshold or 0))

    def _offer(
        self, one: Look, correlators: Mapping[str, Correlator], missing: tuple[str, ...]
    ) -> Candidate | None:
        """Return the candidate that a look makes or improves, with its false-alarm rate."""
        if self._clusters.is_beaten(one.single.time_ns, one.ranking):
            return None
        offer = replace(describe(one, self._sites, correlators, self._prior), missing=missing)
        better = self._clusters.improvement(offer)
        if better is None:
            return None
        own_slides = self._slides.own_slides(one)
        name = one.single.detector
        signals_hz = (
            self._prior.signals_per_volume(name, correlators[name]) * self.background.reference
        )
        verdict = judge(better, one.live, own_slides, self.background, self._search, signals_hz)
        return self._clusters.keep(replace(better, significance=verdict), offer.time_ns)

    def _settle(self, final: list[Candidate]) -> list[Candidate]:
        for candidate in final:
            if candidate.significance.confident:
                self._slides.cut_out(candidate.time_ns)
        return final
