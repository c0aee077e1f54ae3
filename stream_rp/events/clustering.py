"""The stage that turns the detectors' triggers into one candidate for each signal."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from stream_rp.arrays import Array
from stream_rp.clock import NS_PER_S
from stream_rp.events.candidate import Candidate
from stream_rp.events.coincidence import LONGEST_WINDOW_NS, coincide
from stream_rp.search.triggers import NO_TRIGGERS, join

CLUSTER_NS = 3 * NS_PER_S // 4
"""A candidate gives way to a better one that lies within this time of it."""


@dataclass(frozen=True)
class Findings:
    """What one stride changed."""

    announced: list[Candidate]
    """Significant candidates that are new, or better versions of earlier ones."""
    final: list[Candidate]
    """Candidates, significant or not, that nothing can improve any more."""


class CandidateFinder:
    """Forms coincidences and keeps the best in each stretch of time."""

    def __init__(self, ranking_threshold: float) -> None:
        self._ranking_threshold = ranking_threshold
        self._recent: dict[str, Array] = {}
        self._open: list[Candidate] = []

    def is_significant(self, candidate: Candidate) -> bool:
        """Tell whether a candidate is to be published."""
        return candidate.ranking_statistic >= self._ranking_threshold

    def process(self, triggers: Mapping[str, Array], end_ns: int) -> Findings:
        """Take every detector's triggers with merger times up to `end_ns`."""
        for name, table in triggers.items():
            self._recent[name] = join([self._recent.get(name, NO_TRIGGERS), table])
        coincidences = coincide(self._recent)
        announced = []
        ranking = coincidences.ranking.copy()
        while ranking.any():
            best = int(np.argmax(ranking))
            ranking[np.abs(coincidences.time_ns - coincidences.time_ns[best]) < CLUSTER_NS] = 0
            kept = self._offer(coincidences.candidate(best))
            if kept is not None and self.is_significant(kept):
                announced.append(kept)
        # A trigger near the end may yet find its partner in the next stride.
        horizon = end_ns - LONGEST_WINDOW_NS
        self._recent = {name: t[t["time_ns"] > horizon] for name, t in self._recent.items()}
        return Findings(announced, self._close(horizon - CLUSTER_NS))

    def flush(self) -> list[Candidate]:
        """Return the candidates that are still open, since no more data will come."""
        self._recent.clear()
        return self._close(np.iinfo(np.int64).max)

    def _offer(self, new: Candidate) -> Candidate | None:
        near = [old for old in self._open if abs(old.time_ns - new.time_ns) < CLUSTER_NS]
        if any(old.ranking_statistic >= new.ranking_statistic for old in near):
            return None
        published = [old for old in near if self.is_significant(old)]
        if published:
            new = replace(new, id=published[0].id, revision=published[0].revision + 1)
        else:
            seconds, fraction = divmod(new.time_ns, NS_PER_S)
            new = replace(new, id=f"rp{seconds}_{fraction // 10_000_000:02d}")
        # What has been published under an id of its own cannot be taken back.
        beaten = {id(old) for old in near} - {id(old) for old in published[1:]}
        self._open = [*(old for old in self._open if id(old) not in beaten), new]
        return new

    def _close(self, before_ns: int) -> list[Candidate]:
        closed = [candidate for candidate in self._open if candidate.time_ns < before_ns]
        self._open = [candidate for candidate in self._open if candidate.time_ns >= before_ns]
        return sorted(closed, key=lambda candidate: candidate.time_ns)
