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
