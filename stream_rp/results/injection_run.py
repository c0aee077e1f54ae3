"""The injections that have met data, and what a search has made of each. Runs can be joined."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress, pairwise

import numpy as np

from stream_rp.core.arrays import Array
from stream_rp.core.time import RATE_HZ, Segment, coalesce, subtract, total_length
from stream_rp.errors import InputError
from stream_rp.events.candidate import Candidate
from stream_rp.significance.background import Background
from stream_rp.significance.final import Final, final_significance
from stream_rp.significance.signal_times import SignalTimes, inside
from stream_rp.simulation.draw_record import Draws
from stream_rp.simulation.draws import joined, taken


@dataclass(frozen=True)
class Recovery:
    """What a search has made of one injection. It rests on no background."""

    optimal_snrs: dict[str, float] = field(default_factory=dict)
    """In each detector that had strain at the merger."""
    candidate: Candidate | None = None
    """The highest-ranked at its time, published or not."""
    neighbours_ns: tuple[int, ...] = ()
    """The times of the other injections that the candidate's slides may have met."""

    @property
    def optimal_snr(self) -> float | None:
        """That of the network."""
        return float(np.linalg.norm([*self.optimal_snrs.values()])) if self.optimal_snrs else None

    def final(self, background: Background) -> Final | None:
        """Return what a real candidate like this one gets in the catalogue of a background."""
        if self.candidate is None:
            return None
        return final_significance(self.candidate, background, SignalTimes(self.neighbours_ns))


@dataclass(frozen=True)
class InjectionRun:
    """Each array and list has one entry for each injection that merges in the `segments`."""

    columns: dict[str, Array]
    """The parameters, under the names of `Injection`."""
    rows: Array
    """Their numbers in the set."""
    recoveries: Sequence[Recovery]
    draws: Draws | None
    segments: list[Segment]
    """The times at which any detector had strain, and for which the set was drawn."""
    outside: int = 0
    """How many more the set has."""
    conditions: Mapping[str, str] = field(default_factory=dict)
    """Those of the backgrounds by which its candidates can be judged."""

    @property
    def time_s(self) -> float:
        """The length of the segments."""
        return total_length(self.segments) / RATE_HZ

    @property
    def total_generated(self) -> int | None:
        """How many of the draws lie in the segments, the hopeless included."""
        if self.draws is None:
            return None
        return max(len(self.rows), round(self.draws.total * self.time_s / self.draws.time_s))

    @property
    def exposures_s(self) -> Array:
        """The time that each draw stands for: its weight, times the set's time over its draws."""
        assert self.draws is not None
        return np.asarray(self.draws.columns["weights"] * self.draws.time_s / self.draws.total)

    def without(self, segments: Sequence[Segment]) -> "InjectionRun":
        """Return the run, less some times."""
        kept = ~inside(segments, _samples(self))
        return replace(
            self,
            columns=taken(self.columns, kept),
            rows=self.rows[kept],
            recoveries=list(compress(self.recoveries, kept)),
            draws=self.draws and self.draws.of_rows(kept),
            segments=subtract(self.segments, segments),
        )


def join_runs(runs: Mapping[str, InjectionRun]) -> InjectionRun:
    """Return some runs, which messages call by their keys, as one.

    Where two have the same injections, the first counts. Where they have different ones in the
    same time, both do.

    Raises
    ------
    InputError
        If they were drawn from different populations.
    """
    _require_alike(runs)
    parts = _without_repeats(list(runs.values()))
    if len(parts) == 1:
        return parts[0]
    rows = np.concatenate([part.rows for part in parts])
    sizes = {len(run.rows) + run.outside for run in runs.values()}
    is_one_set = len(sizes) == 1 and len(np.unique(rows)) == len(rows)
    return InjectionRun(
        columns=joined(_with_the_same_names([part.columns for part in parts])),
        rows=rows if is_one_set else np.arange(len(rows)),
        recoveries=[own for part in parts for own in part.recoveries],
        draws=parts[0].draws and _joined_draws(parts),
        segments=coalesce(own for part in parts for own in part.segments),
        outside=sizes.pop() - len(rows) if is_one_set else sum(part.outside for part in parts),
        conditions=parts[0].conditions,
    )


def _require_alike(runs: Mapping[str, InjectionRun]) -> None:
    labels = {name: run.draws and run.draws.label for name, run in runs.items()}
    for one, other in pairwise(labels):
        if labels[one] != labels[other]:
            both = labels[one] and labels[other]
            cause = "they are of different populations" if both else "only one has draw densities"
            raise InputError(f"the injections of {one} and {other} cannot be joined: {cause}")


def _without_repeats(runs: Sequence[InjectionRun]) -> list[InjectionRun]:
    """Take from each run the time of the earlier ones that have any of its injections."""
    holders: dict[tuple[float, ...], int] = {}
    parts: list[InjectionRun] = []
    for run in runs:
        names = ("time", "mass1", "distance")
        keys = list(zip(*(run.columns[name].tolist() for name in names), strict=True))
        for number in {holders[key] for key in keys if key in holders}:
            run = run.without(parts[number].segments)
        if run.segments:
            for key in keys:
                holders.setdefault(key, len(parts))
            parts.append(run)
    return parts


def _with_the_same_names(tables: Sequence[dict[str, Array]]) -> list[dict[str, Array]]:
    """Fill in the further arguments of waveforms that only some sets have, with zero or no text."""
    blanks = {
        name: type(own.item(0))() for table in tables for name, own in table.items() if own.size
    }
    return [
        {name: table.get(name, np.full(len(table["time"]), own)) for name, own in blanks.items()}
        for table in tables
    ]


def _joined_draws(parts: Sequence[InjectionRun]) -> Draws:
    """Return the draws of several runs, with weights that make them one set.

    Each run by itself measures the volume-time in its segments. Where several cover a time, their
    measures are averaged, in proportion to how many injections each has in a second.
    """
    per_s = [max(len(part.rows), 1) / part.time_s for part in parts]
    edges = np.concatenate([np.ravel(part.segments) for part in parts])
    steps = np.concatenate(
        [np.tile([own, -own], len(part.segments)) for part, own in zip(parts, per_s, strict=True)]
    )
    order = np.argsort(edges, kind="stable")
    all_per_s = np.cumsum(steps[order])
    exposures_s = [
        part.exposures_s
        * own
        / all_per_s[np.searchsorted(edges[order], _samples(part), "right") - 1]
        for part, own in zip(parts, per_s, strict=True)
    ]
    draws = [part.draws for part in parts if part.draws]
    segments = coalesce(own for part in parts for own in part.segments)
    total = sum(part.total_generated or 0 for part in parts)
    time_s = total_length(segments) / RATE_HZ
    weights = {"weights": np.concatenate(exposures_s) * total / time_s}
    columns = joined([own.columns for own in draws]) | weights
    return replace(draws[0], columns=columns, total=total, time_s=time_s, segments=segments)


def _samples(run: InjectionRun) -> Array:
    return np.asarray(np.floor(run.columns["time"] * RATE_HZ + 0.5))
