"""Same-template coincidence between any number of detectors, with or without time slides."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from stream_rp.core.arrays import Array
from stream_rp.core.time import NS_PER_S
from stream_rp.events.consistency import light_travel_s

TICK_NS = NS_PER_S // 8
"""The step of a time slide. No window reaches half way to the next."""
LONGEST_WINDOW_NS = TICK_NS // 2 - 1


def window_ns(first: str, second: str, error_ns: Array) -> Array:
    """Return the largest time difference that one signal can show between two detectors."""
    travel_ns = round(light_travel_s(first, second) * NS_PER_S)
    return np.asarray(np.minimum(travel_ns + error_ns, LONGEST_WINDOW_NS))


@dataclass(frozen=True)
class Coincidences:
    """Triggers of the first detector of `tables`, with those of others that agree with them."""

    tables: Mapping[str, Array]
    members: Array
    """(coincidences, detectors) the index of each detector's trigger, or -1."""
    slides: Array
    """In slide k, the n-th detector's triggers count as n k ticks later than they are."""

    def column(self, number: int, rows: Array | slice = slice(None)) -> Array:
        """Return the triggers of the n-th detector. Where it has none, the result is arbitrary."""
        return np.asarray(list(self.tables.values())[number][self.members[rows, number]])


def coincide(tables: Mapping[str, Array], slides: range) -> Coincidences:
    """Find the first detector's partners in each of `slides`. All pairs of members must agree."""
    names, anchors = list(tables), next(iter(tables.values()))
    pairs = [
        _pairs(anchors, tables[name], (names[0], name), place, slides)
        for place, name in enumerate(names[1:], 1)
    ]
    keys, rows = np.unique(
        np.concatenate([np.empty(0, np.int64), *(key for key, _ in pairs)]), return_inverse=True
    )
    members = np.full((len(keys), len(names)), -1)
    members[:, 0], found, done = keys // len(slides), keys % len(slides) + slides.start, 0
    for place, (_, partners) in enumerate(pairs, 1):
        own, done = rows[done : done + len(partners)], done + len(partners)
        time_ns = tables[names[place]]["time_ns"][partners]
        agrees = np.ones(len(own), bool)
        for other in (n for n in range(1, place) if len(tables[names[n]])):
            earlier = tables[names[other]][members[own, other]]
            apart = time_ns - earlier["time_ns"] + (place - other) * found[own] * TICK_NS
            allowed = window_ns(names[other], names[place], earlier["error_ns"])
            agrees &= (members[own, other] < 0) | (np.abs(apart) <= allowed)
        members[own[agrees], place] = partners[agrees]
    return Coincidences(tables, members, found)


def _pairs(
    anchors: Array, others: Array, names: tuple[str, str], place: int, slides: range
) -> tuple[Array, Array]:
    """Return a key for each anchor and slide that has a partner, and that partner."""
    near = np.flatnonzero(np.isin(others["template_id"], anchors["template_id"], kind="table"))
    near = near[np.argsort(others["template_id"][near], kind="stable")]
    templates = others["template_id"][near]
    first = np.searchsorted(templates, anchors["template_id"])
    counts = np.searchsorted(templates, anchors["template_id"], "right") - first
    anchor = np.repeat(np.arange(len(anchors)), counts)
    partner = near[np.arange(counts.sum()) + np.repeat(first - np.cumsum(counts) + counts, counts)]
    apart, step = anchors["time_ns"][anchor] - others["time_ns"][partner], place * TICK_NS
    slide = (apart + step // 2) // step
    agrees = np.abs(apart - slide * step) <= window_ns(*names, anchors["error_ns"][anchor])
    agrees &= (slides.start <= slide) & (slide < slides.stop)
    return (anchor * len(slides) + slide - slides.start)[agrees], partner[agrees]
