"""A time series in a file, described without reading its samples."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from stream_rp.arrays import Array

_RATE_ERROR = 2e-4


def _exact_rate_hz(rate_hz: float) -> float:
    """Return the power of two that a rate stands for, if its period was rounded or derived."""
    nearest = 2.0 ** round(math.log2(rate_hz)) if 0 < rate_hz < 1e9 else math.nan
    return nearest if abs(rate_hz / nearest - 1) < _RATE_ERROR else rate_hz


@dataclass(frozen=True)
class StoredSeries:
    """One unbroken series. `read(first, last)` returns those of its samples."""

    path: Path
    channel: str
    start_gps: float
    rate_hz: float
    length: int
    is_float: bool
    read: Callable[[int, int], Array]
    masks: tuple[str, ...] = ()
    """What has been applied to the samples, in words."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "rate_hz", _exact_rate_hz(self.rate_hz))

    @classmethod
    def in_memory(
        cls, source: str, channel: str, start_gps: float, rate_hz: float, samples: Array
    ) -> "StoredSeries":
        """Describe samples that are at hand. `source` stands for the file in messages."""
        is_float = samples.dtype.kind == "f"
        timing = start_gps, rate_hz, len(samples)
        return cls(Path(source), channel, *timing, is_float, lambda a, b: samples[a:b])
