"""What every source of raw strain offers."""

from abc import ABC, abstractmethod

from stream_rp.clock import Span
from stream_rp.noise.blocks import StrainBlock


class Source(ABC):
    """One detector's strain as it becomes available. No method waits for it."""

    starved = False
    """Whether nothing is known to exist from the last sample asked for."""
    quiet = False
    """Whether it has been starved for longer than is usual."""
    note = ""
    """What the source is waiting for, or what is wrong with its data."""
    end: int | None = None
    """Where the data end for good, if they do."""
    newest = 0
    """Where the data that are available now end."""
    arrived_unix = 0.0
    """When the data of the last block became available."""
    frame_s = 0.0
    """How much data came at once the last time."""
    bad_frames = 0
    start: int | None = None
    """For data that are played: their first sample."""
    clock_unix: float | None = None
    """When that sample was due. The ingest starts the clock."""

    @abstractmethod
    def first(self, since: int) -> int | None:
        """Return the first sample from `since` on for which there are data, if there is one yet."""

    @abstractmethod
    def read(self, span: Span) -> StrainBlock | None:
        """Return `span`, with NaN where data will not come, or None if they still may."""
