"""The stage that turns one detector's whitened blocks into triggers."""

import math
import time
from collections.abc import Iterable, Sequence
from functools import partial

import numpy as np
from scipy import special

from stream_rp.core.arrays import Array
from stream_rp.core.parallel import Mapper
from stream_rp.core.time import NS_PER_S, RATE_HZ, clip_segments, to_ns
from stream_rp.core.vectors import HAS_DOT_PAIRS
from stream_rp.factors.model import Factors, Group
from stream_rp.factors.screening import least_level
from stream_rp.noise.blocks import WhitenedBlock
from stream_rp.noise.conditioning import sketch_for
from stream_rp.search.correlator import PEAK_MARGIN_S, Correlator
from stream_rp.search.scan import Scan, scan_group
from stream_rp.search.transform import transform_plan
from stream_rp.search.triggers import EDGE_NS, NO_TRIGGERS
from stream_rp.search.variance import VarianceTracker
from stream_rp.settings import SearchSettings

_BATCHES = 32
"""Groups go to the threads in this many batches, since handing over each costs too much."""
_HEAD_START, _PACE = 0.25, 0.4
"""The shares of the budget by which the first group is due, and after that the last."""
_SLACK = 0.8
"""The scatter of a parabola's estimate of a peak, in units of the dip between two samples."""
_SIGNAL_SNR = 6.0
"""A stride with a peak this far above its own level is no measure of the noise."""
_ECHO_NS = NS_PER_S // 10
"""A weaker peak this soon after a template's last trigger is a side lobe of it."""


class Engine:
    """Gives each template's loudest peak in each stride, if it reaches the threshold."""

    def __init__(self, factors: Factors, search: SearchSettings, mapper: Mapper = map) -> None:
        self._search = search
        self._mapper = mapper
        self.budget_s = math.inf
        """The time that a stride may take. While it is behind that, ringing is not refined."""
        self.ringing_skipped = 0
        """In how many groups that happened in the latest stride."""
        self.correlator = Correlator(factors, search.stride_s)
        self._last_time_ns = np.zeros(len(factors.bank), np.int64)
        self._last_snr = np.zeros(len(factors.bank), np.float32)
        self._start_epoch()

    def switch(self, factors: Factors, epoch: int, past: Iterable[WhitenedBlock]) -> None:
        """Go on with the factors of `epoch`, given the strides before as it whitens them."""
        self.correlator.switch(factors, epoch, past)
        self._start_epoch()
        # After a step back in time, the triggers of what is now the future are to be found again.
        self._last_time_ns[self._last_time_ns >= to_ns(self.correlator.owned.end)] = 0

    def _start_epoch(self) -> None:
        groups, windows = self.correlator.factors.groups, self.correlator.windows
        self._lag_power = np.array(
            [np.pad(group.lag_power, (0, windows - len(group.lag_power))) for group in groups]
        )
        bins = np.array([1 / np.sum(np.square(group.spectrum)) for group in groups])
        bandwidths_hz = bins / self.correlator.length_s
        self._tracker = VarianceTracker(bandwidths_hz, self._search.stride_s)
        sketch, level = sketch_for(self._search), self.correlator.factors.whitening.noise_level
        gain, scatter = (
            np.array([getattr(g.screen, n) for g in groups]) for n in ("gain", "scatter")
        )
        levels = least_level(
            gain, scatter, self._search.snr_threshold, self._search.false_dismissal
        )
        self._scans = list(map(self._prepare, groups, levels.tolist(), bandwidths_hz.tolist()))
        size = -(-len(groups) // _BATCHES)
        self._batches = [range(len(groups))[n : n + size] for n in range(0, len(groups), size)]
        self._known_variance = sketch.variance(level**2) if sketch else 1.0

    def process(self, block: WhitenedBlock) -> Array:
        """Take one stride. Return the triggers with the merger times that it owns, by time."""
        correlator, began, self.ringing_skipped = self.correlator, time.perf_counter(), 0
        correlator.push(block)
        if not clip_segments(correlator.searched, correlator.owned):
            return NO_TRIGGERS
        correlator.variance = self._tracker.variance * self._known_variance
        batches = self._mapper(partial(self._search_groups, began), self._batches)
        peaks, powers, raised = zip(*(own for batch in batches for own in batch), strict=True)
        self.ringing_skipped = sum(raised)
        self._track_variance(peaks, np.array(powers))
        return self._select(correlator.as_triggers(dict(enumerate(peaks))))

    def _search_groups(self, began: float, numbers: range) -> list[tuple[Array, float, bool]]:
        """Return what `scan_group` does for each of some groups."""
        correlator, groups, results = self.correlator, self.correlator.factors.groups, []
        for number in numbers:
            group, (transform, plan, weights) = groups[number], self._scans[number]
            due_s = self.budget_s * (_HEAD_START + _PACE * number / len(groups))
            results.append(
                scan_group(
                    correlator.outputs(group),
                    transform,
                    group.q,
                    (group.screen.weights, group.screen.scales),
                    group.sampling.interpolator,
                    (group.band_edges, group.band_power),
                    plan,
                    weights,
                    math.sqrt(correlator.variance[number]),
                    time.perf_counter() - began > due_s,
                )
            )
        return results

    def _prepare(
        self, group: Group, level: float, bandwidth_hz: float
    ) -> tuple[tuple[Array, Array], Scan, Array]:
        """Return a group's transform, its scan, and each output's weight in the mean power."""
        search, screen, rate_hz = self._search, group.screen, group.sampling.rate_hz
        last = self.correlator.valid * rate_hz // RATE_HZ
        reach = math.ceil((search.stride_s + PEAK_MARGIN_S + 2 * EDGE_NS / NS_PER_S) * rate_hz)
        threshold, dip = float(search.snr_threshold), group.sampling.dip
        if search.false_dismissal:
            slope = float(screen.gain.min())
            slack = -_SLACK * (1 - dip) * special.ndtri(search.false_dismissal)
            how = (
                screen.step,
                screen.rank,
                HAS_DOT_PAIRS,
                threshold,
                slope,
                slope * threshold - level,
                float(slack),
            )
        else:
            how = 1, group.rank, False, threshold, dip, 3 * math.sqrt(1 - dip**2), 1.0
        # The columns of Q are orthogonal, so the templates' mean power has no cross terms.
        weights = np.repeat(np.mean(np.square(np.abs(group.q)), axis=0), 2)
        return (
            transform_plan(rate_hz * self.correlator.length_s),
            Scan(last - reach, last, *how, bandwidth_hz * reach / rate_hz),
            weights,
        )

    def _track_variance(self, found: Sequence[Array], powers: Array) -> None:
        peaks = np.array([np.square(own[:, 2:4]).sum(axis=1).max(initial=0) for own in found])
        # Gaps and gates lower the variance for a known reason, which is not to be corrected.
        shares = self.correlator.buffer.clean_shares()
        expected = self._lag_power @ shares
        reliable = (expected > 0.5) & (shares[0] == 1) & (peaks < _SIGNAL_SNR**2 * powers / 2)
        self._tracker.update(
            powers / (2 * self._known_variance) / np.where(reliable, expected, np.nan)
        )

    def _select(self, peaks: Array) -> Array:
        """Keep the peaks that are this stride's to report, and were not reported before."""
        time_ns, template, owned = peaks["time_ns"], peaks["template_id"], self.correlator.owned
        searched = np.zeros(len(peaks), bool)
        for segment in self.correlator.searched:
            searched |= (time_ns >= to_ns(segment.start)) & (time_ns < to_ns(segment.end))
        since = time_ns - self._last_time_ns[template]
        weaker = peaks["snr"] <= self._last_snr[template]
        repeated = (since < EDGE_NS) | ((since < _ECHO_NS) & weaker)
        mine = (time_ns >= to_ns(owned.start) - EDGE_NS) & (time_ns < to_ns(owned.end))
        triggers = peaks[searched & mine & ~repeated]
        self._last_time_ns[triggers["template_id"]] = triggers["time_ns"]
        self._last_snr[triggers["template_id"]] = triggers["snr"]
        return np.asarray(triggers[np.lexsort((triggers["template_id"], triggers["time_ns"]))])
