"""The stage that turns one detector's whitened blocks into triggers."""

import math
from collections.abc import Sequence

import numpy as np

from stream_rp.arrays import Array
from stream_rp.clock import NS_PER_S, RATE_HZ, Span, clip_spans, to_ns, to_samples
from stream_rp.factors.layout import SLACK_S, transform_s
from stream_rp.factors.model import Factors, Group
from stream_rp.noise.blocks import WhitenedBlock
from stream_rp.parallel import Mapper
from stream_rp.search.buffer import SlidingBuffer
from stream_rp.search.chisq import power_chisq
from stream_rp.search.correlation import output_series, output_spectra
from stream_rp.search.scan import scan
from stream_rp.search.triggers import NO_TRIGGERS, TRIGGER, join
from stream_rp.search.variance import VarianceTracker
from stream_rp.settings import SearchSettings

PEAK_MARGIN_S = 1 / 32
"""How far past the end of a stride the scan looks, to see whether a peak is the top."""
_EDGE_NS = 2_000_000
"""Two strides can place one peak on different sides of their edge, by less than this."""
_ECHO_NS = NS_PER_S // 10
"""A weaker peak this soon after a template's last trigger is a side lobe of it."""


class Engine:
    """Gives each template's loudest peak in each stride, if it reaches the threshold."""

    def __init__(self, factors: Factors, search: SearchSettings, mapper: Mapper = map) -> None:
        self._search = search
        self._mapper = mapper
        self._stride = to_samples(search.stride_s)
        self.delay = to_samples(factors.settings.post_merger_s + PEAK_MARGIN_S)
        """How many samples the searched merger times lag the whitened data."""
        self._searched: list[Span] = []
        self._last_time_ns = np.zeros(len(factors.bank), np.int64)
        self._last_snr = np.zeros(len(factors.bank), np.float32)
        self._load(factors, 0)

    def switch(self, factors: Factors, past: WhitenedBlock) -> None:
        """Go on with the factors of a new epoch, given the past as that epoch whitens it."""
        self._load(factors, past.epoch)
        start, end = past.span
        for first in range(start + (end - start) % self._stride, end, self._stride):
            self._buffer.push(past.part(Span(first, first + self._stride)))

    def _load(self, factors: Factors, epoch: int) -> None:
        self.factors, self.epoch = factors, epoch
        groups, settings = factors.groups, factors.settings
        windows = max(len(group.lag_power) for group in groups)
        self._buffer = SlidingBuffer(self._stride, settings.hop_s * RATE_HZ, windows)
        self._lag_power = np.array(
            [np.pad(group.lag_power, (0, windows - len(group.lag_power))) for group in groups]
        )
        bins = np.array([1 / np.sum(np.square(group.spectrum)) for group in groups])
        self._tracker = VarianceTracker(bins / transform_s(settings), self._search.stride_s)

    def process(self, block: WhitenedBlock) -> Array:
        """Take one stride. Return the triggers with merger times `delay` behind it, by time."""
        if block.epoch != self.epoch:
            raise ValueError(
                f"a block of epoch {block.epoch} met the factors of epoch {self.epoch}"
            )
        self._buffer.push(block)
        owned = Span(block.span.start - self.delay, block.span.end - self.delay)
        self._searched = [span for span in self._searched if span.end >= owned.start]
        self._searched += block.searched
        if not clip_spans(self._searched, owned):
            return NO_TRIGGERS
        origin_ns = to_ns(owned.end + to_samples(PEAK_MARGIN_S - self._valid_s))
        rows = self._buffer.rows()
        results = list(
            self._mapper(
                lambda group, variance: self._search_group(group, variance, rows, origin_ns),
                self.factors.groups,
                self._tracker.variance,
            )
        )
        self._track_variance([power for _, power in results])
        return self._select(join([triggers for triggers, _ in results]), owned)

    @property
    def _valid_s(self) -> float:
        return self.factors.settings.hop_s + SLACK_S

    def _search_group(
        self, group: Group, variance: float, rows: Array, origin_ns: int
    ) -> tuple[Array, float]:
        """Return the group's loudest peaks and its mean SNR squared."""
        length_s, sampling = transform_s(self.factors.settings), group.sampling
        samples = sampling.rate_hz * length_s
        outputs = output_spectra(group, self._buffer.spectra, rows)
        sigma = np.sqrt(variance)
        last = round(self._valid_s * sampling.rate_hz)
        reach = (self._search.stride_s + PEAK_MARGIN_S + 2 * _EDGE_NS / NS_PER_S) * sampling.rate_hz
        hits, positions, snr, power = scan(
            group.q,
            output_series(outputs, samples),
            np.arange(last - math.ceil(reach), last + 1, sampling.step),
            sampling.step,
            (sampling.step_dip, sampling.sample_dip),
            sampling.interpolator,
            self._search.snr_threshold * sigma,
            sigma,
        )
        if len(hits) == 0:
            return NO_TRIGGERS, power
        turns = positions / samples
        chisq, bands = power_chisq(
            group.q[hits], outputs, turns, snr, group.band_edges[hits], group.band_power[hits]
        )
        # Amplitude and phase take two degrees of freedom. The time is fitted too, and takes one.
        dof = np.maximum(2 * bands - 3, 1)
        triggers = np.empty(len(hits), TRIGGER)
        triggers["time_ns"] = origin_ns + np.rint(turns * length_s * NS_PER_S).astype(np.int64)
        triggers["template_id"] = group.plan.template_ids[hits]
        triggers["snr"] = np.abs(snr) / sigma
        triggers["phase"] = np.angle(snr)
        triggers["chisq"] = chisq / dof / variance
        triggers["chisq_dof"] = dof
        triggers["sigmasq"] = group.sigmasq[hits] / variance
        return triggers, power

    def _track_variance(self, powers: Sequence[float]) -> None:
        # Gaps and gates lower the variance for a known reason, which is not to be corrected.
        shares = self._buffer.clean_shares()
        expected = self._lag_power @ shares
        reliable = (expected > 0.5) & (shares[0] == 1)
        self._tracker.update(np.array(powers) / 2 / np.where(reliable, expected, np.nan))

    def _select(self, peaks: Array, owned: Span) -> Array:
        """Keep the peaks that are this stride's to report, and were not reported before."""
        time_ns, template = peaks["time_ns"], peaks["template_id"]
        searched = np.zeros(len(peaks), bool)
        for span in self._searched:
            searched |= (time_ns >= to_ns(span.start)) & (time_ns < to_ns(span.end))
        since = time_ns - self._last_time_ns[template]
        weaker = peaks["snr"] <= self._last_snr[template]
        repeated = (since < _EDGE_NS) | ((since < _ECHO_NS) & weaker)
        mine = (time_ns >= to_ns(owned.start) - _EDGE_NS) & (time_ns < to_ns(owned.end))
        triggers = peaks[searched & mine & ~repeated]
        self._last_time_ns[triggers["template_id"]] = triggers["time_ns"]
        self._last_snr[triggers["template_id"]] = triggers["snr"]
        return np.asarray(triggers[np.lexsort((triggers["template_id"], triggers["time_ns"]))])
