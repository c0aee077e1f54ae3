"""The matched-filter search of one detector: whitened strides in, triggers out.

For each stride, the correlator filters the data with every group's surrogates. A compiled scan
rebuilds the templates' SNRs from those outputs and finds their peaks. The peaks are normalized by
the measured variance of the SNR, and those that no earlier stride reported become triggers.
"""

import math
import time
from collections.abc import Iterable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from stream_rp.bank.population import look_thresholds
from stream_rp.core.arrays import Array
from stream_rp.core.parallel import Mapper
from stream_rp.core.time import LONG_AGO, NS_PER_S, RATE_HZ, clip_segments, to_ns
from stream_rp.core.vectors import HAS_DOT_PAIRS
from stream_rp.factors.model import Factors, Group
from stream_rp.factors.screening import least_level
from stream_rp.noise.blocks import BAND_EDGES_HZ, WhitenedBlock
from stream_rp.noise.conditioning import sketch_for
from stream_rp.search.correlator import PEAK_MARGIN_S, Correlator
from stream_rp.search.scan import Scan, scan_group
from stream_rp.search.transform import transform_plan
from stream_rp.search.triggers import EDGE_NS, NO_TRIGGERS, as_peaks
from stream_rp.search.variance import VarianceTracker
from stream_rp.settings import SearchSettings

_BATCHES = 32
"""Groups go to the threads in this many batches, since handing over each costs too much."""
_HEAD_START = 0.25
"""The share of a stride's time budget by which the first group is due."""
_PACE = 0.4
"""The further share by which the last is due. Both are choices that leave time for the rest."""
_SHORTFALL_SIGMA = 3
"""Without a screen, a peak's nearest sample may fall short by this many standard deviations."""
_SLACK = 0.8
"""The scatter of a parabola's estimate of a peak, in units of the dip between two samples."""
_SIGNAL_SNR = 6.0
"""A stride with a peak this far above its own level is no measure of the noise."""
_ECHO_NS = NS_PER_S // 10
"""A weaker peak this soon after a template's last trigger is a side lobe of it."""


class _GroupSetup(NamedTuple):
    """What the scan of a group needs besides its factors. It holds for a whole epoch."""

    transform: tuple[Array, Array]
    scan: Scan
    mean_weights: Array
    """The weight of each surrogate's squared output in the templates' mean SNR squared."""


class _GroupResult(NamedTuple):
    """What the scan of a group found in one stride."""

    peaks: Array
    mean_power: float
    """The SNR squared, averaged over templates and time. It is 2 in noise that fits the PSD."""
    ringing_skipped: bool


class Engine:
    """Gives each template's loudest peak in each stride, if it reaches the threshold."""

    def __init__(
        self, correlator: Correlator, search: SearchSettings, mapper: Mapper = map
    ) -> None:
        self._search = search
        self._mapper = mapper
        self.budget_s = math.inf
        """The time that a stride may take. While it is behind that, ringing is not refined."""
        self.ringing_skipped = 0
        """In how many groups that happened in the latest stride."""
        self.correlator = correlator
        templates = len(correlator.factors.bank)
        self._last_time_ns = np.full(templates, to_ns(LONG_AGO), np.int64)
        self._last_snr = np.zeros(templates, np.float32)
        self._thresholds = group_thresholds(correlator.factors, search)
        self._start_epoch()

    def switch(self, factors: Factors, epoch: int, past: Iterable[WhitenedBlock]) -> None:
        """Go on with the factors of `epoch`, given the strides before as it whitens them."""
        self.correlator.switch(factors, epoch, past)
        self._start_epoch()
        # After a step back in time, the triggers of what is now the future are to be found again.
        self._last_time_ns[self._last_time_ns >= to_ns(self.correlator.owned.end)] = to_ns(LONG_AGO)

    def process(self, block: WhitenedBlock) -> Array:
        """Take one stride. Return the triggers with the merger times that it owns, by time."""
        began = time.perf_counter()
        self.ringing_skipped = 0
        correlator = self.correlator
        noise = correlator.noise
        correlator.push(block)
        if correlator.noise != noise:
            self._start_variance()
        if not clip_segments(correlator.searched, correlator.owned):
            return NO_TRIGGERS
        correlator.variance = self._tracker.variance * self._known_variance
        results = self._search_all(began)
        self.ringing_skipped = sum(result.ringing_skipped for result in results)
        if not block.noiseless:
            self._track_variance(results)
        return self._select(results)

    def search_again(self) -> Array:
        """Return the triggers of the correlator's latest stride, with the variance that it has."""
        return self._select(self._search_all(time.perf_counter()))

    def _search_all(self, began: float) -> list[_GroupResult]:
        batches = self._mapper(partial(self._search_groups, began), self._batches)
        return [result for batch in batches for result in batch]

    def _start_epoch(self) -> None:
        """Work out all that depends on the factors alone."""
        factors = self.correlator.factors
        groups = factors.groups
        self._lag_power = np.zeros((len(groups), self.correlator.windows))
        for row, group in zip(self._lag_power, groups, strict=True):
            row[: len(group.lag_power)] = group.lag_power

        # Power that has the shares p_f in the bins f fills 1 / sum(p_f^2) of them in effect.
        effective_bins = np.array([1 / np.sum(np.square(group.spectrum)) for group in groups])
        bandwidths_hz = effective_bins / self.correlator.length_s
        self._bandwidths_hz = bandwidths_hz
        self._start_variance()

        levels = least_level(
            np.array([group.screen.gain for group in groups]),
            np.array([group.screen.scatter for group in groups]),
            self._thresholds,
            self._search.false_dismissal,
        )
        columns = (self._thresholds.tolist(), levels.tolist(), bandwidths_hz.tolist())
        self._setups = list(map(self._set_up, groups, *columns))

        numbers = range(len(groups))
        size = math.ceil(len(groups) / _BATCHES)
        self._batches = [numbers[first : first + size] for first in numbers[::size]]

    def _start_variance(self) -> None:
        """Track each group's variance anew, from what the ingest says of the noise.

        With p_f for the group's shares of power, that is sum(p_f noise(f)) over the bins f.
        """
        correlator = self.correlator
        self._tracker = VarianceTracker(self._bandwidths_hz, self._search.stride_s)
        self._known_variance = np.ones(len(correlator.factors.groups))
        if correlator.noise != WhitenedBlock.noise:
            for number, group in enumerate(correlator.factors.groups):
                f = np.arange(len(group.spectrum)) / correlator.length_s
                noise = np.take(correlator.noise, np.digitize(f, BAND_EDGES_HZ))
                self._known_variance[number] = group.spectrum @ noise
        if sketch := sketch_for(self._search):
            self._known_variance *= sketch.variance(correlator.factors.whitening.noise_level**2)

    def _set_up(
        self, group: Group, threshold: float, level: float, bandwidth_hz: float
    ) -> _GroupSetup:
        # The columns of Q are orthogonal, so the templates' mean power has no cross terms.
        column_power = np.mean(np.square(np.abs(group.q)), axis=0)
        return _GroupSetup(
            transform=transform_plan(group.sampling.rate_hz * self.correlator.length_s),
            scan=self._plan_scan(group, threshold, level, bandwidth_hz),
            mean_weights=np.repeat(column_power, 2),
        )

    def _plan_scan(self, group: Group, threshold: float, level: float, bandwidth_hz: float) -> Scan:
        """Decide how to scan a group, whose screen shows a peak at the threshold as `level`."""
        search = self._search
        rate_hz = group.sampling.rate_hz
        dip = group.sampling.dip
        scanned_s = search.stride_s + PEAK_MARGIN_S + 2 * EDGE_NS / NS_PER_S
        samples = math.ceil(scanned_s * rate_hz)
        last = self.correlator.valid * rate_hz // RATE_HZ
        exhaustive = Scan(
            first=last - samples,
            last=last,
            step=1,
            rank=group.rank,
            integers=False,
            threshold=threshold,
            slope=dip,
            margin=_SHORTFALL_SIGMA * math.sqrt(1 - dip**2),
            slack=1.0,
            cells=bandwidth_hz * samples / rate_hz,
        )
        if not search.false_dismissal:
            return exhaustive
        slope = float(group.screen.gain.min())
        return exhaustive._replace(
            step=group.screen.step,
            rank=group.screen.rank,
            integers=HAS_DOT_PAIRS,
            slope=slope,
            margin=slope * threshold - level,
            slack=float(-_SLACK * (1 - dip) * special.ndtri(search.false_dismissal)),
        )

    def _search_groups(self, began: float, numbers: range) -> list[_GroupResult]:
        """Scan some of the groups, in a stride whose processing `began` at the given time."""
        correlator = self.correlator
        groups = correlator.factors.groups
        results = []
        for number in numbers:
            group = groups[number]
            setup = self._setups[number]
            due_s = self.budget_s * (_HEAD_START + _PACE * number / len(groups))
            rows, mean_power, ringing_skipped = scan_group(
                outputs=correlator.outputs(group),
                transform=setup.transform,
                q=group.q,
                screen=(group.screen.weights, group.screen.scales),
                interpolator=group.sampling.interpolator,
                bands=(group.band_edges, group.band_power),
                plan=setup.scan,
                mean_weights=setup.mean_weights,
                sigma=math.sqrt(correlator.variance[number]),
                hurried=time.perf_counter() - began > due_s,
            )
            results.append(_GroupResult(as_peaks(rows), mean_power, ringing_skipped))
        return results

    def _track_variance(self, results: Sequence[_GroupResult]) -> None:
        """Measure each group's variance as <|z|^2> / 2, where z is the complex SNR."""
        mean_power = np.array([result.mean_power for result in results])
        peak_power = np.array([_largest_power(result.peaks) for result in results])
        no_signal = peak_power < _SIGNAL_SNR**2 * mean_power / 2
        # Gaps and gates lower the variance for a known reason, which is not to be corrected.
        clean_shares = self.correlator.buffer.clean_shares()
        expected = self._lag_power @ clean_shares
        reliable = (expected > 0.5) & (clean_shares[0] == 1) & no_signal
        measured = mean_power / (2 * self._known_variance)
        self._tracker.update(measured / np.where(reliable, expected, np.nan))

    def _select(self, results: Sequence[_GroupResult]) -> Array:
        """Return the peaks that are this stride's to report, and were not reported before."""
        peaks = self.correlator.as_triggers({n: result.peaks for n, result in enumerate(results)})
        time_ns = peaks["time_ns"]
        searched = np.zeros(len(peaks), bool)
        for segment in self.correlator.searched:
            searched |= (time_ns >= to_ns(segment.start)) & (time_ns < to_ns(segment.end))
        owned = self.correlator.owned
        in_stride = (time_ns >= to_ns(owned.start) - EDGE_NS) & (time_ns < to_ns(owned.end))

        since_ns = time_ns - self._last_time_ns[peaks["template_id"]]
        weaker = peaks["snr"] <= self._last_snr[peaks["template_id"]]
        repeated = (since_ns < EDGE_NS) | ((since_ns < _ECHO_NS) & weaker)

        triggers = peaks[searched & in_stride & ~repeated]
        self._last_time_ns[triggers["template_id"]] = triggers["time_ns"]
        self._last_snr[triggers["template_id"]] = triggers["snr"]
        return np.asarray(triggers[np.lexsort((triggers["template_id"], triggers["time_ns"]))])


def group_thresholds(factors: Factors, search: SearchSettings) -> Array:
    """Return the SNR from which each group's peaks are triggers."""
    if search.snr_threshold is not None:
        return np.full(len(factors.groups), float(search.snr_threshold))
    thresholds = look_thresholds(factors.bank)
    return np.array([thresholds[group.plan.template_ids].min() for group in factors.groups])


def _largest_power(peaks: Array) -> float:
    """Return the SNR squared of the loudest peak, or zero if there is none."""
    if len(peaks) == 0:
        return 0.0
    return float((peaks["real"] ** 2 + peaks["imag"] ** 2).max())
