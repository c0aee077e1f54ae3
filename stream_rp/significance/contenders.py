"""The candidates that may be signals: the highest-ranked of a search, in bounded memory."""

import heapq
from collections.abc import Mapping

from stream_rp.core.time import Segment, to_sample
from stream_rp.events.candidate import Candidate
from stream_rp.significance.odds import LOWEST_FITTED
from stream_rp.significance.signal_times import Cut, SignalTimes

_ENOUGH = 2000
_ALWAYS_KEPT = 11.0
"""Beyond so many, the lowest are dropped, unless they have this relative ranking. Noise reaches it
about once a day. Both are choices: two weeks of noise fill the places, in 20 MB."""


class Contenders:
    """All candidates above a relative ranking, which rises as the search grows.

    Those at the times of known injections are no part of the search, and are left out.
    """

    def __init__(self, injected: Mapping[Cut, SignalTimes]) -> None:
        self._injected = injected
        self._heap: list[tuple[float, int, Candidate]] = []
        self._taken = 0
        self.threshold = LOWEST_FITTED

    def add(self, candidate: Candidate) -> None:
        """Take a final candidate."""
        sample = to_sample(candidate.time_ns)
        injected = self._injected[candidate.template.warning_hz]
        if candidate.relative_ranking < self.threshold or injected.near(
            Segment(sample, sample + 1)
        ):
            return
        self._taken += 1
        heapq.heappush(self._heap, (candidate.relative_ranking, self._taken, candidate))
        if len(self._heap) > _ENOUGH and self._heap[0][0] < _ALWAYS_KEPT:
            self.threshold = heapq.heappop(self._heap)[0]

    def loudest_first(self) -> list[Candidate]:
        """Return them by falling relative ranking."""
        return [candidate for *_, candidate in sorted(self._heap, reverse=True)]
