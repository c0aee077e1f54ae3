"""A time series in a file, described without reading its samples."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from stream_rp.arrays import Array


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

    @classmethod
    def in_memory(
        cls, source: str, channel: str, start_gps: float, rate_hz: float, samples: Array
    ) -> "StoredSeries":
        """Describe samples that are at hand. `source` stands for the file in messages."""
        is_float = samples.dtype.kind == "f"
        timing = start_gps, rate_hz, len(samples)
        return cls(Path(source), channel, *timing, is_float, lambda a, b: samples[a:b])
