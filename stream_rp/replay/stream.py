"""One detector's whitened strides of an archive, which are the same wherever a search begins.

When the filter is updated depends on all earlier updates. So a replay begins afresh every
`PERIOD_S`, at fixed GPS times, just as if it had been started shortly before. To begin anywhere
else, it follows the noise from the last such time, which costs only the ingest's work.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from stream_rp.core.time import RATE_HZ, Segment, clip_segments, strides_in
from stream_rp.events.glitch_rates import MEMORY_S
from stream_rp.factors.model import Factors
from stream_rp.noise.estimation import WINDOW_S, PsdEstimate
from stream_rp.noise.psd import Psd
from stream_rp.replay.pipeline import DetectorPipeline
from stream_rp.replay.strain import StrainReader, strides_within
from stream_rp.search import variance
from stream_rp.settings import CHUNK_S
from stream_rp.stages.ingest import FirstNoise
from stream_rp.stages.messages import FailedRefactorization, Stride
from stream_rp.stages.refactorizer import Refactorizer

LEAD_IN_S = MEMORY_S + 8
"""What is searched before a chunk, to learn the rates of glitches. It covers the SNR variance's
memory and the slides' past too, and is a whole number of any stride."""
PERIOD_S = CHUNK_S
"""Periods begin `LEAD_IN_S` before its multiples, just where the default chunks' lead-ins do."""
_SETTLING_S = 3 * WINDOW_S // 2
"""A fresh start has its final filter after this long, even if a given PSD did not fit."""
_MEASURING_S = 3 * variance.MEMORY_S // 2
"""So much strain renews the SNR's variance, even if a third of it holds glitches or signals."""
SHORTEST_FIRST_PERIOD_S = 1024
"""A choice. It spares short replays a second set of factors."""


def period_at(sample: int, beginning: int) -> Segment:
    """Return the period that holds a sample, in a replay whose first stride is at `beginning`."""
    length, lead_in = PERIOD_S * RATE_HZ, LEAD_IN_S * RATE_HZ
    earliest = beginning + SHORTEST_FIRST_PERIOD_S * RATE_HZ
    first_end = -(-(earliest + lead_in) // length) * length - lead_in
    if sample < first_end:
        return Segment(beginning, first_end)
    start = sample - (sample - first_end) % length
    return Segment(start, start + length)


def lead_in_start(reader: StrainReader, stretches: Sequence[range], start: int) -> int:
    """Return where a search must begin, for the strides from `start` on to be as in one pass.

    A detector keeps its SNR's variance through a gap. So if the lead-in holds too little of its
    strain to measure that anew, the search has to begin with the period.
    """
    lead_in = Segment(start - LEAD_IN_S * RATE_HZ, start)
    before = Segment(period_at(lead_in.start, stretches[0].start).start, lead_in.start)
    strides = [own for stretch in strides_within(stretches, lead_in) for own in stretch]
    for name, timeline in reader.archive.timelines.items():
        if clip_segments(timeline.segments, before):
            with_strain = sum(reader.block(name, own).has_strain for own in strides)
            if with_strain * reader.search.stride_s < _MEASURING_S:
                return before.start
    return lead_in.start


class Spectrum(NamedTuple):
    """A detector's noise at one time."""

    psd: Psd
    """That of the estimate. Before the first, it is the PSD of the factors."""
    estimate: PsdEstimate | None
    drift: float


class DetectorStream:
    """Gives a detector's strides in rising order, from any of them on.

    Parameters
    ----------
    stretches
        Those of the whole replay.
    factors, first_noise
        What the detector has at the beginning of the archive.
    has_given_psd
        Whether each period starts from the PSD of `factors`, rather than from its own strain's.
    """

    def __init__(
        self,
        detector: str,
        reader: StrainReader,
        refactorizer: Refactorizer,
        *,
        stretches: Sequence[range],
        factors: Factors,
        first_noise: FirstNoise | None,
        has_given_psd: bool,
    ) -> None:
        self._detector = detector
        self._reader = reader
        self._refactorizer = refactorizer
        self._stretches = stretches
        self._factors = factors
        self._first_noise = first_noise
        self._keeps_psd = has_given_psd or not reader.search.refactorize
        self._period_end: int | None = None
        self._starts: Iterator[int] = iter(())
        self.pipeline: DetectorPipeline

    def stride(self, start: int) -> Stride | None:
        """Return the stride that begins at a raw sample, unless the detector has yet to start."""
        if self._period_end is None or start >= self._period_end:
            self._begin_period(start)
        while (own := next(self._starts)) < start:
            self.pipeline.pass_over(self._reader.block(self._detector, own))
        return self.pipeline.process(self._reader.block(self._detector, start))

    def spectrum(self) -> Spectrum:
        """Return what is known of the noise after the latest stride."""
        estimate = self.pipeline.estimate
        psd = estimate.psd if estimate else self.pipeline.epoch.factors.whitening.psd
        return Spectrum(psd, estimate, self.pipeline.drift)

    def take_failures(self) -> list[FailedRefactorization]:
        """Return the updates that have failed since the last call."""
        failures, self.pipeline.failures = self.pipeline.failures, []
        return failures

    def _begin_period(self, start: int) -> None:
        beginning = self._stretches[0].start
        period = period_at(start, beginning)
        self._period_end = period.end
        is_first = period.start == beginning
        stride = self._reader.stride
        settling = strides_in(self._factors.history_s + _SETTLING_S, stride) * stride
        early = 0 if is_first else settling

        in_use = self._refactorizer.factors.get(self._detector)
        self._refactorizer.adopt(self._detector, self._factors)
        self.pipeline = DetectorPipeline(
            self._detector, self._refactorizer, self._reader.search, replacing=in_use
        )
        self._starts = self._walk(Segment(period.start - early, period.end), is_first=is_first)

    def _walk(self, period: Segment, *, is_first: bool) -> Iterator[int]:
        """Yield the first samples of a period's strides, and restart the ingest at each stretch."""
        with_psd_window = Segment(period.start, period.end + WINDOW_S * RATE_HZ)
        for number, stretch in enumerate(strides_within(self._stretches, with_psd_window)):
            if is_first and number == 0:
                self.pipeline.restart(self._first_noise)
            else:
                self._restart(stretch, checking=self._keeps_psd or number > 0)
            yield from stretch

    def _restart(self, stretch: range, *, checking: bool) -> None:
        """Check the filter against a stretch's first strain, or else make one from that strain."""
        within = Segment(stretch.start, stretch.stop)
        first_noise = self._reader.first_psd(self._detector, within, checking=checking).result
        if not checking and first_noise is not None and first_noise.estimate is not None:
            self.pipeline.update(first_noise.estimate)
        self.pipeline.restart(first_noise, quietly=True)
