"""The sum of a replay's ranked chunks: rates, livetime and trends. It reads no strain."""

import heapq
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from stream_rp.core.arrays import Array
from stream_rp.core.time import Segment, to_sample
from stream_rp.replay.chunk_hdf import ChunkResult
from stream_rp.replay.details import BEST
from stream_rp.report.board import Board
from stream_rp.report.days import Days
from stream_rp.report.foreground import Foreground
from stream_rp.results.livetime import Livetime
from stream_rp.significance.background import Background
from stream_rp.significance.final import final_significance
from stream_rp.significance.fitted_rate import fit_rate
from stream_rp.significance.judge import Judge, Judged


@dataclass(eq=False)
class Rated:
    """A final candidate that is written or shown."""

    judged: Judged
    chunk: int
    """The place of its chunk among the results."""
    own_slides: Array = field(default_factory=lambda: np.empty(0, np.float32))
    """The rankings that its own triggers have put into the background."""
    far_final_hz: float = 1.0
    far_final_is_modelled: bool = False
    p_astro_final: float = 0.0

    @property
    def ranking(self) -> float:
        """Its ranking statistic."""
        return self.judged.candidate.ranking_statistic


@dataclass
class Totals:
    """What all chunks together have found."""

    foreground: Foreground
    background: Background
    published: list[Rated] = field(default_factory=list)
    """In order of time."""
    best: list[Rated] = field(default_factory=list)
    """The highest-ranked, published or not, in falling order."""
    livetimes: dict[str, Livetime] = field(default_factory=lambda: defaultdict(Livetime))
    board: Board = field(default_factory=Board)
    days: Days = field(default_factory=Days)


def assign_significance(
    results: Iterable[ChunkResult], judge: Judge, injected_ns: Iterable[int] = ()
) -> Totals:
    """Add up results in order of time, into the background of a `judge`.

    `injected_ns` are the times of known injections, which the foreground leaves out.
    """
    totals = Totals(Foreground(injected_ns), judge.background)
    previous: list[Rated] = []
    for number, result in enumerate(results):
        judge.add_slides(result.slides)
        kept = _keep(totals, map(judge.judge_final, result.candidates), number)
        # The slides of a chunk's last candidates are in the next chunk.
        for rated in (*previous, *kept):
            own = judge.own_slides(rated.judged.candidate, result.slides)
            rated.own_slides = np.concatenate([rated.own_slides, own])
        previous = kept
        _add_time(totals, result)
    judge.count_all()
    judge.background.rate = fit_rate(np.empty(0), 0.0)[0]
    for rated in {*totals.published, *totals.best}:
        rated.far_final_hz = judge.final_far_hz(rated.judged.candidate, rated.own_slides)
        rated.p_astro_final = final_significance(rated.judged.candidate, judge.background).p_astro
    return totals


def _keep(totals: Totals, final: Iterable[Judged], chunk: int) -> list[Rated]:
    """Count one chunk's candidates, and return those that are published or among the best."""
    kept = []
    for judged in final:
        candidate, verdict = judged.candidate, judged.significance
        if candidate.template.warning_hz is None:
            totals.foreground.add_candidate(to_sample(candidate.time_ns), verdict.estimate_hz)
        is_best = len(totals.best) < BEST or candidate.ranking_statistic > totals.best[-1].ranking
        if verdict.published or is_best:
            kept.append(Rated(judged, chunk))
        if verdict.published:
            totals.published.append(kept[-1])
        if is_best:
            totals.best = heapq.nlargest(BEST, [*totals.best, kept[-1]], key=lambda r: r.ranking)
    return kept


def _add_time(totals: Totals, result: ChunkResult) -> None:
    for name, livetime in result.livetimes.items():
        totals.livetimes[name].extend(livetime)
    totals.board.extend(result.board)
    totals.days.add(result.slides, result.board)
    whole = (part.livetime[:, :2].tolist() for part in result.slides if part.warning_hz is None)
    totals.foreground.add_time(Segment(start, end) for rows in whole for start, end in rows)
