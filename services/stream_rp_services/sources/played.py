"""Stored or simulated strain, played against the wall clock."""

import time
from collections.abc import Callable, Sequence

from stream_rp.clock import RATE_HZ, Span
from stream_rp.noise.blocks import StrainBlock
from stream_rp_services.sources.source import Source


class Played(Source):
    """Gives `whole`, of which this detector has `covered`, at `speed` times real time."""

    def __init__(
        self,
        blocks: Callable[[Span], StrainBlock],
        whole: Span,
        covered: Sequence[Span],
        speed: float,
    ) -> None:
        self._blocks, self._whole, self._covered, self._speed = blocks, whole, covered, speed
        self.start, self.end = whole

    def first(self, since: int) -> int | None:
        later = (max(span.start, since) for span in self._covered if span.end > since)
        return next(later, max(since, self._whole.end))

    def read(self, span: Span) -> StrainBlock | None:
        if self.clock_unix is None:
            return None
        now, samples_per_s = time.time(), RATE_HZ * self._speed
        due = self.clock_unix + (min(span.end, self._whole.end) - self._whole.start) / samples_per_s
        if now < due:
            return None
        if samples_per_s == float("inf"):
            self.newest, self.arrived_unix = span.end, now
        else:
            played = round((now - self.clock_unix) * samples_per_s)
            self.newest, self.arrived_unix = min(self._whole.start + played, self._whole.end), due
        return self._blocks(span) if span.start < self._whole.end else StrainBlock.gap(span)
