"""The start of a stream whose PSD is not known: its strain is held until there are factors."""

from collections import deque

import numpy as np

from stream_rp.core.time import RATE_HZ
from stream_rp.noise import estimation
from stream_rp.noise.estimation import PsdEstimate, PsdTracker
from stream_rp.noise.history import StrainHistory
from stream_rp_services.ingest.sources import RawStride

_ENOUGH_SEGMENTS = 16
_MOST_HELD_S = 4 * estimation.WINDOW_S


class FirstPsd:
    """Reads ahead as a replay does, but no further than the data that are there."""

    def __init__(self, f_lower_hz: float, stride: int) -> None:
        self._history = StrainHistory(f_lower_hz, 2 * estimation.SEGMENT_S * RATE_HZ + stride)
        self._tracker = PsdTracker(f_lower_hz)
        self.held: deque[RawStride] = deque(maxlen=_MOST_HELD_S * RATE_HZ // stride)
        """The raw strides since the first with data."""
        self.last_had_data = False
        self.estimate: PsdEstimate | None = None

    def add(self, stride: RawStride) -> None:
        """Take the next stride."""
        self.last_had_data = bool(np.any(np.nan_to_num(stride.block.data)))
        if self.held or self.last_had_data:
            self.held.append(stride)
        self._history.append(stride.block)
        self._tracker.update(self._history)
        if self._tracker.full:
            self.estimate = self._tracker.estimate()

    def pause(self, *, for_good: bool) -> None:
        """Note that there are no more data for now. What there is may be enough."""
        if len(self._tracker) >= (estimation.FEWEST_SEGMENTS if for_good else _ENOUGH_SEGMENTS):
            self.estimate = self._tracker.estimate()
