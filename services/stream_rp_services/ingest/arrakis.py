"""Strain streamed from an Arrakis server."""

import logging
import threading
import time
from collections import deque
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np

from stream_rp.core.time import NS_PER_S, RATE_HZ, Segment, to_sample
from stream_rp.errors import InputError
from stream_rp.io.strain import Channels
from stream_rp.io.timeline import StoredSeries, Timeline
from stream_rp.noise.blocks import INPUT_RATES_HZ, StrainBlock
from stream_rp_services.ingest.sources import Source
from stream_rp_services.runtime.lifetime import RateLimiter

_log = logging.getLogger(__name__)
_KEPT_S = 300
"""Data that are not taken for this long are dropped, and become a gap."""
_QUIET_S = 3.0
_LONGEST_RETRY_S = 10.0


class _Piece(NamedTuple):
    segment: Segment
    series: list[StoredSeries]
    arrived_unix: float


class Arrakis(Source):
    """Receives one detector's live channels in a thread of its own."""

    def __init__(self, detector: str, url: str, channels: Channels) -> None:
        if find_spec("arrakis") is None:
            raise InputError("--arrakis needs its client: install stream-rp's extra [arrakis]")
        if detector not in channels.strain:
            raise InputError(f"--arrakis needs the strain channel, as in --channel {detector}:NAME")
        self._detector, self._url, self._channels = detector, url, channels.only(detector)
        self._strain = f"{detector}:{channels.strain[detector]}"
        self._pieces: deque[_Piece] = deque()
        self._lock = threading.Lock()
        self._heard, self._trouble = time.monotonic(), ""
        threading.Thread(target=self._listen, daemon=True).start()

    def first(self, since: int) -> int | None:
        pieces = self._from(since, since + 1)
        return max(since, pieces[0].segment.start) if pieces else None

    def read(self, segment: Segment) -> StrainBlock | None:
        pieces = [piece for piece in self._from(*segment) if piece.segment.start < segment.end]
        if self.starved:
            return None
        self.arrived_unix = pieces[-1].arrived_unix if pieces else time.time()
        series = [one for piece in pieces for one in piece.series]
        return Timeline(series).block(segment, segment) if series else StrainBlock.gap(segment)

    def _from(self, start: int, needed: int) -> list[_Piece]:
        with self._lock:
            while self._pieces and self._pieces[0].segment.end <= start:
                self._pieces.popleft()
            pieces, self.starved = list(self._pieces), self.newest < needed
        self.quiet = self.starved and time.monotonic() - self._heard > _QUIET_S
        waiting = f"waiting for {self._strain} from {self._url} {self._trouble}".strip()
        self.note = waiting if self.quiet or not self.newest else ""
        return pieces

    def _listen(self) -> None:
        import arrakis

        names = [self._strain, *(rule.channel for rule in self._channels.states)]
        retry_s, complaints = 0.25, RateLimiter(60)
        while True:
            try:
                for block in arrakis.Client(self._url).stream(names):
                    self._take(block, names)
                    retry_s, self._trouble = 0.25, ""
            except Exception as error:  # The client's errors share no narrower base class.
                self._trouble = f"({str(error)[:200]})"
                if complaints.due():
                    _log.warning("%s: %s; trying again", self._url, error)
            time.sleep(retry_s)
            retry_s = min(2 * retry_s, _LONGEST_RETRY_S)

    def _take(self, block: Any, names: list[str]) -> None:
        segment = Segment(to_sample(block.start_ns), to_sample(block.end_ns))
        if segment.end <= self.newest:
            return
        stored = [
            StoredSeries.in_memory(
                self._url,
                name,
                block.start_ns // NS_PER_S + block.start_ns % NS_PER_S / NS_PER_S,
                block[name].sample_rate,
                np.ma.filled(block[name].data.astype(float), np.nan),
            )
            for name in names
        ]
        if stored[0].rate_hz not in INPUT_RATES_HZ:
            raise InputError(f"{self._strain} is at {stored[0].rate_hz:g} Hz, so it is not strain")
        series = self._channels.mask(self._detector, stored[:1], stored)
        with self._lock:
            self._pieces.append(_Piece(segment, series, time.time()))
            self.newest, self._heard = segment.end, time.monotonic()
            while self._pieces[0].segment.end < segment.end - _KEPT_S * RATE_HZ:
                self._pieces.popleft()
