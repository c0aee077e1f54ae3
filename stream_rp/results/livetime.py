"""What was and was not searched in one detector."""

from dataclasses import asdict, dataclass, field
from typing import Any

from stream_rp.core.time import LONG_AGO, RATE_HZ, Segment, append_segment, subtract, total_length
from stream_rp.stages.messages import FailedRefactorization, Refactorization, Stride


@dataclass
class Livetime:
    """The times with data, the time searched, gates and updates. The daemon stores these fields."""

    present: list[Segment] = field(default_factory=list)
    gates: list[Segment] = field(default_factory=list)
    searched: int = 0
    updates: list[Refactorization] = field(default_factory=list)
    failures: list[FailedRefactorization] = field(default_factory=list)
    listed_from: int = LONG_AGO
    """Gaps before this sample have been forgotten."""

    def add(self, stride: Stride) -> None:
        """Note what a stride passes to the search, and the update that it begins with."""
        block = stride.block
        self.searched += total_length(block.searched)
        for segment in block.present:
            append_segment(self.present, segment)
        for gate in block.gates:
            append_segment(self.gates, gate)
        outcome = stride.refill.epoch.outcome if stride.refill else None
        if outcome is not None and outcome not in self.updates:
            self.updates.append(outcome)

    def add_failure(self, failure: FailedRefactorization) -> None:
        """Note an update that failed, once."""
        if failure not in self.failures:
            self.failures.append(failure)

    def keep_latest(self, count: int) -> None:
        """Forget all but the last `count` entries of each list."""
        if len(self.present) > count:
            self.listed_from = self.present[-count].start
        for entries in (self.present, self.gates, self.updates, self.failures):
            del entries[:-count]

    def summary(self, within: Segment) -> dict[str, Any]:
        """Return the detector's entry in summary.json."""
        listed = Segment(max(within.start, self.listed_from), within.end)
        return {
            "analysed_seconds": self.searched / RATE_HZ,
            "gaps": [gap.in_seconds() for gap in subtract([listed], self.present)],
            "gates": [gate.in_seconds() for gate in self.gates],
            "refactorizations": [asdict(update) for update in self.updates],
            "failed_refactorizations": [asdict(failure) for failure in self.failures],
        }
