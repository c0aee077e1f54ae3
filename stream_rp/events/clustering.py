"""One candidate for each signal, however many templates it rings."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from stream_rp.core.time import NS_PER_S
from stream_rp.events.candidate import Candidate, Description
from stream_rp.search.triggers import reweighted_snr

CLUSTER_NS = 3 * NS_PER_S // 4
"""A candidate gives way to a better one within this time. It is a choice: a loud signal rings wrong
templates for about so long, and the window adds to the time until a candidate is final."""
SAME_SIGNAL_NS = NS_PER_S // 10
"""Triggers this close are of one peak. Templates that fit a signal, and detectors that see it,
differ by at most 31 and 43 ms."""
_ROUNDING = 1e-3
"""Two strides give one peak an SNR that differs by less than this share."""


class OpenCandidates:
    """The candidates that later triggers may still improve."""

    def __init__(self) -> None:
        self.candidates: list[Candidate] = []

    def is_beaten(self, time_ns: int, ranking: float) -> bool:
        """Tell whether a better candidate of another origin lies near a time."""
        return any(
            old.ranking_statistic >= ranking and abs(old.time_ns - time_ns) >= SAME_SIGNAL_NS
            for old in self._near(time_ns)
        )

    def rival(self, time_ns: int) -> Candidate | None:
        """Return the candidate that a new one at this time would be a version of."""
        return min(self._near(time_ns), key=lambda old: abs(old.time_ns - time_ns), default=None)

    def keep(self, new: Candidate, rival: Candidate | None) -> None:
        """Take a new candidate, which may be a better version of a `rival`."""
        if rival is not None:
            earlier = rival.earlier
            if rival.ranked_at != new.ranked_at:
                earlier = (*earlier, replace(rival, earlier=()))
            new = replace(new, first_ns=rival.first_ns, earlier=earlier)
        self.candidates = [*(old for old in self.candidates if old is not rival), new]

    def close(self, before_ns: float) -> list[Candidate]:
        """Return the candidates before a time, which are then final."""
        closed = [old for old in self.candidates if old.time_ns < before_ns]
        self.candidates = [old for old in self.candidates if old.time_ns >= before_ns]
        return sorted(closed, key=lambda candidate: candidate.time_ns)

    def _near(self, time_ns: int) -> list[Candidate]:
        return [old for old in self.candidates if abs(old.time_ns - time_ns) < CLUSTER_NS]


def best_of_both(
    old: Candidate, description: Description, terms: Mapping[str, float]
) -> tuple[Description, Mapping[str, float]] | None:
    """Return what a new follow-up makes of a candidate, or None if it improves nothing.

    The higher ranking counts. If both are of one peak, the louder template describes it, unless
    that is a glitch's, or one of them has only a part of the signal in its first harmonic.
    """
    ranks_higher = sum(terms.values()) > old.ranking_statistic
    describes = ranks_higher
    is_same_peak = abs(old.time_ns - description.time_ns) < SAME_SIGNAL_NS
    is_same_peak &= not _is_glitch(old.ranking_terms if ranks_higher else terms)
    is_same_peak &= not (description.needs_harmonics or old.description.needs_harmonics)
    if is_same_peak and len(old.description.detectors) == len(description.detectors):
        margin = 1 - _ROUNDING if ranks_higher else 1 + _ROUNDING
        describes = _power(description) > margin * _power(old.description)
    if not (describes or ranks_higher):
        return None
    return (
        description if describes else old.description,
        terms if ranks_higher else old.ranking_terms,
    )


def _is_glitch(terms: Mapping[str, float]) -> bool:
    """Tell whether a glitch explains a follow-up's trigger better than noise or a signal does."""
    return -terms["glitch"] > max(terms["snr"] + terms["prior"], 1)


def _power(description: Description) -> float:
    return float(sum(reweighted_snr(np.asarray(t)) ** 2 for t in description.detectors.values()))
