"""The sum of a replay's ranked chunks: rates, livetime and trends. It reads no strain."""

import heapq
import pickle
import tempfile
import weakref
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Generic, TypeVar

from stream_rp.core.time import Segment, to_sample
from stream_rp.replay.chunk_hdf import ChunkResult
from stream_rp.replay.details import BEST
from stream_rp.report.board import Board
from stream_rp.report.days import Days
from stream_rp.report.foreground import Foreground
from stream_rp.results.event_table import LEAST_P_ASTRO
from stream_rp.results.livetime import Livetime
from stream_rp.significance.background import Background
from stream_rp.significance.contenders import Contenders
from stream_rp.significance.judge import Judge, Judged
from stream_rp.significance.whole_search import WholeSearch

T = TypeVar("T")
_MAY_MATTER = 4.0
"""Noise reaches this relative ranking about every two minutes. A lower one is not significant."""
_MAY_BE_PLOTTED = 2000
"""The foreground shows 1000 candidates. One is not among them if twice as many noise candidates
outrank it so far."""


class _Spool(Generic[T]):
    """A list that waits in a temporary file, since a year has half a million candidates."""

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._end = 0

    def append(self, value: T) -> None:
        self._file.seek(self._end)
        pickle.dump(value, self._file)
        self._end = self._file.tell()

    def __iter__(self) -> Iterator[T]:
        place = 0
        while place < self._end:
            self._file.seek(place)
            value = pickle.load(self._file)
            place = self._file.tell()
            yield value


@dataclass(frozen=True, eq=False)
class Rated:
    """A final candidate that is written or shown."""

    judged: Judged
    chunk: int
    """The place of its chunk among the results."""
    far_final_hz: float
    p_astro_final: float
    far_final_is_modelled: bool

    @property
    def ranking(self) -> float:
        """Its ranking statistic."""
        return self.judged.candidate.ranking_statistic


@dataclass
class Totals:
    """What all chunks together have found."""

    foreground: Foreground
    background: Background
    """The final one: without the confident signals, and with the fitted rate."""
    rated: _Spool[Rated] = field(default_factory=_Spool)
    """In order of time, those that are published, significant in the end, or highest-ranked."""
    livetimes: dict[str, Livetime] = field(default_factory=lambda: defaultdict(Livetime))
    board: Board = field(default_factory=Board)
    days: Days = field(default_factory=Days)

    @property
    def published(self) -> list[Rated]:
        """Those that the search has published as it went."""
        return [own for own in self.rated if own.judged.significance.published]


def assign_significance(
    results: Sequence[ChunkResult],
    judge: Judge,
    injected_ns: Iterable[int] = (),
    hardware_injections: Sequence[Segment] = (),
) -> Totals:
    """Add up results, which are in order of time and are read twice.

    First a `judge` rates each candidate by the noise before it. Then all slides are added to the
    background that it began with. `injected_ns` are the times of known injections, which the
    foreground leaves out.
    """
    totals = Totals(Foreground(injected_ns), judge.background.copy())
    contenders = Contenders(judge.injected)
    waiting: _Spool[tuple[Judged, int]] = _Spool()
    highest = [-float("inf")] * BEST
    for number, result in enumerate(results):
        judge.add_slides(result.slides)
        for candidate in result.candidates:
            judged = judge.judge_final(candidate)
            contenders.add(candidate)
            lowest = heapq.heappushpop(highest, candidate.ranking_statistic)
            if lowest < candidate.ranking_statistic or _may_matter(judged, judge.background):
                waiting.append((judged, number))
        _add_time(totals, result)
    judge.count_all()

    slides = (part for result in results for part in result.slides)
    search = WholeSearch(totals.background, contenders, slides, judge.injected, hardware_injections)
    totals.background = search.background
    far_threshold_hz = judge.search.far_threshold_hz
    for judged, number in waiting:
        candidate = judged.candidate
        final = search.final(candidate)
        if candidate.template.warning_hz is None:
            sample, is_confident = to_sample(candidate.time_ns), search.is_confident(candidate)
            totals.foreground.add_candidate(sample, final.far_hz, is_confident=is_confident)
        is_significant = final.p_astro > LEAST_P_ASTRO or final.far_hz <= far_threshold_hz
        is_best = candidate.ranking_statistic >= highest[0]
        if judged.significance.published or is_significant or is_best:
            totals.rated.append(Rated(judged, number, *final))
    return totals


def _may_matter(judged: Judged, background: Background) -> bool:
    candidate, verdict = judged.candidate, judged.significance
    observed_s = background.of(candidate.template.warning_hz, candidate.live).real_s
    may_be_plotted = verdict.estimate_hz * observed_s < _MAY_BE_PLOTTED
    return verdict.published or may_be_plotted or candidate.relative_ranking > _MAY_MATTER


def _add_time(totals: Totals, result: ChunkResult) -> None:
    for name, livetime in result.livetimes.items():
        totals.livetimes[name].extend(livetime)
    totals.board.extend(result.board)
    totals.days.add(result.slides, result.board)
    whole = (part.livetime[:, :2].tolist() for part in result.slides if part.warning_hz is None)
    totals.foreground.add_time(Segment(start, end) for rows in whole for start, end in rows)
