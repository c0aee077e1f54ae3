"""One detector's last seconds, as the follow-up of another detector's trigger meets them.

A time slide sets that trigger against an earlier time in this detector. Here, times count the
samples of the SNR series.
"""

import math
from collections.abc import Mapping, Sequence
from functools import lru_cache
from itertools import compress

import numpy as np

from stream_rp.core.arrays import Array
from stream_rp.core.kernels import kernel
from stream_rp.core.time import NS_PER_S, RATE_HZ, SERIES_RATE_HZ, SERIES_STEP, Segment, covers
from stream_rp.events.clustering import SAME_SIGNAL_NS
from stream_rp.events.expectation import Expectation, network_expectation
from stream_rp.events.signal_sum import REACH
from stream_rp.events.trigger_clusters import TriggerCluster
from stream_rp.search.snr_source import SnrSource
from stream_rp.search.triggers import join

LAG_S = 2
"""Slides end this long ago, so that none meets the side lobes of the trigger's own signal."""
_BEFORE_STRIDE = RATE_HZ // 8
"""Long strides' slides end so long before the stride: earlier than any cluster that it ranks."""
_STRETCH_S = 8
"""Slides cover so much of the past. It is a choice: their cost and their reach grow with it."""
KEPT_S = _STRETCH_S + LAG_S
SLIDES_PER_S = 32
_SLIDE_STEP = SERIES_RATE_HZ // SLIDES_PER_S
"""Slides are as far apart as a signal can be between the LIGO sites, so each is a new trial."""
MARGIN = REACH + 48
"""A follow-up reads under so many samples on each side. No two sites are over 43 ms apart."""
_CLUSTER_REACH = SAME_SIGNAL_NS * SERIES_RATE_HZ // NS_PER_S
_GATE_REACH = SERIES_RATE_HZ // 6
"""A gate's taper of 1/8 s, and the time by which a signal can be later in another detector."""
_RINGING = 3 * SERIES_RATE_HZ // 2
"""A glitch still rings templates this long after its trigger, since their inspirals reach back.
It is about the time that 15 + 15 solar masses spend above 20 Hz."""
_DEAF = 3 * math.log(12)
"""A detector with a twelfth of another's range adds 0.3 to a ranking at SNR 10, or as much noise.
Its slides would be near copies of each other, and so pass for far more background than they are."""
_SUMMARY = np.dtype(
    [("sample", int), ("values", float, 3), ("is_loud_glitch", bool), ("has_head_start", bool)],
    align=True,
)
ALL_SEEN = 2**40
"""A horizon that hides no cluster."""


class Site:
    """A detector's SNR series, its recent trigger clusters, and the times that slides may use."""

    def __init__(self, source: SnrSource, expected: Expectation) -> None:
        self.expected = expected
        """What it expects at present, by itself."""
        self.clusters: list[TriggerCluster] = []
        self._table = np.empty(0, _SUMMARY)
        self._since = source.owned.start
        """The sample of strain from which all of this detector's triggers have been seen."""
        self._take(source)

    @property
    def log_sensitivity(self) -> float:
        """ln of its present sensitive volume, over the reference."""
        return self.expected.offset

    def advance(self, source: SnrSource, expected: Expectation) -> None:
        """Go on to another stride."""
        self.expected = expected
        if source.owned.start != self._end:
            self._since = source.owned.start
        new_glitches = {own.sample for own in source.subtracted} - self._subtracted
        self._take(source)
        oldest = self.stretch.start - _RINGING
        samples = self._table["sample"]
        latest = source.owned.start + int(source.factors.head_starts.max())
        recent = (oldest < samples) & (samples < latest // SERIES_STEP)
        for sample in new_glitches:
            # What it has rung is gone from the series.
            rung = samples > sample // SERIES_STEP - _CLUSTER_REACH
            recent &= ~(rung & self._table["is_loud_glitch"])
        self.clusters = list(compress(self.clusters, recent))
        self._table = self._table[recent]

    def _take(self, source: SnrSource) -> None:
        self.source = source
        self._subtracted = {own.sample for own in source.subtracted}
        start, self._end = source.owned
        stride = self._end - start
        # Thus each second of slides reads just what one earlier stride knew.
        last = source.known.end - max(LAG_S * RATE_HZ, stride + _BEFORE_STRIDE)
        first = max(last - max(_STRETCH_S * RATE_HZ, stride), self._since, source.known.start)
        self.stretch = Segment(min(first, last) // SERIES_STEP, last // SERIES_STEP)
        """The past that slides read. It is empty at first, and after a jump in time."""
        backwards = np.arange(self.stretch.end - MARGIN, self.stretch.start + MARGIN, -_SLIDE_STEP)
        times = backwards[::-1]
        self.slid_times = times[_within(times, source.searched, 0)]
        """The times in it that slides use."""

    def add(self, clusters: Sequence[TriggerCluster]) -> None:
        """Take the latest stride's clusters."""
        rows = [
            (c.sample, (c.snr, c.log_noise, c.highest_snr), c.is_loud_glitch, self._is_early(c))
            for c in clusters
        ]
        self.clusters += clusters
        self._table = join([self._table, np.array(rows, _SUMMARY)], _SUMMARY)

    def _is_early(self, cluster: TriggerCluster) -> bool:
        return self.source.head_start(int(cluster.trigger["template_id"])) > 0

    def horizon(self, cluster: TriggerCluster) -> int:
        """Return how long after a cluster this stride knows the templates without a head start.

        One with a head start may be ranked before they have met a glitch at its time. Its slides
        must not know more than that, or they would rank lower than zero lag.
        """
        return self._end // SERIES_STEP - cluster.sample if self._is_early(cluster) else ALL_SEEN

    def gated(self, times: Array) -> Array:
        """Tell which of some times are near a gate."""
        return _within(times, self.source.gates, _GATE_REACH)

    def disturbed(self, times: Array, horizon: int = ALL_SEEN) -> Array:
        """Tell which of some times follow closely on a loud glitch."""
        near = np.zeros(len(times), bool)
        for sample, _, _, has_head_start in self._table[self._table["is_loud_glitch"]].tolist():
            seen_from = sample if has_head_start else sample - min(horizon, 0)
            near |= (seen_from < times) & (times < sample + _RINGING)
        return near

    def is_clean(self, time: int) -> bool:
        """Tell whether no gate or loud glitch spoils the SNR series around a time."""
        times = np.array([time])
        return not (self.gated(times) | self.disturbed(times + _CLUSTER_REACH))[0]

    def clusters_at(self, times: Array, horizon: int) -> Array:
        """Return the SNR, ln(1 + G) and highest SNR of the cluster near each time, or zeros."""
        found = np.zeros((3, len(times)))
        _fill_loudest_near(np.ascontiguousarray(times), horizon, self._table, found)
        return found


def live_at(sites: Mapping[str, Site], sample: int) -> tuple[str, ...]:
    """Return the detectors that are searched at a time, but for those that hear next to nothing."""
    searched = {name: own for name, own in sites.items() if covers(own.source.searched, sample)}
    least = max((own.log_sensitivity for own in searched.values()), default=0) - _DEAF
    return tuple(sorted(name for name, own in searched.items() if own.log_sensitivity > least))


def expected_of(live: Sequence[str], sites: Mapping[str, Site]) -> Expectation:
    """Return what some detectors expect together, at present."""
    return _together(tuple((name, sites[name].expected) for name in live))


@lru_cache(maxsize=16)
def _together(alone: tuple[tuple[str, Expectation], ...]) -> Expectation:
    return network_expectation(dict(alone))


@kernel
def _fill_loudest_near(times: Array, horizon: int, table: Array, found: Array) -> None:
    """Give each time's column the `values` of the nearby row of `_SUMMARY` that begins highest."""
    for row in range(len(table)):
        own = table[row]
        for t in range(len(times)):
            later = own.sample - times[t]
            is_seen = own.has_head_start or later < horizon
            if abs(later) <= _CLUSTER_REACH and is_seen and own.values[0] > found[0, t]:
                for j in range(len(found)):
                    found[j, t] = own.values[j]


def _within(times: Array, segments: Sequence[Segment], reach: int) -> Array:
    """Tell which times of the series lie within `reach` of some segments of strain."""
    inside = np.zeros(len(times), bool)
    for start, end in segments:
        inside |= (start // SERIES_STEP - reach <= times) & (times < end // SERIES_STEP + reach)
    return inside
