"""One candidate for each signal, however many templates it rings."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from stream_rp.core.arrays import Array
from stream_rp.core.time import NS_PER_S
from stream_rp.events.candidate import Candidate
from stream_rp.search.triggers import reweighted_snr

CLUSTER_NS = 3 * NS_PER_S // 4
"""A candidate gives way to a better one that lies within this time of it."""
SAME_SIGNAL_NS = NS_PER_S // 10
"""Among triggers this close to the best-ranked, the loudest template describes the signal."""


def leaders(time_ns: Array, ranking: Array, reach_ns: int = CLUSTER_NS) -> Iterator[int]:
    """Yield, best first, the rows that no better one of these lies near. None ranks -infinity."""
    left = np.array(ranking, float)
    while len(left) and left[best := int(np.argmax(left))] > -np.inf:
        left[np.abs(time_ns - time_ns[best]) < reach_ns] = -np.inf
        yield best


class Clusters:
    """The candidates that later triggers may still improve. Their ids end in `suffix`."""

    def __init__(self, suffix: str = "") -> None:
        self._suffix = suffix
        self.open: list[Candidate] = []
        self._closed_ns: list[int] = []

    def is_beaten(self, time_ns: int, ranking: float) -> bool:
        """Tell whether a better candidate of another origin lies near a time."""
        return any(
            old.ranking_statistic >= ranking and abs(old.time_ns - time_ns) >= SAME_SIGNAL_NS
            for old in self._near(time_ns)
        )

    def improvement(self, new: Candidate) -> Candidate | None:
        """Return what `new` makes of the candidates near it, or None if they are as good."""
        if any(abs(time_ns - new.time_ns) < CLUSTER_NS for time_ns in self._closed_ns):
            return None
        if near := self._near(new.time_ns):
            rival = max(near, key=lambda old: old.ranking_statistic)
            described = _description(rival, new)
            if described is rival and rival.ranking_statistic >= new.ranking_statistic:
                return None
            best = max(rival, new, key=lambda candidate: candidate.ranking_statistic)
            new = replace(described, ranking_terms=best.ranking_terms, missing=new.missing)
        return new

    def keep(self, new: Candidate, time_ns: int) -> Candidate:
        """Put an improvement in place of the candidates near a time. Return it with its id."""
        near = self._near(time_ns)
        published = [old for old in near if old.significance.published]
        if published:
            verdict = replace(new.significance, published=True)
            first = published[0]
            new = replace(new, id=first.id, revision=first.revision + 1, significance=verdict)
        else:
            seconds, fraction = divmod(new.time_ns, NS_PER_S)
            new = replace(new, id=f"rp{seconds}_{fraction // 10_000_000:02d}{self._suffix}")
        # What has been published under an id of its own cannot be taken back.
        beaten = {id(old) for old in near} - {id(old) for old in published[1:]}
        self.open = [*(old for old in self.open if id(old) not in beaten), new]
        return new

    def close(self, before_ns: int) -> list[Candidate]:
        """Return the candidates before a time, which are then final."""
        closed = [candidate for candidate in self.open if candidate.time_ns < before_ns]
        self.open = [candidate for candidate in self.open if candidate.time_ns >= before_ns]
        self._closed_ns = [t for t in self._closed_ns if t > before_ns - CLUSTER_NS]
        return sorted(closed, key=lambda candidate: candidate.time_ns)

    def close_early(self) -> list[Candidate]:
        """Make every candidate final. Should more data come, they add no second version."""
        closed, self.open = sorted(self.open, key=lambda candidate: candidate.time_ns), []
        self._closed_ns += [c.time_ns for c in closed if c.significance.published]
        return closed

    def _near(self, time_ns: int) -> list[Candidate]:
        return [old for old in self.open if abs(old.time_ns - time_ns) < CLUSTER_NS]


def _description(old: Candidate, new: Candidate) -> Candidate:
    """Return the one whose triggers are to describe both."""
    if abs(old.time_ns - new.time_ns) >= SAME_SIGNAL_NS or len(old.detectors) != len(new.detectors):
        return max(old, new, key=lambda candidate: candidate.ranking_statistic)
    # Two strides give one peak an SNR that differs in the last digits. The ranking then decides.
    margin = 0.999 if new.ranking_statistic > old.ranking_statistic else 1.001
    return new if _power(new) > margin * _power(old) else old


def _power(candidate: Candidate) -> float:
    return float(sum(reweighted_snr(np.asarray(t)) ** 2 for t in candidate.detectors.values()))
