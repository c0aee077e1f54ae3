"""The stage that turns one detector's whitened blocks into triggers."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from stream_rp.arrays import Array
from stream_rp.clock import NS_PER_S, RATE_HZ, clip_spans, to_ns
from stream_rp.factors.model import Factors
from stream_rp.noise.blocks import WhitenedBlock
from stream_rp.noise.sketching import sketch_for
from stream_rp.parallel import Mapper
from stream_rp.search.correlation import output_series
from stream_rp.search.correlator import PEAK_MARGIN_S, Correlator
from stream_rp.search.scan import scan
from stream_rp.search.triggers import EDGE_NS, NO_TRIGGERS, join
from stream_rp.search.variance import VarianceTracker
from stream_rp.settings import SearchSettings

_ECHO_NS = NS_PER_S // 10
"""A weaker peak this soon after a template's last trigger is a side lobe of it."""


class Engine:
    """Gives each template's loudest peak in each stride, if it reaches the threshold."""

    def __init__(self, factors: Factors, search: SearchSettings, mapper: Mapper = map) -> None:
        self._search = search
        self._mapper = mapper
        self.correlator = Correlator(factors, search.stride_s)
        self._last_time_ns = np.zeros(len(factors.bank), np.int64)
        self._last_snr = np.zeros(len(factors.bank), np.float32)
        self._start_tracking()

    def switch(self, factors: Factors, epoch: int, past: Iterable[WhitenedBlock]) -> None:
        """Go on with the factors of `epoch`, given the strides before as it whitens them."""
        self.correlator.switch(factors, epoch, past)
        self._start_tracking()
        # After a step back in time, the triggers of what is now the future are to be found again.
        self._last_time_ns[self._last_time_ns >= to_ns(self.correlator.owned.end)] = 0

    def _start_tracking(self) -> None:
        groups, windows = self.correlator.factors.groups, self.correlator.windows
        self._lag_power = np.array(
            [np.pad(group.lag_power, (0, windows - len(group.lag_power))) for group in groups]
        )
        bins = np.array([1 / np.sum(np.square(group.spectrum)) for group in groups])
        self._tracker = VarianceTracker(bins / self.correlator.length_s, self._search.stride_s)
        sketch, level = sketch_for(self._search), self.correlator.factors.whitening.noise_level
        self._known_variance = sketch.variance(level**2) if sketch else 1.0

    def process(self, block: WhitenedBlock) -> Array:
        """Take one stride. Return the triggers with the merger times that it owns, by time."""
        correlator = self.correlator
        correlator.push(block)
        if not clip_spans(correlator.searched, correlator.owned):
            return NO_TRIGGERS
        correlator.variance = self._tracker.variance * self._known_variance
        results = list(self._mapper(self._search_group, range(len(correlator.variance))))
        self._track_variance([power for _, power in results])
        return self._select(join([triggers for triggers, _ in results]))

    def _search_group(self, number: int) -> tuple[Array, float]:
        """Return the group's loudest peaks and its mean SNR squared."""
        correlator = self.correlator
        group = correlator.factors.groups[number]
        sampling, outputs = group.sampling, correlator.outputs(group)
        samples = sampling.rate_hz * correlator.length_s
        sigma = np.sqrt(correlator.variance[number])
        last = correlator.valid * sampling.rate_hz // RATE_HZ
        reach = (self._search.stride_s + PEAK_MARGIN_S + 2 * EDGE_NS / NS_PER_S) * sampling.rate_hz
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
        return correlator.measure(number, hits, outputs, positions / samples, snr), power

    def _track_variance(self, powers: Sequence[float]) -> None:
        # Gaps and gates lower the variance for a known reason, which is not to be corrected.
        shares = self.correlator.buffer.clean_shares()
        expected = self._lag_power @ shares
        reliable = (expected > 0.5) & (shares[0] == 1)
        self._tracker.update(
            np.array(powers) / (2 * self._known_variance) / np.where(reliable, expected, np.nan)
        )

    def _select(self, peaks: Array) -> Array:
        """Keep the peaks that are this stride's to report, and were not reported before."""
        time_ns, template, owned = peaks["time_ns"], peaks["template_id"], self.correlator.owned
        searched = np.zeros(len(peaks), bool)
        for span in self.correlator.searched:
            searched |= (time_ns >= to_ns(span.start)) & (time_ns < to_ns(span.end))
        since = time_ns - self._last_time_ns[template]
        weaker = peaks["snr"] <= self._last_snr[template]
        repeated = (since < EDGE_NS) | ((since < _ECHO_NS) & weaker)
        mine = (time_ns >= to_ns(owned.start) - EDGE_NS) & (time_ns < to_ns(owned.end))
        triggers = peaks[searched & mine & ~repeated]
        self._last_time_ns[triggers["template_id"]] = triggers["time_ns"]
        self._last_snr[triggers["template_id"]] = triggers["snr"]
        return np.asarray(triggers[np.lexsort((triggers["template_id"], triggers["time_ns"]))])
