"""The candidates of the time slides, and the time that they stand for.

Each keeps its time in every detector, so that signals can be taken out afterwards. They are given
out `LAG_S` behind the search, when all their rivals are known.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from stream_rp.core.arrays import Array
from stream_rp.core.time import NS_PER_S, SERIES_STEP, Segment, to_ns, to_sample
from stream_rp.events.clustering import CLUSTER_NS
from stream_rp.events.follow_up import FollowUp, slide_count
from stream_rp.events.site import Site, live_at
from stream_rp.events.trigger_clusters import TriggerCluster

_SIDE_LOBES_NS = NS_PER_S
"""What lies this near to a louder cluster may be a signal's side lobe. It is a choice."""
SLIDE_ARRAYS = ("rankings", "samples", "livetime")
"""The fields of `Slides` that are arrays."""


class SlidTime(NamedTuple):
    """Some searched samples, the number of their slides, and the past that those read."""

    start: int
    end: int
    slides: int
    past_start: int
    past_end: int


@dataclass(frozen=True)
class Slides:
    """The n clustered candidates of all slides, while d detectors were on, in order of time."""

    warning_hz: float | None
    """The cut of an early warning, or None for the whole templates."""
    live: tuple[str, ...]
    rankings: Array
    """(n,)"""
    samples: Array
    """(d, n) the time of each: first in the detector that triggered, and then in the others."""
    livetime: Array
    """(m, 5) the fields of `SlidTime`."""

    def split(self, sample: float) -> tuple["Slides", "Slides"]:
        """Return those before a time, and the rest."""
        count = int(np.searchsorted(self.samples[0], sample))
        rows = int(np.searchsorted(self.livetime[:, 1], sample, side="right"))
        kind = self.warning_hz, self.live
        return (
            Slides(*kind, self.rankings[:count], self.samples[:, :count], self.livetime[:rows]),
            Slides(*kind, self.rankings[count:], self.samples[:, count:], self.livetime[rows:]),
        )


def join_slides(parts: Iterable[Slides]) -> list[Slides]:
    """Return consecutive parts as one for each cut and set of detectors."""
    kinds = defaultdict(list)
    for part in parts:
        kinds[part.warning_hz, part.live].append(part)
    return [
        replace(
            own[0],
            rankings=np.concatenate([part.rankings for part in own]),
            samples=np.concatenate([part.samples for part in own], axis=1),
            livetime=np.concatenate([part.livetime for part in own]),
        )
        for own in kinds.values()
    ]


class SlideClusterer:
    """Clusters each slide as the search is clustered, with all detectors' follow-ups competing."""

    def __init__(self, warning_hz: float | None) -> None:
        self._warning_hz = warning_hz
        self._waiting: list[FollowUp] = []
        self._given: list[FollowUp] = []
        """The latest that have been given out, with which the waiting ones still cluster."""
        self._times: list[tuple[tuple[str, ...], SlidTime]] = []
        """What has not been given out yet, with its live detectors."""

    def add_time(self, owned: Segment, sites: Mapping[str, Site]) -> None:
        """Take one stride of the detectors that have reached it."""
        edges = {edge for own in sites.values() for part in own.source.searched for edge in part}
        inner = sorted(edge for edge in edges if owned.start < edge < owned.end)
        for start, end in pairwise([owned.start, *inner, owned.end]):
            if live := live_at(sites, start):
                past = (SERIES_STEP * edge for edge in max(sites[name].stretch for name in live))
                self._times.append((live, SlidTime(start, end, slide_count(live, sites), *past)))

    def add(self, new: FollowUp) -> None:
        """Take a follow-up, in place of an earlier one of the same cluster."""
        self._waiting = [*(old for old in self._waiting if old.cluster is not new.cluster), new]

    def own_slides(self, follow_up: FollowUp) -> Array:
        """Return the (p,) rankings that the follow-ups at one candidate have in the slides."""
        near = self._near(follow_up, CLUSTER_NS)
        return _best_of(follow_up.slid, [own.slid for own in near if own.live == follow_up.live])

    def sure_glitches(self, before: int) -> list[TriggerCluster]:
        """Return the bursts that `take` is about to pass, but for those beside a louder one."""
        return [
            own.cluster
            for own in self._due(before)
            if own.cluster.is_burst
            and not any(
                other.cluster.detector == own.cluster.detector
                and other.cluster.snr > own.cluster.snr
                for other in self._near(own, _SIDE_LOBES_NS)
            )
        ]

    def take(self, before: int) -> list[Slides]:
        """Give out the slides and the time before a sample."""
        due = self._due(before)
        parts = [self._clustered(follow_up) for follow_up in due]
        self._waiting = [own for own in self._waiting if own.cluster.time_ns >= to_ns(before)]
        recent_ns = to_ns(before) - _SIDE_LOBES_NS
        self._given = [own for own in self._given + due if own.cluster.time_ns > recent_ns]

        for live, time in self._times:
            if time.start < before:
                passed = np.array([time._replace(end=min(time.end, before))])
                nothing = np.empty(0, np.float32), np.empty((len(live), 0), int)
                parts.append(Slides(self._warning_hz, live, *nothing, passed))
        self._times = [
            (live, time._replace(start=max(time.start, before)))
            for live, time in self._times
            if time.end > before
        ]
        return join_slides(parts)

    def _due(self, before: int) -> list[FollowUp]:
        due = (own for own in self._waiting if own.cluster.time_ns < to_ns(before))
        return sorted(due, key=lambda own: own.cluster.time_ns)

    def _clustered(self, follow_up: FollowUp) -> Slides:
        """Return the slides in which no other follow-up nearby ranks higher."""
        rivals = [other.slid for other in self._near(follow_up, CLUSTER_NS)]
        tops = follow_up.slid >= _best_of(follow_up.slid, rivals)
        own_sample = np.full(np.count_nonzero(tops), to_sample(follow_up.cluster.time_ns))
        return Slides(
            warning_hz=self._warning_hz,
            live=follow_up.live,
            rankings=follow_up.slid[tops].astype(np.float32),
            samples=np.vstack([own_sample, follow_up.slid_samples[:, tops]]),
            livetime=np.empty((0, len(SlidTime._fields)), int),
        )

    def _near(self, follow_up: FollowUp, reach_ns: int) -> list[FollowUp]:
        time_ns = follow_up.cluster.time_ns
        return [
            other
            for other in self._given + self._waiting
            if other is not follow_up and abs(other.cluster.time_ns - time_ns) < reach_ns
        ]


def _best_of(slid: Array, others: Sequence[Array]) -> Array:
    """Return the highest ranking in each of a follow-up's slides, among it and others."""
    best = slid.copy()
    for other in others:
        shared = min(len(best), len(other))
        np.maximum(best[:shared], other[:shared], out=best[:shared])
    return best
