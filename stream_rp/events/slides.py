"""The background, from the looks' time slides and the time that they stand for.

It is counted a little behind the search, so that sure signals can be cut out first.
"""

from collections.abc import Mapping, Sequence
from itertools import pairwise

import numpy as np

from stream_rp.core.arrays import Array
from stream_rp.core.time import (
    NS_PER_S,
    RATE_HZ,
    Segment,
    coalesce,
    covers,
    subtract,
    to_ns,
    to_sample,
    total_length,
)
from stream_rp.events.background import Background
from stream_rp.events.clustering import CLUSTER_NS
from stream_rp.events.network import KEPT_S, Look, Site, slide_count

CUT = RATE_HZ
"""The samples on each side of a signal that are cut out."""


class Slides:
    """Feeds a `Background` from the stream of looks."""

    def __init__(self, background: Background) -> None:
        self._background = background
        self._waiting: list[Look] = []
        self._counted: list[Look] = []
        """The latest of those that have been counted, with which the waiting ones still cluster."""
        self._times: list[tuple[Segment, tuple[str, ...], int]] = []
        """Segments that are not yet counted, with their live detectors and number of slides."""
        self.cuts: tuple[Segment, ...] = ()

    def add_time(
        self, owned: Segment, searched: Mapping[str, Sequence[Segment]], sites: Mapping[str, Site]
    ) -> None:
        """Take one stride, with the times that each detector has searched."""
        edges = {edge for own in searched.values() for segment in own for edge in segment}
        inner = sorted(edge for edge in edges if owned.start < edge < owned.end)
        for start, end in pairwise([owned.start, *inner, owned.end]):
            if live := tuple(name for name in sorted(searched) if covers(searched[name], start)):
                self._times.append((Segment(start, end), live, slide_count(live, sites)))
        self.cuts = tuple(cut for cut in self.cuts if cut.end > owned.start - 2 * KEPT_S * RATE_HZ)

    def add(self, look: Look) -> None:
        """Take a look, in place of an earlier one at the same single."""
        self._waiting = [*(old for old in self._waiting if old.single is not look.single), look]

    def cut_out(self, time_ns: int) -> None:
        """Keep a signal out of the background."""
        sample = to_sample(time_ns)
        self.cuts = tuple(coalesce([*self.cuts, Segment(sample - CUT, sample + CUT)]))

    def own_slides(self, look: Look) -> Array:
        """Return the rankings that the looks at one candidate will add to the background."""
        near = [other.slid for other in self._near(look, CLUSTER_NS) if other.live == look.live]
        return _best_of(look.slid, near)

    def count(self, before: int) -> None:
        """Count the looks and the time before a sample."""
        due = [look for look in self._waiting if look.single.time_ns < to_ns(before)]
        for look in due:
            self._learn(look)
            if not covers(self.cuts, to_sample(look.single.time_ns)):
                # Each slide is clustered as the search is.
                rivals = [other.slid for other in self._near(look, CLUSTER_NS)]
                tops = look.slid >= _best_of(look.slid, rivals)
                self._background.histogram_of(look.live).add(look.slid[tops])
        self._waiting = [look for look in self._waiting if look.single.time_ns >= to_ns(before)]
        recent_ns = to_ns(before) - NS_PER_S
        self._counted = [look for look in self._counted + due if look.single.time_ns > recent_ns]

        for segment, live, slides in self._times:
            passed = Segment(segment.start, min(segment.end, before))
            if passed.start < passed.end:
                real_s = total_length(subtract([passed], self.cuts)) / RATE_HZ
                self._background.add_time(live, real_s, slides)
        self._times = [
            (Segment(max(segment.start, before), segment.end), live, slides)
            for segment, live, slides in self._times
            if segment.end > before
        ]

    def _learn(self, look: Look) -> None:
        """Count a sure glitch. What rings around something louder may be a signal's side lobe."""
        single = look.single
        if single.is_burst and not any(
            other.single.detector == single.detector and other.single.snr > single.snr
            for other in self._near(look, NS_PER_S)
        ):
            self._background.glitches[single.detector].add_glitch()

    def _near(self, look: Look, reach_ns: int) -> list[Look]:
        return [
            other
            for other in self._counted + self._waiting
            if other is not look and abs(other.single.time_ns - look.single.time_ns) < reach_ns
        ]


def _best_of(slid: Array, others: Sequence[Array]) -> Array:
    """Return the highest ranking in each of a look's slides, among it and others."""
    best = slid.copy()
    for other in others:
        shared = min(len(best), len(other))
        np.maximum(best[:shared], other[:shared], out=best[:shared])
    return best
