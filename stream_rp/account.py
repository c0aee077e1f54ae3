"""The account of what was and was not searched in one detector."""

from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from stream_rp.clock import RATE_HZ, Span, append_span, clip_spans
from stream_rp.factors.refactorizer import FailedRefactorization, Refactorization
from stream_rp.noise.blocks import StrainBlock, WhitenedBlock, true_spans
from stream_rp.noise.resampling import is_missing


@dataclass
class Account:
    """Collects, block by block, the times with data, the time searched, gates and updates."""

    present: list[Span] = field(default_factory=list)
    gates: list[Span] = field(default_factory=list)
    searched: int = 0
    updates: list[Refactorization] = field(default_factory=list)
    failures: list[FailedRefactorization] = field(default_factory=list)

    def add_raw(self, block: StrainBlock) -> None:
        """Note where a raw block has data."""
        # One stray zero starts every run of zeros, and is no data either.
        for start, end in true_spans(~is_missing(block.data)):
            if np.any(block.data[start:end]):
                ends = (block.start + round(i * RATE_HZ / block.rate_hz) for i in (start, end))
                append_span(self.present, Span(*ends))

    def add_whitened(self, block: WhitenedBlock) -> None:
        """Note what a whitened block passes to the search."""
        self.searched += sum(end - start for start, end in block.searched)
        for gate in block.gates:
            append_span(self.gates, gate)

    def add_update(self, outcome: Refactorization | FailedRefactorization) -> None:
        """Note how a refactorization ended."""
        if isinstance(outcome, Refactorization):
            self.updates.append(outcome)
        else:
            self.failures.append(outcome)

    def summary(self, within: Span) -> dict[str, Any]:
        """Return the account of `within`, in GPS seconds."""
        edges = [within.start, *np.ravel(clip_spans(self.present, within)).tolist(), within.end]
        gaps = clip_spans(
            [Span(*pair) for pair in zip(edges[::2], edges[1::2], strict=True)], within
        )
        return {
            "analysed_seconds": self.searched / RATE_HZ,
            "gaps": [gap.in_seconds() for gap in gaps],
            "gates": [gate.in_seconds() for gate in self.gates],
            "refactorizations": [asdict(update) for update in self.updates],
            "failed_refactorizations": [asdict(failure) for failure in self.failures],
        }
