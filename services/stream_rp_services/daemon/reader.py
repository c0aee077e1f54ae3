"""A source, read one stride after the other."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from stream_rp.clock import RATE_HZ, Span
from stream_rp.noise.blocks import StrainBlock
from stream_rp.noise.psd import highest_frequency_hz
from stream_rp_services.daemon.service import AHEAD_S, strides_in
from stream_rp_services.sources.source import Source

if TYPE_CHECKING:
    from stream_rp.simulation.injector import Injector

_FLUSH_S = 3
"""The gap that is added after the last data, so that the look-ahead comes out."""


class RawStride(NamedTuple):
    """A stride, and when its data reached the ingest."""

    block: StrainBlock
    arrived_unix: float


class Reader:
    """Starts at the first data from the sample `since` on."""

    def __init__(
        self, source: Source, injector: "Injector | None", stride: int, since: int
    ) -> None:
        self._source, self._injector, self._stride, self._since = source, injector, stride, since
        self.position: int | None = None
        """The next stride to read."""
        self.gap_strides = 0
        """How many strides in a row have had no data."""
        self.f_high_hz: float | None = None
        """The top of the band that the latest data have."""

    @property
    def ended(self) -> bool:
        """Whether the source has nothing more, and the gap after its end has been read."""
        if self._source.end is None or self.position is None:
            return False
        return self.position * self._stride >= self._source.end + _FLUSH_S * RATE_HZ

    def read(self) -> RawStride | None:
        """Return the next stride, if it is there."""
        if self.position is None and (first := self._source.first(self._since)) is not None:
            self.position = first // self._stride
        if self.position is None or self.ended:
            return None
        start = self.position * self._stride
        if (block := self._source.read(Span(start, start + self._stride))) is None:
            return None
        self.position += 1
        if np.isnan(block.data).all():
            self.gap_strides += 1
        else:
            self.gap_strides, self.f_high_hz = 0, highest_frequency_hz(block.rate_hz)
        block = self._injector.add(block) if self._injector else block
        return RawStride(block, self._source.arrived_unix)

    def skip_gap(self, longer_than_s: float) -> float:
        """Jump to the next data, once all before the gap has been searched. Return the seconds."""
        if self.position is None or self.gap_strides < strides_in(2 * AHEAD_S, self._stride):
            return 0.0
        first = self._source.first(here := self.position * self._stride)
        if first is None or first - here < longer_than_s * RATE_HZ + self._stride:
            return 0.0
        self.position = first // self._stride
        return (self.position * self._stride - here) / RATE_HZ
