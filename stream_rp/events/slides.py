"""The candidates of the time slides, and the time that they stand for.

Each keeps its time in every detector, so that signals can be taken out afterwards. They are given
out `LAG_S` behind the search, when all their rivals are known.
"""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from stream_rp.core.arrays import Array
from stream_rp.core.time import NS_PER_S, SERIES_STEP, Segment, to_ns, to_sample
from stream_rp.events.clustering import CLUSTER_NS
from stream_rp.events.expectation import Expectation
from stream_rp.events.follow_up import FollowUp, slide_count
from stream_rp.events.site import Site, expected_of, live_at
from stream_rp.events.thinning import THINNED_BELOW, kept_slides, relative
from stream_rp.events.trigger_clusters import TriggerCluster

_SIDE_LOBES_NS = NS_PER_S
"""What lies this near to a louder cluster may be a signal's side lobe. It is a choice."""
_NEVER = 2**62
_LOWEST_LONE = 0.0
"""Lower relative rankings of one detector are not kept. Noise reaches this every few seconds."""
SLIDE_ARRAYS = ("rankings", "samples", "offsets", "livetime", "expected", "lone")
"""The fields of `Slides` that are arrays."""
LONE = np.dtype([("sample", int), ("detector", np.uint8), ("ranking", np.float32)])
"""A trigger cluster's time, its detector's place in `Slides.live`, and the relative ranking that it
would have if no other were live."""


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
    """(n,) Low ones are thinned, and each counts with its `thinning.slide_weights`."""
    samples: Array
    """(d, n) the time of each: first in the detector that triggered, and then in the others."""
    offsets: Array
    """(n,) the `Expectation.offset` of each."""
    livetime: Array
    """(m, 5) the fields of `SlidTime`."""
    expected: Array
    """(m, 2) the fields of `Expectation`, in those times."""
    lone: Array
    """(k,) of the type `LONE`. They show the noise that each detector has when it is alone."""

    @classmethod
    def empty(cls, warning_hz: float | None, live: tuple[str, ...]) -> "Slides":
        """Return those of no time."""
        return cls(
            warning_hz,
            live,
            rankings=np.empty(0, np.float32),
            samples=np.empty((len(live), 0), int),
            offsets=np.empty(0, np.float32),
            livetime=np.empty((0, len(SlidTime._fields)), int),
            expected=np.empty((0, len(Expectation._fields))),
            lone=np.empty(0, LONE),
        )

    def __bool__(self) -> bool:
        return bool(self.rankings.size or self.livetime.size or self.lone.size)

    def split(self, sample: float) -> tuple["Slides", "Slides"]:
        """Return those before a time, and the rest. A row of the livetime stays whole."""
        sample = int(min(sample, _NEVER))
        places = (
            self.samples[0].searchsorted(sample),
            self.livetime[:, 1].searchsorted(sample, side="right"),
            bisect_left(self.lone["sample"], sample),
        )
        return self.take(*(slice(n) for n in places)), self.take(*(slice(n, None) for n in places))

    def within(self, segment: Segment) -> "Slides":
        """Return those whose triggers lie in a segment, and that part of the livetime."""
        starts, ends = self.livetime[:, :2].T
        part = self.take(
            slice(*self.samples[0].searchsorted(segment)),
            slice(ends.searchsorted(segment.start, "right"), starts.searchsorted(segment.end)),
            slice(*self.lone["sample"].searchsorted(segment)),
        )
        livetime = part.livetime.copy()
        livetime[:, :2] = livetime[:, :2].clip(*segment)
        return replace(part, livetime=livetime)

    def take(self, slid: slice | Array, times: slice | Array, lone: slice | Array) -> "Slides":
        """Return some of the slides, of the rows of livetime and of the lone rankings."""
        return Slides(
            self.warning_hz,
            self.live,
            self.rankings[slid],
            self.samples[:, slid],
            self.offsets[slid],
            self.livetime[times],
            self.expected[times],
            self.lone[lone],
        )


def join_slides(parts: Iterable[Slides]) -> list[Slides]:
    """Return consecutive parts as one for each cut and set of detectors."""
    kinds = defaultdict(list)
    for part in parts:
        kinds[part.warning_hz, part.live].append(part)
    return [
        Slides(*kind, *(_joined(own, name) for name in SLIDE_ARRAYS)) for kind, own in kinds.items()
    ]


def _joined(parts: Sequence[Slides], name: str) -> Array:
    return np.concatenate([getattr(part, name) for part in parts], axis=int(name == "samples"))


class SlideClusterer:
    """Clusters each slide as the search is clustered, with all detectors' follow-ups competing."""

    def __init__(self, warning_hz: float | None) -> None:
        self._warning_hz = warning_hz
        self._waiting: list[FollowUp] = []
        self._offsets: dict[int, tuple[float, float]] = {}
        """Those of each waiting follow-up's network and own detector, by its cluster's id."""
        self._given: list[FollowUp] = []
        """The latest that have been given out, with which the waiting ones still cluster."""
        self._times: list[tuple[tuple[str, ...], SlidTime, Expectation]] = []
        """What has not been given out yet, with its live detectors and what they expect."""

    def add_time(self, owned: Segment, sites: Mapping[str, Site]) -> None:
        """Take one stride of the detectors that have reached it."""
        edges = {edge for own in sites.values() for part in own.source.searched for edge in part}
        inner = sorted(edge for edge in edges if owned.start < edge < owned.end)
        for start, end in pairwise([owned.start, *inner, owned.end]):
            if live := live_at(sites, start):
                past = (SERIES_STEP * edge for edge in max(sites[name].stretch for name in live))
                time = SlidTime(start, end, slide_count(live, sites), *past)
                self._times.append((live, time, expected_of(live, sites)))

    def add(self, new: FollowUp, sites: Mapping[str, Site]) -> None:
        """Take a follow-up, in place of an earlier one of the same cluster."""
        self._waiting = [*(old for old in self._waiting if old.cluster is not new.cluster), new]
        own = sites[new.cluster.detector].log_sensitivity
        self._offsets[id(new.cluster)] = expected_of(new.live, sites).offset, own

    def own_slides(self, follow_up: FollowUp, ranking: float, offset: float) -> tuple[Array, Array]:
        """Return a candidate's `own_rankings` and `own_samples`, given its ranking and offset."""
        near = self._near(follow_up, CLUSTER_NS)
        slid = _best_of(follow_up.slid, [own.slid for own in near if own.live == follow_up.live])
        relative_rankings = relative(slid, offset)
        kept = kept_slides(relative_rankings, len(follow_up.live), follow_up.cluster.sample)
        kept &= (slid >= ranking) | (relative_rankings >= THINNED_BELOW)
        return slid[kept].astype(np.float32), follow_up.slid_samples[:, kept]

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

        for live, time, expected in self._times:
            if time.start < before:
                passed = np.array([time._replace(end=min(time.end, before))])
                nothing = Slides.empty(self._warning_hz, live)
                parts.append(replace(nothing, livetime=passed, expected=np.array([expected])))
        self._times = [
            (live, time._replace(start=max(time.start, before)), expected)
            for live, time, expected in self._times
            if time.end > before
        ]
        return join_slides(parts)

    def _due(self, before: int) -> list[FollowUp]:
        due = (own for own in self._waiting if own.cluster.time_ns < to_ns(before))
        return sorted(due, key=lambda own: own.cluster.time_ns)

    def _clustered(self, follow_up: FollowUp) -> Slides:
        """Return the slides in which no other follow-up nearby ranks higher."""
        near = self._near(follow_up, CLUSTER_NS)
        cluster = follow_up.cluster
        sample = to_sample(cluster.time_ns)
        offset, own_offset = self._offsets.pop(id(cluster))
        tops = follow_up.slid >= _best_of(follow_up.slid, [other.slid for other in near])
        tops &= kept_slides(relative(follow_up.slid, offset), len(follow_up.live), cluster.sample)
        count = np.count_nonzero(tops)

        alone = _lone_ranking(follow_up)
        rivals = (other for other in near if other.cluster.detector == cluster.detector)
        is_kept = len(follow_up.live) > 1 and alone - own_offset >= _LOWEST_LONE
        is_kept = is_kept and all(_lone_ranking(other) <= alone for other in rivals)
        lone = sample, follow_up.live.index(cluster.detector), alone - own_offset
        return replace(
            Slides.empty(self._warning_hz, follow_up.live),
            rankings=follow_up.slid[tops].astype(np.float32),
            samples=np.vstack([np.full(count, sample), follow_up.slid_samples[:, tops]]),
            offsets=np.full(count, offset, np.float32),
            lone=np.array([lone] if is_kept else [], LONE),
        )

    def _near(self, follow_up: FollowUp, reach_ns: int) -> list[FollowUp]:
        time_ns = follow_up.cluster.time_ns
        return [
            other
            for other in self._given + self._waiting
            if other is not follow_up and abs(other.cluster.time_ns - time_ns) < reach_ns
        ]


def _lone_ranking(follow_up: FollowUp) -> float:
    return follow_up.ranking - follow_up.terms["network"]


def _best_of(slid: Array, others: Sequence[Array]) -> Array:
    """Return the highest ranking in each of a follow-up's slides, among it and others."""
    best = slid.copy()
    for other in others:
        shared = min(len(best), len(other))
        np.maximum(best[:shared], other[:shared], out=best[:shared])
    return best
