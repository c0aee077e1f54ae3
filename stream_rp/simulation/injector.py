"""Adding signals and glitches to a stream of strain."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from stream_rp.clock import NS_PER_S, RATE_HZ
from stream_rp.noise.blocks import StrainBlock
from stream_rp.simulation.noise import Curve
from stream_rp.simulation.signals import Glitch, Injection, Transient

_LINGER_S = 4


class Injector:
    """Adds events to one detector's blocks. It holds only those that are under way."""

    def __init__(
        self,
        detector: str,
        events: Sequence[Injection | Glitch],
        start_gps: int = 0,
        curves_at: Callable[[float], Mapping[str, Curve]] | None = None,
    ) -> None:
        self._detector, self._start_gps, self._curves_at = detector, start_gps, curves_at
        self._events = [e for e in events if getattr(e, "detector", detector) == detector]
        # A signal's samples begin somewhat before its lead, at a length that transforms fast.
        self._starts_s = np.array([event.time - 2 * event.lead_s for event in self._events])
        self._ends_s = np.array([event.time + _LINGER_S for event in self._events])
        self._active: dict[tuple[int, int, int], Transient] = {}

    def add(self, block: StrainBlock) -> StrainBlock:
        """Return the block with the events added. Where it has no data, it still has none."""
        start_s, end_s = (sample / RATE_HZ - self._start_gps for sample in block.span)
        numbers = np.flatnonzero((self._starts_s <= end_s) & (start_s <= self._ends_s)).tolist()
        keys = [(number, block.rate_hz, block.offset_ns) for number in numbers]
        if not keys or np.isnan(block.data).all():
            return block
        self._active = {key: self._active.get(key) or self._project(*key) for key in keys}
        first, added = block.start * block.rate_hz // RATE_HZ, np.zeros(len(block.data))
        for transient in self._active.values():
            low = max(first, transient.first)
            high = min(first + len(added), transient.first + len(transient.strain))
            if low < high:
                part = transient.strain[low - transient.first : high - transient.first]
                added[low - first : high - first] += part
        return replace(block, data=np.where(block.data == 0, 0, block.data + added))

    def _project(self, number: int, rate_hz: int, offset_ns: int) -> Transient:
        event = self._events[number]
        curves = self._curves_at(event.time) if self._curves_at else {self._detector: None}
        projected = event.project(self._start_gps, curves, rate_hz, offset_ns / NS_PER_S)
        return projected[self._detector]
