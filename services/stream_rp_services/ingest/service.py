"""The service that whitens one detector's strain and puts it on the bus."""

import asyncio
import logging
import time
from collections import deque
from pathlib import Path
from typing import TYPE_CHECKING

from stream_rp.core.time import RATE_HZ, to_samples
from stream_rp.errors import InputError
from stream_rp.noise.blocks import WhitenedBlock
from stream_rp.noise.estimation import SHORTEST, PsdEstimate, PsdTracker
from stream_rp.settings import SearchSettings
from stream_rp_services.bus import conversions, messages
from stream_rp_services.bus.address import BrokerAddress
from stream_rp_services.bus.service import (
    AHEAD_S,
    SILENT_S,
    Service,
    Task,
    require_stride,
    strides_in,
)
from stream_rp_services.ingest.first_psd import FirstPsd
from stream_rp_services.ingest.sources import RawStride, Reader, Source
from stream_rp_services.ingest.stream import Stream
from stream_rp_services.runtime.lifetime import RateLimiter, until_set
from stream_rp_services.runtime.state import read_state, write_state

if TYPE_CHECKING:
    from stream_rp.simulation.signals import Injector

_log = logging.getLogger(__name__)
_POLL_S = 0.01
_SWITCH_WAIT_S = 300.0
"""The longest that a switch waits for a worker that does not load the new factors."""


class Ingest(Service):
    """Reads a source stride by stride. It goes on where it was after a restart."""

    def __init__(
        self,
        detector: str,
        source: Source,
        injector: "Injector | None",
        search: SearchSettings,
        state: Path,
        address: BrokerAddress,
    ) -> None:
        super().__init__(f"ingest-{detector}", address)
        self._detector, self._source = detector, source
        self._search, self._stride = search, to_samples(search.stride_s)
        self._state_path = state / f"{self.name}.json"
        saved = read_state(self._state_path)
        if saved.get("played_from") == source.start:
            source.clock_unix = saved.get("clock_unix")
        self._reader = Reader(source, injector, self._stride, saved.get("oldest_sample", 0))
        self._first_psd: FirstPsd | None = None
        self._waiting: deque[RawStride] = deque()
        """Strides that were read before there were factors."""
        self._stream: Stream | None = None
        self._offer: messages.Epoch | None = None
        self._offered_at = 0.0
        self._gate_end = self._bad_frames = 0
        self._state: messages.IngestState = "starting"
        self._refactorizer: messages.RefactorizerStatus | None = None
        self._events: messages.EventsStatus | None = None
        self._consumers: dict[str, tuple[float, tuple[int, ...]]] = {}
        self._saving, self._repeating, self._resending = (
            RateLimiter(5),
            RateLimiter(2),
            RateLimiter(0.2),
        )
        self.bus.subscribe(messages.Epoch, self._on_epoch, detector)
        self.bus.subscribe(messages.StrainRequest, self._on_request, detector)
        self.bus.subscribe(messages.RefactorizerStatus, self._on_refactorizer)
        self.bus.subscribe(messages.WorkerStatus, self._on_consumer)
        self.bus.subscribe(messages.EventsStatus, self._on_events)
        for counter in ("gaps", "gap_seconds", "gates", "bad_frames", "last_data"):
            getattr(self.metrics, counter).labels(detector)

    def tasks(self) -> list[Task]:
        return [self._work()]

    def ready(self) -> bool:
        return self._offer is not None or bool(self._refactorizer and self._refactorizer.needs_psd)

    def status(self) -> messages.IngestStatus:
        stream, source = self._stream, self._source
        at = stream.next if stream else self._reader.position
        lag_s = 0.0 if at is None else max(0, source.newest - at * self._stride) / RATE_HZ
        self.metrics.bad_frames.labels(self._detector).inc(source.bad_frames - self._bad_frames)
        self._bad_frames = source.bad_frames
        self.metrics.observing.labels(self._detector).set(self._state in ("observing", "held"))
        return messages.IngestStatus(
            **self.common_status(lag_s),
            offers=(self._offer.id,) if self._offer else (),
            detector=self._detector,
            state=self._state,
            starved=source.starved and not self._waiting and self._state != "starting",
            oldest=stream.oldest if stream else None,
            next=stream.next if stream else None,
            stride=self._stride,  # type: ignore[arg-type]
            epoch=stream.epoch.id if stream else None,
            f_high_hz=self._reader.f_high_hz,
            frame_s=source.frame_s,
        )

    async def finish(self) -> None:
        self._save()

    def _on_epoch(self, epoch: messages.Epoch) -> None:
        if self._stream and epoch.layout != self._stream.epoch.layout:
            _log.warning("the bank has changed, so the stream starts again")
            self._stream = None
        if self._offer is None or epoch.id != self._offer.id:
            self._offered_at = time.monotonic()
        self._offer = epoch
        self.wake.set()

    def _on_refactorizer(self, status: messages.RefactorizerStatus) -> None:
        self._refactorizer = status

    def _on_consumer(self, status: messages.WorkerStatus) -> None:
        now = time.monotonic()
        self._consumers = {n: c for n, c in self._consumers.items() if now - c[0] < SILENT_S}
        self._consumers[status.name] = now, status.loaded

    def _on_events(self, status: messages.EventsStatus) -> None:
        require_stride(status.stride, self._stride)
        self._events = status
        self._on_consumer(status)
        self.wake.set()

    def _on_request(self, request: messages.StrainRequest) -> None:
        if self._stream and self._resending.due((request.first, request.end)):
            self._send_again(request.first, request.end)

    def _send_again(self, first: int, end: int) -> None:
        for block in self._stream.again(first, end) if self._stream else ():
            self._publish(block, time.time(), live=False)

    def _publish(self, block: WhitenedBlock, arrived_unix: float, *, live: bool) -> None:
        self.bus.publish(
            conversions.strain_message(self._detector, block, self._stride, arrived_unix, live=live)
        )

    async def _work(self) -> None:
        while True:
            before = self._state
            worked = self._advance() if self._stream else self._start()
            if self._state != before:
                self.beat()
            if self._saving.due():
                self._save()
            await (asyncio.sleep(0) if worked else until_set(self.wake, _POLL_S))

    def _save(self) -> None:
        if self._stream is not None:
            oldest = self._stream.oldest * self._stride
            clock = {"played_from": self._source.start, "clock_unix": self._source.clock_unix}
            write_state(self._state_path, {"oldest_sample": oldest, **clock})

    def _start(self) -> bool:
        """Take a step towards a stream: find data, and a PSD if the factors need one."""
        source, reader, offer = self._source, self._reader, self._offer
        if offer is None and self._refactorizer is None:
            self.note = "waiting for the refactorizer"
            return False
        asking = self._refactorizer if offer is None else None
        if source.clock_unix is None and ((asking and asking.needs_psd) or self._all_hold_offer()):
            source.clock_unix = time.time()
        if asking and asking.needs_psd:
            return self._find_first_psd(asking.f_lower_hz)
        if self._first_psd is not None:
            self._waiting, self._first_psd = self._first_psd.held, None
        if not self._waiting:
            reader.skip_gap(0)
            if (read := reader.read()) and not reader.gap_strides:
                self._waiting.append(read)
            self._state = "down" if source.starved or reader.gap_strides else "starting"
            self._state, self.note = "ended" if reader.ended else self._state, source.note
            return read is not None
        if offer is None or offer.f_high_hz > (reader.f_high_hz or 0):
            self._state, self.note = "starting", "waiting for factors"
            return False
        self._open_stream(offer, self._waiting[0].block.start // self._stride)
        return True

    def _find_first_psd(self, f_lower_hz: float) -> bool:
        source, reader = self._source, self._reader
        first = self._first_psd = self._first_psd or FirstPsd(f_lower_hz, self._stride)
        if first.estimate is not None:
            self._state, self.note = "starting", "waiting for factors"
            if self._repeating.due():
                self._publish_estimate(first.estimate, f_lower_hz)
            return False
        if reader.skip_gap(0):
            self._first_psd = None
            return True
        if read := reader.read():
            first.add(read)
        else:
            first.pause(for_good=source.quiet or reader.ended)
        if read is None and first.estimate is None and reader.ended:
            cause = f"has no unbroken strain for {SHORTEST / RATE_HZ:g} s, which a PSD needs"
            if self._state != "ended":
                _log.warning("%s %s (see --psd)", self._detector, cause)
            self._state = "ended"
        else:
            collecting = first.held and (first.last_had_data or reader.ended) and not source.quiet
            self._state = "starting" if collecting or first.estimate else "down"
            self.note = source.note or "collecting strain for the first PSD"
        return read is not None

    def _open_stream(self, epoch: messages.Epoch, first: int) -> None:
        if epoch.hop_s < self._search.stride_s:
            raise InputError(f"the factors serve strides up to {epoch.hop_s} s: lower --stride")
        tracker = self._stream.tracker if self._stream else PsdTracker(epoch.f_lower_hz)
        self._stream = Stream(first, self._stride, epoch, self._search, tracker)
        _log.info("the stream starts at GPS %.0f", first * self._search.stride_s)
        self._save()
        self.beat()

    def _all_hold_offer(self) -> bool:
        """Tell whether `events` and every worker that is heard have loaded the offered factors."""
        now = time.monotonic()
        heard = [loaded for at, loaded in self._consumers.values() if now - at < SILENT_S]
        return bool(self._offer and self._events and len(heard) > 1) and all(
            self._offer and self._offer.id in loaded for loaded in heard
        )

    def _advance(self) -> bool:
        """Whiten and publish the next stride, if there is one and room for it."""
        stream, offer = self._stream, self._offer
        assert stream is not None and offer is not None
        saved = self._events.saved if self._events else None
        if offer.id != stream.epoch.id and (
            self._all_hold_offer() or time.monotonic() - self._offered_at > _SWITCH_WAIT_S
        ):
            self._switch(stream, offer, saved)
        if not self._waiting and self._reader.ended:
            self._state, self.note = "ended", ""
            return False
        needed = stream.oldest if saved is None else saved
        if stream.next >= needed + strides_in(AHEAD_S, self._stride):
            self._state, self.note = "held", "waiting for the workers and events to catch up"
            return False
        if not self._waiting and (skipped_s := self._reader.skip_gap(stream.epoch.history_s)):
            self.metrics.gap_seconds.labels(self._detector).inc(skipped_s)
            self._open_stream(stream.epoch, self._reader.position or 0)
            return True
        read = self._waiting.popleft() if self._waiting else self._reader.read()
        self.note = self._source.note or (self.note if self._state == "down" and not read else "")
        if read is None:
            if self._source.quiet or self._state == "held":
                self._state = "down" if self._source.quiet else "observing"
            return False
        with self.metrics.working("whiten", self._search.stride_s):
            whitened = stream.process(read.block)
            if saved is None or stream.next > saved:
                self._publish(whitened, read.arrived_unix, live=True)
                self.metrics.since_arrival("whiten", read.arrived_unix)
        self._count(whitened)
        if stream.track():
            # The estimate takes longer than whitening does, so let the stride go out first.
            asyncio.get_running_loop().call_later(0.002, self._estimate, stream)
        return True

    def _switch(self, stream: Stream, epoch: messages.Epoch, saved: int | None) -> None:
        """Announce a new epoch by sending the past as it whitens it, up to its first stride."""
        stream.switch(epoch)
        _log.info("new filter and factors from GPS %.3f", stream.next * self._search.stride_s)
        if saved is None or stream.next >= saved:
            self._send_again(stream.next - strides_in(epoch.history_s, self._stride), stream.next)
        self.beat()

    def _estimate(self, stream: Stream) -> None:
        with self.metrics.stage.labels("estimate").time():
            self._publish_estimate(stream.tracker.estimate(), stream.epoch.f_lower_hz)

    def _publish_estimate(self, estimate: PsdEstimate, f_lower_hz: float) -> None:
        self.metrics.range.labels(self._detector).set(estimate.psd.range_mpc(f_lower_hz))
        self.bus.publish(conversions.spectrum_message(self._detector, estimate))

    def _count(self, block: WhitenedBlock) -> None:
        metrics, name = self.metrics, self._detector
        absent = len(block.data) - sum(end - start for start, end in block.present)
        metrics.strides.labels(name).inc()
        metrics.gap_seconds.labels(name).inc(absent / RATE_HZ)
        metrics.gaps.labels(name).inc(
            sum(segment.end < block.segment.end for segment in block.present)
        )
        for gate in block.gates:
            metrics.gates.labels(name).inc(gate.start > self._gate_end)
            self._gate_end = gate.end
        if block.present:
            metrics.last_data.labels(name).set(time.time())
        self._state = "observing" if block.present else "down"
        if not block.present:
            self.note = self.note or f"{name} has no usable strain"
