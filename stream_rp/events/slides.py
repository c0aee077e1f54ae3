"""Time slides: the search repeated with each detector's recent past shifted against the others'.

They run a little behind the search, so that confident signals can be cut out first.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import ndimage

from stream_rp.core.arrays import Array
from stream_rp.core.time import LONG_AGO, RATE_HZ, Segment
from stream_rp.events.background import Background
from stream_rp.events.clustering import CLUSTER_NS
from stream_rp.events.coincidence import TICK_NS, coincide
from stream_rp.events.ranking import NO_RANKED, RANKED, rank_coincidences
from stream_rp.events.singles import DRAWS, Single
from stream_rp.search.triggers import join

TICK = RATE_HZ // 8
_REACH = 1024
"""The longest shift in ticks, and so about the number of slides of two detectors."""
_SHORTEST = 8
_BATCH = 32
_CLUSTER = CLUSTER_NS // TICK_NS
_LAG = 4 * _CLUSTER
_CUT = 8
"""The ticks on each side of a signal that are cut out."""
_KEPT = _REACH + 512


class _Past:
    """One detector's ranked triggers, and for each recent tick its liveness and best single."""

    def __init__(self) -> None:
        self.parts: list[Array] = []
        self.live = np.zeros(_KEPT, bool)
        self.learnable = np.zeros(_KEPT, bool)
        self.singles = np.full((_KEPT, DRAWS), -np.inf, np.float32)

    def between(self, first: int, last: int) -> Array:
        """Return the triggers in a range of ticks."""
        if len(self.parts) != 1:
            self.parts = [join(self.parts, RANKED)]
        time_ns = self.parts[0]["time_ns"]
        return np.asarray(self.parts[0][(time_ns >= first * TICK_NS) & (time_ns < last * TICK_NS)])


class Slides:
    """Feeds a `Background` from the stream of triggers."""

    def __init__(self, background: Background) -> None:
        self._background = background
        self._pasts: dict[str, _Past] = {}
        self._end = self._done = LONG_AGO // TICK
        self._cuts: list[tuple[range, bool]] = []

    def add(
        self,
        owned: Segment,
        triggers: Mapping[str, Array],
        searched: Mapping[str, Sequence[Segment]],
        singles: Sequence[Single],
    ) -> None:
        """Take one stride's ranked triggers, the times searched, and the followed-up singles."""
        end = -(-owned.end // TICK)
        if not self._done <= end < self._done + _KEPT - _REACH - _CLUSTER:
            self._pasts.clear()
            self._end = self._done = owned.start // TICK
        new = np.arange(self._end, end)
        for name in triggers.keys() - self._pasts.keys():
            self._pasts[name] = _Past()
        for name, past in self._pasts.items():
            live = np.zeros(len(new), bool)
            for segment in searched.get(name, ()):
                live |= (segment.start <= new * TICK) & (new * TICK < segment.end)
            past.live[new % _KEPT] = past.learnable[new % _KEPT] = live & (
                new >= owned.start // TICK
            )
            past.singles[new % _KEPT] = -np.inf
            past.parts.append(triggers.get(name, NO_RANKED))
        for single in singles:
            row = self._pasts[single.detector].singles[single.trigger["time_ns"] // TICK_NS % _KEPT]
            np.maximum(row, single.slid, out=row)
        self._end = end

    def cut_out(self, time_ns: int, *, counted: bool = False) -> None:
        """Keep a signal from the noise rates and, unless it is `counted`, from the slides."""
        tick = time_ns // TICK_NS
        self._cuts.append((range(tick - _CUT, tick + _CUT + 1), counted))

    def advance(self) -> None:
        """Slide the ticks that nothing can change any more."""
        while self._done + _BATCH + _LAG <= self._end:
            self._apply_cuts()
            ticks = np.arange(self._done, self._done + _BATCH)
            self._learn(ticks)
            sets = np.array([self._pasts[name].live[ticks % _KEPT] for name in sorted(self._pasts)])
            for on in np.unique(sets, axis=1).T:
                if live := tuple(np.array(sorted(self._pasts))[on].tolist()):
                    self._count(live, (sets == on[:, None]).all(axis=0))
            self._done += _BATCH
            for past in self._pasts.values():
                past.parts = [past.between(self._done - _REACH - _CLUSTER, self._end + 1)]

    def own_share(self, live: tuple[str, ...], time_ns: int, ranking: float) -> float:
        """Return in how many slides a candidate's own triggers would rank as high again.

        They are not counted yet. Without them, the first glitch of a new kind would seem rare.
        """
        ticks = time_ns // TICK_NS + np.arange(-_CLUSTER, _CLUSTER + 1)
        louder = 0
        for name in live:
            order = (name, *(other for other in live if other != name))
            best = np.full((len(_slides(order)), len(ticks)), -np.inf)
            self._add_coincidences(order, ticks, best)
            own = self._pasts[name].singles[ticks[ticks < self._end] % _KEPT].max(axis=0)
            best = np.maximum(best.max(axis=1), own[np.array(_slides(order)) % DRAWS])
            valid = self._valid(order[1:], _slides(order), ticks[_CLUSTER : _CLUSTER + 1], 1)
            louder += int(np.count_nonzero((best >= ranking) & valid[:, 0]))
        return float(louder)

    def _apply_cuts(self) -> None:
        self._cuts = [cut for cut in self._cuts if cut[0].stop > self._done - _LAG]
        for ticks, counted in self._cuts:
            rows = (
                np.arange(max(ticks.start, self._end - _KEPT), min(ticks.stop, self._end)) % _KEPT
            )
            for past in self._pasts.values():
                past.learnable[rows] = False
                past.live[rows] &= counted

    def _learn(self, ticks: Array) -> None:
        for name, past in self._pasts.items():
            triggers = past.between(ticks[0], ticks[-1] + 1)
            triggers = triggers[past.learnable[triggers["time_ns"] // TICK_NS % _KEPT]]
            live_s = np.count_nonzero(past.learnable[ticks % _KEPT]) * TICK / RATE_HZ
            rates = self._background.rates_of(name)
            rates.add(triggers["template_id"], triggers["reweighted"], live_s)

    def _count(self, live: tuple[str, ...], chosen: Array) -> None:
        """Cluster each slide as the search does, and count the batch's `chosen` ticks."""
        ticks = np.arange(self._done - _CLUSTER, self._done + _BATCH + _CLUSTER)
        slides = _slides(live)
        best = np.full((len(slides), len(ticks)), -np.inf, np.float32)
        shifts = np.array(slides)[:, None]
        for place, name in enumerate(live):
            rows = (ticks - place * shifts) % _KEPT
            np.maximum(best, self._pasts[name].singles[rows, shifts % DRAWS], out=best)
            # Noise is stationary, so pairs without the first detector may be slid from the present.
            self._add_coincidences(live[place:], ticks, best, slides)
        valid = self._valid(live, slides, ticks, 0)
        best[~valid] = -np.inf
        tops = best == ndimage.maximum_filter1d(best, 2 * _CLUSTER + 1, axis=1)
        counted = valid[:, _CLUSTER:-_CLUSTER] & chosen
        rankings = best[:, _CLUSTER:-_CLUSTER][counted & tops[:, _CLUSTER:-_CLUSTER]]
        slid_s, real_s = (np.count_nonzero(mask) * TICK / RATE_HZ for mask in (counted, chosen))
        self._background.histogram_of(live).add(rankings[np.isfinite(rankings)], slid_s, real_s)

    def _add_coincidences(
        self, order: tuple[str, ...], ticks: Array, best: Array, slides: range | None = None
    ) -> None:
        """Raise the (slides, ticks) `best` to the ranking of each coincidence with `order[0]`."""
        if len(order) < 2:
            return
        slides = slides or _slides(order)
        tables = {
            name: self._pasts[name].between(ticks[0] - _REACH, ticks[-1]) for name in order[1:]
        }
        found = coincide(
            {order[0]: self._pasts[order[0]].between(ticks[0], ticks[-1] + 1), **tables}, slides
        )
        columns = found.column(0)["time_ns"] // TICK_NS - ticks[0]
        np.maximum.at(best, (found.slides - slides.start, columns), rank_coincidences(found))

    def _valid(self, names: Sequence[str], slides: range, ticks: Array, first: int) -> Array:
        """Return the (slides, ticks) at which all these detectors, from place `first`, were on."""
        valid = np.ones((len(slides), len(ticks)), bool)
        for place, name in enumerate(names, first):
            valid &= self._pasts[name].live[(ticks - place * np.array(slides)[:, None]) % _KEPT]
        return valid


def _slides(live: Sequence[str]) -> range:
    """Return the slides of a set of detectors. One detector alone has only itself."""
    return range(_SHORTEST, _REACH // (len(live) - 1)) if len(live) > 1 else range(1)
