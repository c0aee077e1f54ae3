"""The account of what was and was not searched in one detector."""

from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from stream_rp.core.time import RATE_HZ, Segment, append_segment, clip_segments
from stream_rp.noise.blocks import WhitenedBlock
from stream_rp.stages.messages import FailedRefactorization, Refactorization


@dataclass
class Livetime:
    """Collects, block by block, the times with data, the time searched, gates and updates."""

    present: list[Segment] = field(default_factory=list)
    gates: list[Segment] = field(default_factory=list)
    searched: int = 0
    updates: list[Refactorization] = field(default_factory=list)
    failures: list[FailedRefactorization] = field(default_factory=list)
    listed_from: int = 0
    """Gaps before this sample have been forgotten."""

    def add_block(self, block: WhitenedBlock) -> None:
        """Note what a block passes to the search."""
        self.searched += sum(end - start for start, end in block.searched)
        for segments, new in ((self.present, block.present), (self.gates, block.gates)):
            for segment in new:
                append_segment(segments, segment)

    def add_update(self, outcome: Refactorization | FailedRefactorization) -> None:
        """Note how a refactorization ended."""
        if isinstance(outcome, Refactorization):
            self.updates.append(outcome)
        else:
            self.failures.append(outcome)

    def keep_latest(self, count: int) -> None:
        """Forget all but the last `count` entries of each list."""
        if len(self.present) > count:
            self.listed_from = self.present[-count].start
        for entries in (self.present, self.gates, self.updates, self.failures):
            del entries[:-count]

    def summary(self, within: Segment) -> dict[str, Any]:
        """Return the account of `within`, in GPS seconds."""
        within = Segment(max(within.start, self.listed_from), within.end)
        edges = [within.start, *np.ravel(clip_segments(self.present, within)).tolist(), within.end]
        gaps = clip_segments(
            [Segment(*pair) for pair in zip(edges[::2], edges[1::2], strict=True)], within
        )
        return {
            "analysed_seconds": self.searched / RATE_HZ,
            "gaps": [gap.in_seconds() for gap in gaps],
            "gates": [gate.in_seconds() for gate in self.gates],
            "refactorizations": [asdict(update) for update in self.updates],
            "failed_refactorizations": [asdict(failure) for failure in self.failures],
        }
