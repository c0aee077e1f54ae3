"""Stored chunks, each cut to the times for which it counts."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from stream_rp.core.arrays import Array
from stream_rp.core.time import NS_PER_S, RATE_HZ, Segment, to_sample
from stream_rp.events.candidate import Candidate
from stream_rp.events.clustering import SAME_SIGNAL_NS
from stream_rp.replay.chunk_hdf import ChunkResult, read_head, read_result
from stream_rp.replay.job import FINAL_WITHIN_S
from stream_rp.report.board import Board, Trend

SEAM = to_sample(SAME_SIGNAL_NS)
"""Two replays give one signal times that differ by less than so many samples."""


def reach(chunk: Segment, advance: int) -> Segment:
    """Return the times of a chunk's results, whose mergers may lie `advance` after its strides."""
    margin = FINAL_WITHIN_S * RATE_HZ
    return Segment(chunk.start - margin, chunk.end + margin + advance)


@dataclass(frozen=True)
class Part:
    """A chunk, as far as it lies in a `window`.

    Where one replay takes over from another, a signal on the seam must count exactly once. So the
    first keeps its candidates for a little longer, and the second leaves those same ones out.
    """

    path: Path
    reach: Segment
    window: Segment
    overhang: int = 0
    """The samples beyond the window for which it keeps its candidates."""
    taken: Sequence[Candidate] = ()
    """The candidates at the window's start that the replay before has kept."""

    def read(self) -> ChunkResult:
        """Return its result."""
        result = read_result(self.path)
        if self.window.start <= self.reach.start and self.reach.end <= self.window.end:
            return result
        searched = read_head(self.path).searched
        return replace(
            result,
            candidates=list(filter(self._keeps, result.candidates)),
            slides=[part for own in result.slides if (part := own.within(self.window))],
            livetimes={
                name: livetime.within(self.window, searched[name])
                for name, livetime in result.livetimes.items()
            },
            board=_board_within(result.board, self.window),
            tests={name: _tests_within(own, self.window) for name, own in result.tests.items()},
        )

    def _keeps(self, candidate: Candidate) -> bool:
        if not self.window.start <= to_sample(candidate.time_ns) < self.window.end + self.overhang:
            return False
        return not any(
            other.template.warning_hz == candidate.template.warning_hz
            and abs(other.time_ns - candidate.time_ns) <= SAME_SIGNAL_NS
            for other in self.taken
        )


class Parts(Sequence[ChunkResult]):
    """Results in order of time, of which each is read when it is asked for."""

    def __init__(self, parts: Sequence[Part]) -> None:
        self.parts = parts

    def __len__(self) -> int:
        return len(self.parts)

    def __getitem__(self, place: Any) -> Any:
        return Parts(self.parts[place]) if isinstance(place, slice) else self.parts[place].read()


def _tests_within(rows: Array, window: Segment) -> Array:
    start_s, end_s = window.in_seconds()
    times_s = rows["time_ns"] / NS_PER_S
    kept: Array = rows[(start_s <= times_s) & (times_s < end_s)]
    return kept


def _board_within(board: Board, window: Segment) -> Board:
    start_s, end_s = window.in_seconds()
    trends: dict[str, dict[str, Trend]] = {}
    for quantity, owners in board.trends.items():
        for owner, trend in owners.items():
            points = zip(trend.times, trend.values, strict=True)
            if kept := [point for point in points if start_s <= point[0] < end_s]:
                times, values = map(list, zip(*kept, strict=True))
                cut = replace(trend, times=times, values=values)
                trends.setdefault(quantity, {})[owner] = cut
    return replace(board, trends=trends)
