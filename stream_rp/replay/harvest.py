"""What a replay keeps of its candidates."""

import heapq
from typing import Any

from stream_rp.events.candidate import Candidate
from stream_rp.events.snapshot import Snapshot, gather
from stream_rp.replay.pipeline import Pipeline
from stream_rp.results.writer import ResultFiles

BEST = 5
"""How many candidates are shown, significant or not."""
_PLOTTED = 20


class Harvest:
    """Writes the published candidates as they become final, and keeps the best few of all."""

    def __init__(self, pipeline: Pipeline, files: ResultFiles) -> None:
        self._pipeline, self.files = pipeline, files
        self.published: list[dict[str, Any]] = []
        self.best: list[tuple[dict[str, Any], Candidate, dict[str, Snapshot]]] = []

    def add(self, final: list[Candidate]) -> None:
        """Take the candidates that have become final."""
        for candidate in final:
            published = candidate.significance.published
            beats = len(self.best) < BEST or (
                candidate.ranking_statistic > self.best[BEST - 1][1].ranking_statistic
            )
            if published or beats:
                record = candidate.record(self._pipeline.factors)
                found = record, candidate, gather(candidate, self._pipeline.correlators)
                self.best = heapq.nlargest(
                    _PLOTTED, [*self.best, found], key=lambda entry: entry[1].ranking_statistic
                )
                if published:
                    self.published.append(record)
                    self.files.add_candidate(*found, self._pipeline.factors)

    def finish(self) -> list[dict[str, Any]]:
        """Return what is to be written: the published candidates, and the best in any case."""
        if self.best and not self.best[0][1].significance.published:
            self.files.add_candidate(*self.best[0], self._pipeline.factors)
            return [*self.published, self.best[0][0]]
        return self.published
