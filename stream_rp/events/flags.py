"""How much likelier a glitch is where a data-quality channel flags the strain.

The excess E multiplies the glitch rate of flagged times. It is measured, so a channel that knows
nothing costs nothing. With n sure glitches in flagged time, where m were expected by its length,

    E = max(1, (n + 1) / (m + 1)).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stream_rp.core.time import RATE_HZ, Segment, clip_segments, coalesce, total_length

_REACH = RATE_HZ // 8
"""A trigger this near to a flag counts as flagged. Every search looks that far ahead."""
_MEMORY_S = 86400.0


def flagged_times(flags: Sequence[Segment]) -> list[Segment]:
    """Return the times at which a trigger counts as flagged."""
    widened = [Segment(start - _REACH, end + _REACH) for start, end in flags]
    return coalesce(widened) if widened else []


@dataclass
class FlagCounts:
    """One detector's searched time and sure glitches, over about the last day."""

    searched_s: float = 0.0
    flagged_s: float = 0.0
    glitches: float = 0.0
    flagged_glitches: float = 0.0

    @property
    def excess(self) -> float:
        """The factor E."""
        expected = self.glitches * self.flagged_s / self.searched_s if self.searched_s else 0.0
        return max(1.0, (self.flagged_glitches + 1) / (expected + 1))

    def add_time(self, searched: Sequence[Segment], flagged: Sequence[Segment]) -> None:
        """Count more time."""
        searched_s = total_length(searched) / RATE_HZ
        flagged_s = sum(total_length(clip_segments(flagged, part)) for part in searched) / RATE_HZ
        kept = np.exp(-searched_s / _MEMORY_S)
        self.searched_s = kept * self.searched_s + searched_s
        self.flagged_s = kept * self.flagged_s + flagged_s
        self.glitches *= kept
        self.flagged_glitches *= kept

    def add_glitch(self, *, is_flagged: bool) -> None:
        """Count a glitch."""
        self.glitches += 1
        self.flagged_glitches += is_flagged


def penalty(log_noise: float, excess: float) -> float:
    """Return ln(1 + E G) - ln(1 + G), given ln(1 + G)."""
    return float(np.log(excess - (excess - 1) * np.exp(-log_noise)))
