"""The injections that have met data, and what a search has made of each. Runs can be joined."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from stream_rp.core.arrays import Array
from stream_rp.core.time import RATE_HZ, Segment, coalesce, total_length
from stream_rp.events.candidate import Candidate
from stream_rp.significance.background import Background
from stream_rp.significance.final import Final, final_significance
from stream_rp.significance.signal_times import SignalTimes
from stream_rp.simulation.draw_record import Draws
from stream_rp.simulation.draws import joined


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


def join_runs(runs: Sequence[InjectionRun], size: int | None = None) -> InjectionRun:
    """Return runs of one population as one. They may cover the same time or different times.

    If they are parts of one set, `size` is its number of rows. Otherwise rows are numbered anew.
    """
    rows = np.concatenate([run.rows for run in runs])
    drawn = [run for run in runs if run.draws and run.segments]
    return InjectionRun(
        columns=joined([run.columns for run in runs]),
        rows=np.arange(len(rows)) if size is None else rows,
        recoveries=[own for run in runs for own in run.recoveries],
        draws=_joined_draws(drawn) if drawn else None,
        segments=coalesce(own for run in runs for own in run.segments),
        outside=0 if size is None else size - len(rows),
    )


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
