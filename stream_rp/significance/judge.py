"""The significance step: a sum over ranked candidates and slides, in order of time.

Each candidate is judged by the slides before it, and the sure signals among them are kept out of
the slides that follow. So it gives the same verdicts whether it is fed stride by stride, as in the
daemon, or with whole stored chunks.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

from stream_rp.core.time import NS_PER_S, RATE_HZ
from stream_rp.events.candidate import Candidate
from stream_rp.events.clustering import CLUSTER_NS
from stream_rp.events.ranker import Ranked
from stream_rp.events.site import LAG_S
from stream_rp.events.slides import Slides
from stream_rp.settings import SearchSettings
from stream_rp.significance.background import Background
from stream_rp.significance.counting import count_slides
from stream_rp.significance.other_noise import other_noise
from stream_rp.significance.rates import Significance, significance
from stream_rp.significance.signal_times import Cut, SignalTimes

POSSIBLE_P_ASTRO = 0.05
"""With odds that are 20 times higher, from a fitted rate or more background, it passes 0.5."""
_SAMPLED_FROM = 6.5
"""The relative ranking that noise reaches about ten times an hour."""
_SAMPLED_SNR = 9.0
"""Gaussian noise seldom has this network SNR. A signal that a gap or a gate cuts may rank low."""


@dataclass(frozen=True)
class Judged:
    """A version of a candidate, with its significance."""

    candidate: Candidate
    significance: Significance
    id: str
    revision: int = 0

    @property
    def stands_out(self) -> bool:
        """Whether it is worth a posterior if it leads a replay, even if it is not significant."""
        is_rare = self.candidate.relative_ranking >= _SAMPLED_FROM
        triggers = self.candidate.description.detectors.values()
        is_loud = math.hypot(*(own["snr"] for own in triggers)) >= _SAMPLED_SNR
        return is_rare or is_loud or self.significance.p_astro > POSSIBLE_P_ASTRO


class Judge:
    """Gives candidates their rates and ids, and adds the slides to a `background`.

    `injected_ns` has the times of known injections, as each cut's templates see them.
    """

    def __init__(
        self,
        background: Background,
        search: SearchSettings,
        injected_ns: Mapping[Cut, Iterable[int]] | None = None,
    ) -> None:
        self.background = background
        self.search = search
        self.injected: dict[Cut, SignalTimes] = defaultdict(SignalTimes)
        self._signals: dict[Cut, SignalTimes] = defaultdict(SignalTimes)
        for cut, times_ns in (injected_ns or {}).items():
            self.injected[cut] = SignalTimes(times_ns)
            self._signals[cut] = self.injected[cut].copy()
        self._uncounted: dict[Cut, list[Slides]] = defaultdict(list)
        self._open: dict[tuple[Cut, int], Judged] = {}
        """The latest version of each candidate that is not final, by the time of its first."""
        self._last_published_ns: dict[Cut, int] = {}
        self.repeated_s = 0.0
        """The time that was not counted, since the background had it already."""

    def take(self, ranked: Ranked) -> tuple[list[Judged], list[Judged]]:
        """Take what one stride has added. Return its new versions and its final candidates."""
        new = [self._judge(candidate) for candidate in ranked.new]
        final = [self._close(candidate) for candidate in ranked.final]
        self.add_slides(ranked.slides)
        self.count_all()
        return new, final

    def add_slides(self, slides: Iterable[Slides]) -> None:
        """Take slides, which are counted as the candidates pass their times."""
        for part in slides:
            self._uncounted[part.warning_hz].append(part)

    def judge_final(self, candidate: Candidate) -> Judged:
        """Take a final candidate with all its versions, after the slides that came before it."""
        for version in (*candidate.earlier, candidate):
            self._judge(version)
        return self._close(candidate)

    def count_all(self) -> None:
        """Count all slides that have been taken."""
        for cut in self._uncounted:
            self._count_before(cut, math.inf)

    def _judge(self, candidate: Candidate) -> Judged:
        cut = candidate.template.warning_hz
        self._count_before(cut, candidate.ranked_at - LAG_S * RATE_HZ)
        # Only a background from an earlier search of this strain has the candidate's time.
        noise = other_noise(candidate, self.background, self._signals[cut], self._signals[cut])
        verdict = significance(candidate, noise, self.search)

        before = self._open.get((cut, candidate.first_ns))
        if before is not None and before.significance.published:
            # What has been published cannot be taken back.
            verdict = replace(verdict, published=True)
            judged = Judged(candidate, verdict, before.id, before.revision + 1)
        else:
            # A pause in the data makes candidates final early. They get no second version.
            if abs(candidate.time_ns - self._last_published_ns.get(cut, -math.inf)) < CLUSTER_NS:
                verdict = replace(verdict, published=False)
            judged = Judged(candidate, verdict, _candidate_id(candidate))
        self._open[cut, candidate.first_ns] = judged
        return judged

    def _close(self, candidate: Candidate) -> Judged:
        cut = candidate.template.warning_hz
        judged = self._open.pop((cut, candidate.first_ns))
        if judged.significance.published:
            self._last_published_ns[cut] = candidate.time_ns
        if judged.significance.confident:
            self._signals[cut].add(candidate.time_ns)
        return judged

    def _count_before(self, cut: Cut, sample: float) -> None:
        later = []
        for part in self._uncounted[cut]:
            due, rest = part.split(sample)
            if due:
                repeated_s = count_slides(self.background, due, self._signals[cut])
                self.repeated_s += repeated_s if cut is None else 0.0
            if rest:
                later.append(rest)
        self._uncounted[cut] = later


def _candidate_id(candidate: Candidate) -> str:
    seconds, fraction = divmod(candidate.time_ns, NS_PER_S)
    cut = candidate.template.warning_hz
    suffix = "" if cut is None else f"_{cut:g}Hz".replace(".", "_")
    return f"rp{seconds}_{fraction // 10_000_000:02d}{suffix}"
