"""Same-template coincidence between any number of detectors."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache

import numpy as np

from stream_rp.arrays import Array
from stream_rp.clock import NS_PER_S
from stream_rp.events.candidate import Candidate
from stream_rp.events.ranking import reweighted_snr

_TIMING_ERROR_NS = 5_000_000
LONGEST_WINDOW_NS = 50_000_000
"""More than light needs to cross the Earth, with the timing error."""
_TIME_BITS = 38


@cache
def window_ns(first: str, second: str) -> int:
    """Return the largest time difference that one signal can show between two detectors."""
    import lal

    sites = (lal.cached_detector_by_prefix[name].location for name in (first, second))
    return int(np.linalg.norm(np.subtract(*sites)) / lal.C_SI * NS_PER_S) + _TIMING_ERROR_NS


@dataclass(frozen=True)
class Coincidences:
    """Every trigger, with those of the other detectors that agree with it, if any do."""

    triggers: Mapping[str, Array]
    members: Array
    """(coincidences, detectors) the index of each detector's trigger, or -1."""
    time_ns: Array
    ranking: Array

    def candidate(self, row: int) -> Candidate:
        """Return one of them as a candidate."""
        chosen = zip(self.triggers.items(), self.members[row], strict=True)
        triggers = {name: table[index].copy() for (name, table), index in chosen if index >= 0}
        return Candidate(triggers, float(self.ranking[row]))


def coincide(triggers: Mapping[str, Array]) -> Coincidences:
    """Match triggers that lie within minutes of each other; rank by re-weighted network SNR."""
    triggers = {name: table for name, table in sorted(triggers.items()) if len(table)}
    if not triggers:
        return Coincidences({}, np.empty((0, 0), int), np.empty(0, np.int64), np.empty(0))
    members = np.vstack([_partners(triggers, anchor) for anchor in triggers])
    squares = sum(
        np.where(column >= 0, reweighted_snr(table)[column] ** 2, 0)
        for table, column in zip(triggers.values(), members.T, strict=True)
    )
    times = np.concatenate([table["time_ns"] for table in triggers.values()])
    return Coincidences(triggers, members, times, np.sqrt(squares))


def _partners(triggers: Mapping[str, Array], anchor: str) -> Array:
    """Return, for each of `anchor`'s triggers, the agreeing trigger of every detector."""
    found = {anchor: np.arange(len(triggers[anchor]))}
    for name, table in triggers.items():
        if name == anchor:
            continue
        nearest = _nearest(table, triggers[anchor])
        agrees = table["template_id"][nearest] == triggers[anchor]["template_id"]
        for other, index in found.items():
            apart = np.abs(table["time_ns"][nearest] - triggers[other]["time_ns"][index])
            agrees &= (index < 0) | (apart <= window_ns(name, other))
        found[name] = np.where(agrees, nearest, -1)
    return np.column_stack([found[name] for name in triggers])


def _nearest(table: Array, targets: Array) -> Array:
    """Return the row of `table` that is closest to each target, by template and then by time."""

    def keys(rows: Array) -> Array:
        since = rows["time_ns"] - table["time_ns"][0]
        return np.asarray((rows["template_id"].astype(np.int64) << _TIME_BITS) + since)

    order = np.argsort(keys(table))
    ordered, wanted = keys(table)[order], keys(targets)
    after = np.searchsorted(ordered, wanted).clip(max=len(order) - 1)
    before = np.maximum(after - 1, 0)
    closer = np.abs(ordered[before] - wanted) < np.abs(ordered[after] - wanted)
    return np.asarray(order[np.where(closer, before, after)])
