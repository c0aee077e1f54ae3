"""The matched-filter search of one detector: whitened strides in, triggers out.

For each stride, the correlator filters the data with every group's surrogates. A compiled scan
rebuilds the templates' SNRs from those outputs and finds their peaks. The peaks are normalized by
the measured variance of the SNR, and those that no earlier stride reported become triggers.
"""

from collections.abc import Iterable

import numpy as np

from stream_rp.bank.weights import follow_up_thresholds
from stream_rp.core.arrays import Array
from stream_rp.core.parallel import Mapper
from stream_rp.core.time import LONG_AGO, NS_PER_S, clip_segments, to_ns, to_sample
from stream_rp.factors.model import Factors
from stream_rp.noise.blocks import BAND_EDGES_HZ, WhitenedBlock
from stream_rp.noise.conditioning import DELAY, sketch_for
from stream_rp.search.correlator import Correlator
from stream_rp.search.scan_plan import bandwidths_hz
from stream_rp.search.scanner import Scanner
from stream_rp.search.triggers import EDGE_NS, NO_TRIGGERS, by_time
from stream_rp.search.variance import VarianceTracker
from stream_rp.settings import SearchSettings

_SIGNAL_SNR = 6.0
"""A stride with a peak this far above its own level is no measure of the noise."""
_ECHO_NS = NS_PER_S // 10
"""A weaker peak this soon after a template's last trigger is a side lobe of it."""


class Engine:
    """Gives each template's loudest peak in each second, or in each stride if that is shorter."""

    def __init__(
        self, correlator: Correlator, search: SearchSettings, mapper: Mapper = map
    ) -> None:
        self._search = search
        self._mapper = mapper
        self.capped_groups = 0
        """In how many groups the latest stride had more triggers than are kept."""
        self.scanned_groups = 0
        """How many groups the first tier let through in it."""
        self.correlator = correlator
        templates = len(correlator.factors.templates)
        self._last_time_ns = np.full(templates, to_ns(LONG_AGO), np.int64)
        self._last_snr = np.zeros(templates, np.float32)
        self._thresholds = group_thresholds(correlator.factors, search)
        self._start_epoch()

    def switch(self, factors: Factors, epoch: int, past: Iterable[WhitenedBlock]) -> None:
        """Go on with the factors of `epoch`, given the strides before as it whitens them."""
        self.correlator.switch(factors, epoch, past)
        self._start_epoch()
        # After a step back in time, the triggers of what is now the future are to be found again.
        self._forget_triggers(self.correlator.owned.end)

    def process(self, block: WhitenedBlock) -> Array:
        """Take one stride. Return the triggers with the merger times that it owns, by time."""
        self.capped_groups = self.scanned_groups = 0
        correlator = self.correlator
        noise = correlator.noise
        correlator.push(block)
        if correlator.noise != noise:
            self._start_variance()
        if not clip_segments(correlator.searched, correlator.reported):
            return NO_TRIGGERS
        correlator.variance = self._tracker.variance * self._known_variance
        clean_shares = correlator.buffer.clean_shares()
        is_steady = self._is_steady(clean_shares) and not block.noiseless
        peaks, strides = self.scanner.scan(correlator, self._all_groups, is_steady=is_steady)
        self.capped_groups = int(strides["is_capped"].sum())
        self.scanned_groups = int(strides["is_scanned"].sum())
        if not block.noiseless:
            self._track_variance(strides["mean_power"], strides["peak_power"], clean_shares)
        return self._select(peaks)

    def search_again(self, groups: Array | None = None) -> Array:
        """Return the latest stride's triggers in all groups or some, with the present variance."""
        correlator = self.correlator
        numbers = self._all_groups if groups is None else groups.astype(int)
        is_steady = self._is_steady(correlator.buffer.clean_shares())
        peaks, _ = self.scanner.scan(correlator, numbers, is_steady=is_steady)
        self._forget_triggers(correlator.owned.start - to_sample(2 * EDGE_NS))
        return self._select(peaks)

    def _is_steady(self, clean_shares: Array) -> bool:
        """Tell whether the latest window has no gap or gate. A sketch's noise is not white."""
        return bool(clean_shares[0] == 1) and not self._search.k

    def _forget_triggers(self, since: int) -> None:
        factors = self.correlator.factors
        recent = np.flatnonzero(self._last_time_ns >= to_ns(since))
        own_since_ns = to_ns(since) + factors.head_starts_ns[factors.templates.group[recent]]
        self._last_time_ns[recent[self._last_time_ns[recent] >= own_since_ns]] = to_ns(LONG_AGO)

    def _start_epoch(self) -> None:
        """Work out all that depends on the factors alone."""
        factors = self.correlator.factors
        groups = factors.groups
        self._all_groups = np.arange(len(groups))
        self._lag_power = np.zeros((len(groups), self.correlator.windows))
        for row, group in zip(self._lag_power, groups, strict=True):
            row[: len(group.lag_power)] = group.lag_power
        self._start_variance()
        self.scanner = Scanner(factors, self._search, self._thresholds, self._mapper)

    def _start_variance(self) -> None:
        """Track each group's variance anew, from what the ingest says of the noise.

        With p_f for the group's shares of power, that is sum(p_f noise(f)) over the bins f.
        """
        correlator = self.correlator
        self._tracker = VarianceTracker(bandwidths_hz(correlator.factors), self._search.stride_s)
        self._known_variance = np.ones(len(correlator.factors.groups))
        if correlator.noise != WhitenedBlock.noise:
            for number, group in enumerate(correlator.factors.groups):
                f = np.arange(len(group.spectrum)) / correlator.length_s
                noise = np.take(correlator.noise, np.digitize(f, BAND_EDGES_HZ))
                self._known_variance[number] = group.spectrum @ noise
        if sketch := sketch_for(self._search):
            self._known_variance *= sketch.variance(correlator.factors.whitening.noise_level**2)

    def _track_variance(self, mean_power: Array, peak_power: Array, clean_shares: Array) -> None:
        """Measure each group's variance as <|z|^2> / 2, where z is the complex SNR."""
        no_signal = peak_power < _SIGNAL_SNR**2 * mean_power / 2
        # Gaps and gates lower the variance for a known reason, which is not to be corrected.
        expected = self._lag_power @ clean_shares
        reliable = (expected > 0.5) & (clean_shares[0] == 1) & no_signal
        measured = mean_power / (2 * self._known_variance)
        raw_end = self.correlator.strain.end + DELAY
        self._tracker.update(measured / np.where(reliable, expected, np.nan), raw_end)

    def _select(self, found: Array) -> Array:
        """Return the peaks that are this stride's to report, and were not reported before."""
        if len(found) == 0:
            return NO_TRIGGERS
        correlator = self.correlator
        peaks = correlator.as_triggers(found)
        time_ns = peaks["time_ns"]
        searched = np.zeros(len(peaks), bool)
        for segment in correlator.searched:
            searched |= (time_ns >= to_ns(segment.start)) & (time_ns < to_ns(segment.end))
        owned = correlator.owned
        owned_ns = time_ns - correlator.factors.head_starts_ns[found["group"]]
        in_stride = (owned_ns >= to_ns(owned.start) - EDGE_NS) & (owned_ns < to_ns(owned.end))

        peaks = peaks[searched & in_stride]
        # A long stride gives a template several peaks, which come in order of time.
        peaks = peaks[np.argsort(peaks["template_id"], kind="stable")]
        templates = peaks["template_id"]
        last_time_ns, last_snr = self._last_time_ns[templates], self._last_snr[templates]
        further = np.flatnonzero(templates[1:] == templates[:-1]) + 1
        last_time_ns[further] = peaks["time_ns"][further - 1]
        last_snr[further] = peaks["snr"][further - 1]
        since_ns = peaks["time_ns"] - last_time_ns
        repeated = (since_ns < EDGE_NS) | ((since_ns < _ECHO_NS) & (peaks["snr"] <= last_snr))

        triggers = peaks[~repeated]
        self._last_time_ns[triggers["template_id"]] = triggers["time_ns"]
        self._last_snr[triggers["template_id"]] = triggers["snr"]
        return by_time(triggers)


def group_thresholds(factors: Factors, search: SearchSettings) -> Array:
    """Return the SNR from which each group's peaks are triggers."""
    if search.snr_threshold is not None:
        return np.full(len(factors.groups), float(search.snr_threshold))
    thresholds = follow_up_thresholds(factors.bank)
    return np.array([group.plan.threshold(thresholds) for group in factors.groups])
