"""The candidates of a replay that is under way, as each chunk's own background rates them."""

import heapq
from dataclasses import dataclass, field

from stream_rp.significance.judge import Judged
from stream_rp.significance.record import make_record

_LISTED = 20
"""A choice: so many are listed, which fit on a screen."""


@dataclass(frozen=True)
class Glimpse:
    """A published candidate in a few numbers. The names are those of events.jsonl."""

    id: str
    gps_time: float
    network_snr: float
    ranking_statistic: float
    far_estimate_hz: float
    p_astro: float


@dataclass
class SoFar:
    """How many have been published, and the highest-ranked of them. Early warnings do not count."""

    published: int = 0
    likely_signals: int = 0
    """Those with p_astro above 0.5."""
    best: list[Glimpse] = field(default_factory=list)

    def add(self, judged: Judged) -> None:
        """Take a final candidate."""
        verdict = judged.significance
        if verdict.published and judged.candidate.template.warning_hz is None:
            record = make_record(judged)
            numbers = record.gps_time, record.network_snr, record.ranking_statistic
            glimpse = Glimpse(record.id, *numbers, verdict.estimate_hz, verdict.p_astro)
            self.extend(SoFar(1, int(verdict.p_astro > 0.5), [glimpse]))

    def extend(self, other: "SoFar") -> None:
        """Add those of another time."""
        self.published += other.published
        self.likely_signals += other.likely_signals
        both = [*self.best, *other.best]
        self.best = heapq.nlargest(_LISTED, both, key=lambda own: own.ranking_statistic)

    def __str__(self) -> str:
        count = f"{self.published:,} candidate{'s' * (self.published != 1)} so far"
        if not self.best:
            return count
        best = self.best[0]
        return f"{count}, best {best.id} (SNR {best.network_snr:.1f}, p_astro {best.p_astro:.2f})"
