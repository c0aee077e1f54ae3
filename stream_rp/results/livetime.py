"""What was and was not searched in one detector."""

from bisect import bisect_right
from collections.abc import Collection, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

from msgspec import convert

from stream_rp.core.time import (
    LONG_AGO,
    RATE_HZ,
    Segment,
    append_segment,
    clip_segments,
    subtract,
    to_samples,
    total_length,
)
from stream_rp.noise.blocks import RETRACTION, Unfit, append_unfit
from stream_rp.search.gates import LoudGate
from stream_rp.stages.findings import Findings
from stream_rp.stages.messages import FailedRefactorization, Refactorization, Stride

_PARTS_PER_GAP = 4
"""A lost lock is unsteady, then out of range, and then unsteady again."""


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
    unfit: list[Unfit] = field(default_factory=list)
    loud_gates: list[LoudGate] = field(default_factory=list)
    last_searched: list[Segment] = field(default_factory=list)
    """The searched time that a later block can still take back."""
    partial: list[Segment] = field(default_factory=list)
    """The times that only part of the bank has searched, since a worker was missing."""
    partly_searched: int = 0
    """Their samples, which are not among the `searched`."""

    @classmethod
    def from_summary(cls, entry: Mapping[str, Any], within: Segment) -> "Livetime":
        """Return the livetime that has given a `summary`."""

        def segments(key: str) -> list[Segment]:
            return [
                Segment(to_samples(start), to_samples(end)) for start, end in entry.get(key, ())
            ]

        reasons = zip(segments("gaps"), entry.get("gap_reasons", ()), strict=False)
        return cls(
            present=subtract([within], segments("gaps")),
            gates=segments("gates"),
            searched=to_samples(entry["analysed_seconds"]),
            updates=convert(entry["refactorizations"], list[Refactorization]),
            failures=convert(entry["failed_refactorizations"], list[FailedRefactorization]),
            unfit=[Unfit(*gap, reason) for gap, reason in reasons if reason != "missing"],
            loud_gates=convert(entry.get("loud_gates", []), list[LoudGate]),
            partial=segments("partial"),
            partly_searched=to_samples(entry.get("partial_seconds", 0)),
        )

    def add(self, stride: Stride, *, is_partial: bool = False) -> None:
        """Note what a stride passes to the search, and the update that it begins with."""
        block = stride.block
        self._take_back(block.unfit)
        if is_partial:
            self.partly_searched += total_length(block.searched)
            for segment in block.searched:
                append_segment(self.partial, segment)
        whole = () if is_partial else block.searched
        self.searched += total_length(whole)
        recent = Segment(block.segment.end - RETRACTION, block.segment.end)
        self.last_searched = clip_segments([*self.last_searched, *whole], recent)
        for segment in block.present:
            append_segment(self.present, segment)
        for gate in block.gates:
            append_segment(self.gates, gate)
        outcome = stride.refill.epoch.outcome if stride.refill else None
        if outcome is not None and outcome not in self.updates:
            self.updates.append(outcome)

    def extend(self, later: "Livetime") -> None:
        """Add what was noted of the strides that follow."""
        self._take_back(later.unfit)
        self.searched += later.searched
        self.last_searched = later.last_searched
        for segment in later.present:
            append_segment(self.present, segment)
        for gate in later.gates:
            append_segment(self.gates, gate)
        self.updates += later.updates
        self.failures += later.failures
        self.loud_gates += later.loud_gates

    def within(self, segment: Segment, searched: Sequence[Segment]) -> "Livetime":
        """Return the part of a replay's livetime in a segment, given the times `searched`."""

        def timed(entries: Sequence[Any]) -> list[Any]:
            return [own for own in entries if segment.start <= own.gps_time * RATE_HZ < segment.end]

        return Livetime(
            present=clip_segments(self.present, segment),
            gates=clip_segments(self.gates, segment),
            searched=total_length(clip_segments(searched, segment)),
            updates=timed(self.updates),
            failures=timed(self.failures),
            unfit=[
                Unfit(*part, own.reason)
                for own in self.unfit
                for part in clip_segments([own.segment], segment)
            ],
            loud_gates=timed(self.loud_gates),
            last_searched=clip_segments(self.last_searched, segment),
        )

    def add_failure(self, failure: FailedRefactorization) -> None:
        """Note an update that failed, once."""
        if failure not in self.failures:
            self.failures.append(failure)

    def keep_latest(self, count: int) -> None:
        """Forget all but the last `count` entries of each list."""
        if len(self.present) > count:
            self.listed_from = self.present[-count].start
        for entries in (self.present, self.gates, self.updates, self.failures, self.loud_gates):
            del entries[:-count]
        del self.partial[:-count]
        del self.unfit[: -_PARTS_PER_GAP * count]

    def summary(self, within: Segment) -> dict[str, Any]:
        """Return the detector's entry in summary.json."""
        listed = Segment(max(within.start, self.listed_from), within.end)
        gaps = subtract([listed], self.present)
        return {
            "analysed_seconds": self.searched / RATE_HZ,
            "partial_seconds": self.partly_searched / RATE_HZ,
            "partial": [part.in_seconds() for part in self.partial],
            "gaps": [gap.in_seconds() for gap in gaps],
            "gap_reasons": [self._reason(gap) for gap in gaps],
            "gates": [gate.in_seconds() for gate in self.gates],
            "loud_gates": [asdict(gate) for gate in self.loud_gates],
            "refactorizations": [asdict(update) for update in self.updates],
            "failed_refactorizations": [asdict(failure) for failure in self.failures],
        }

    def unfit_seconds(self, within: Segment) -> dict[str, float]:
        """Return for how much of a segment each reason has held."""
        seconds: dict[str, float] = {}
        first = bisect_right(self.unfit, within.start, key=lambda part: part.end)
        for part in self.unfit[first:]:
            if part.start >= within.end:
                break
            samples = total_length(clip_segments([part.segment], within))
            seconds[part.reason] = seconds.get(part.reason, 0.0) + samples / RATE_HZ
        return seconds

    def _reason(self, gap: Segment) -> str:
        """Return the reason that holds for the most of a gap."""
        seconds = self.unfit_seconds(gap)
        seconds["missing"] = (gap.end - gap.start) / RATE_HZ - sum(seconds.values())
        return max(seconds, key=seconds.__getitem__)

    def _take_back(self, unfit: Sequence[Unfit]) -> None:
        if not unfit:
            return
        segments = [part.segment for part in unfit]
        kept = subtract(self.last_searched, segments)
        self.searched -= total_length(self.last_searched) - total_length(kept)
        self.last_searched = kept
        partial = subtract(self.partial[-2:], segments)
        self.partly_searched -= total_length(self.partial[-2:]) - total_length(partial)
        self.partial[-2:] = partial
        self.present[-2:] = subtract(self.present[-2:], segments)
        for part in unfit:
            append_unfit(self.unfit, part)


def count_findings(
    livetimes: Mapping[str, Livetime], findings: Findings, partial: Collection[str] = ()
) -> None:
    """Note one stride's time and loud gates. The detectors in `partial` lack some templates."""
    for detector, stride in findings.strides.items():
        livetimes[detector].add(stride, is_partial=detector in partial)
    for gate in findings.loud_gates:
        for detector in gate.detectors:
            livetimes[detector].loud_gates.append(gate)
