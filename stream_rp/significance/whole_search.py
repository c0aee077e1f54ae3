"""A whole search's background without its confident signals, and the rate that is fitted to it.

The two depend on each other. Signals in the slides make the noise seem louder, and the rate
decides which candidates are confident. So signals are taken out, loudest first, and the rate is
fitted again, until no more are found. Of the rest, as many are then taken out as are signals.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from stream_rp.core.time import RATE_HZ, Segment, covers, to_sample
from stream_rp.events.candidate import Candidate
from stream_rp.events.slides import Slides, join_slides
from stream_rp.significance.background import Background
from stream_rp.significance.contenders import Contenders
from stream_rp.significance.counting import count_slides
from stream_rp.significance.final import Final, judged_by
from stream_rp.significance.fitted_rate import KNOWN_FROM, fit_rate
from stream_rp.significance.odds import share_above, signal_odds
from stream_rp.significance.other_noise import OtherNoise, other_noise
from stream_rp.significance.rates import LOUD, is_confident
from stream_rp.significance.signal_times import Cut, SignalTimes

_MOST_ROUNDS = 8
"""A bound on the time. Each round finds a small part of what the one before has found."""
_STAND_IN_ROUNDS = 3
"""A bound on the time. Each round picks by the p_astro that the one before has left."""
_Key = tuple[Cut, int]


class WholeSearch:
    """Adds all of a search's `slides` to an `earlier` background, which stays as it is.

    A search with `injected` signals keeps the earlier background's rate, if that has one. So its
    injections are judged as that catalogue's own candidates were. The candidates at the
    times of `hardware_injections` leave the background as any signal does, but tell of no rate.
    """

    def __init__(
        self,
        earlier: Background,
        contenders: Contenders,
        slides: Iterable[Slides],
        injected: Mapping[Cut, SignalTimes],
        hardware_injections: Sequence[Segment] = (),
    ) -> None:
        self._injected = injected
        self._contenders = contenders.loudest_first()
        self._fitted = [
            own
            for own in self._contenders
            if own.template.warning_hz is None
            and not covers(hardware_injections, to_sample(own.time_ns))
        ]
        self._given_rate = earlier.rate if injected[None] else None
        self._settled = earlier.copy()
        """The background of the slides that touch no contender."""
        self._exposure: Counter[int] = Counter()
        """The population's signals above SNR 6 in the time searched, by the number of detectors."""
        self._open = join_slides(self._settle(slides))
        lowest = contenders.threshold
        self._expected = self._signals_above(lowest), self._signals_above(max(lowest, KNOWN_FROM))
        self._confident: dict[_Key, Candidate] = {}
        self._stand_ins: list[Candidate] = []
        """Doubtful candidates that are left out, for the signals among all doubtful ones."""
        self._take_signals_out()
        for _ in range(_STAND_IN_ROUNDS):
            if not self._pick_stand_ins():
                break
            self._fit()

    def final(self, candidate: Candidate) -> Final:
        """Judge one of the search's own candidates."""
        return judged_by(candidate, self._noise(candidate), self._factor(candidate))

    def is_confident(self, candidate: Candidate) -> bool:
        """Tell whether it has been taken out of the background."""
        return _key(candidate) in self._confident

    def _settle(self, slides: Iterable[Slides]) -> Iterable[Slides]:
        """Count the slides that touch no contender, and yield the others."""
        times = _times_of(self._contenders, defaultdict(SignalTimes))
        for part in slides:
            near, injected = times[part.warning_hz], self._injected[part.warning_hz]
            starts, ends, _, past_starts, _ = part.livetime.T
            touching = (
                near.touches(part.samples),
                near.covered(np.minimum(starts, past_starts), ends) > 0,
                near.touches(part.lone["sample"][None]),
            )
            count_slides(self._settled, part.take(*(~own for own in touching)), injected)
            if part.warning_hz is None:
                seconds = (ends - starts - injected.covered(starts, ends)) / RATE_HZ
                self._exposure[len(part.live)] += seconds @ part.expected[:, 1]
            yield part.take(*touching)

    def _signals_above(self, relative_ranking: float) -> float:
        """Return how many the population gives in the time searched."""
        exposure = self._exposure.items()
        return sum(count * share_above(relative_ranking, own) for own, count in exposure)

    def _pick_stand_ins(self) -> bool:
        """Pick doubtful candidates, each with the chance p_astro. Tell whether the pick is new.

        Slides must be those of noise alone, so a candidate's should count with 1 - p_astro. Leaving
        one out whenever the sum of p_astro passes a whole number does the same on average.
        """
        doubtful = [own for own in self._fitted if not self.is_confident(own)]
        signals = np.cumsum([self.final(own).p_astro for own in doubtful])
        picked = [doubtful[n] for n in np.flatnonzero(np.diff(np.floor(signals), prepend=0))]
        is_new = list(map(_key, picked)) != list(map(_key, self._stand_ins))
        self._stand_ins = picked
        return is_new

    def _take_signals_out(self) -> None:
        # Loud signals would hide each other, so they all go out before any is judged.
        loud = [own for own in self._contenders if own.relative_ranking >= LOUD]
        self._confident = {_key(own): own for own in loud}
        self._fit()
        for _ in range(_MOST_ROUNDS):
            if not self._find_more():
                break
            self._fit()
        while doubted := [
            own
            for own in loud
            if self.is_confident(own) and not self._passes(own, self._noise(own))
        ]:
            for candidate in doubted:
                del self._confident[_key(candidate)]
            self._fit()

    def _find_more(self) -> bool:
        """Judge each contender without the louder ones that pass. Tell whether any has."""
        before = len(self._confident)
        for candidate in self._contenders:
            if not self.is_confident(candidate):
                noise = self._noise(candidate)
                if self._passes(candidate, noise):
                    self._confident[_key(candidate)] = candidate
                    kind = candidate.template.warning_hz, candidate.live
                    self.background.histograms[kind] = noise.histogram
                    self.background.relative[kind] = noise.relative
        return len(self._confident) > before

    def _passes(self, candidate: Candidate, noise: OtherNoise) -> bool:
        final = judged_by(candidate, noise, self._factor(candidate))
        return is_confident(candidate, final.far_hz, final.p_astro, noise.histogram.real_s)

    def _fit(self) -> None:
        """Count the open slides that touch no candidate that is out, and fit the rate to them."""
        self._signals = _times_of([*self._confident.values(), *self._stand_ins], self._injected)
        self.background = self._settled.copy()
        for part in self._open:
            count_slides(self.background, part, self._signals[part.warning_hz])
        self._factors: dict[_Key, float] = {}
        if self._given_rate is None:
            fitted = self._fitted
            odds = np.array([signal_odds(own, self._noise(own).relative) for own in fitted])
            rankings = np.array([own.relative_ranking for own in fitted])
            rate, factors = fit_rate(odds, rankings, self._expected)
            self._factors = dict(zip(map(_key, fitted), factors.tolist(), strict=True))
            self.background.rate = replace(rate, confident=sum(map(self.is_confident, fitted)))

    def _factor(self, candidate: Candidate) -> float:
        rate = self.background.rate
        assert rate is not None
        factor = self._factors.get(_key(candidate), rate.mean_factor)
        return factor * rate.share_present(candidate.relative_ranking)

    def _noise(self, candidate: Candidate) -> OtherNoise:
        cut = candidate.template.warning_hz
        return other_noise(candidate, self.background, self._signals[cut], self._injected[cut])


def _key(candidate: Candidate) -> _Key:
    return candidate.template.warning_hz, candidate.time_ns


def _times_of(
    candidates: Iterable[Candidate], others: Mapping[Cut, SignalTimes]
) -> Mapping[Cut, SignalTimes]:
    """Return the times of some candidates, together with others."""
    times = defaultdict(SignalTimes, {cut: own.copy() for cut, own in others.items()})
    for candidate in candidates:
        times[candidate.template.warning_hz].add(candidate.time_ns)
    return times
