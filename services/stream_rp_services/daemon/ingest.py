"""The service that whitens one detector's strain and puts it on the bus."""

import asyncio
import logging
import time
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import numpy as np

from stream_rp.clock import RATE_HZ, Span, to_samples
from stream_rp.errors import InputError
from stream_rp.noise.blocks import StrainBlock, WhitenedBlock
from stream_rp.noise.estimation import SHORTEST, PsdEstimate, PsdTracker
from stream_rp.noise.psd import highest_frequency_hz
from stream_rp.settings import SearchSettings
from stream_rp_services.bus import messages
from stream_rp_services.bus.address import BrokerAddress
from stream_rp_services.daemon import conversions
from stream_rp_services.daemon.first_psd import FirstPsd
from stream_rp_services.daemon.service import (
    AHEAD_S,
    SILENT_S,
    Service,
    Task,
    require_stride,
    strides_in,
)
from stream_rp_services.daemon.state import read_state, write_state
from stream_rp_services.daemon.stream import Stream
from stream_rp_services.pacing import Seldom, until_set
from stream_rp_services.sources.source import Source

if TYPE_CHECKING:
    from stream_rp.simulation.injector import Injector

_log = logging.getLogger(__name__)
_POLL_S = 0.01
_FLUSH_S = 3
"""The gap that is added after the last data, so that the look-ahead comes out."""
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
        self._detector, self._source, self._injector = detector, source, injector
        self._search, self._stride = search, to_samples(search.stride_s)
        self._state_path = state / f"{self.name}.json"
        saved = read_state(self._state_path)
        self._since: int = saved.get("oldest_sample", 0)
        if saved.get("played_from") == source.start:
            source.clock_unix = saved.get("clock_unix")
        self._position: int | None = None
        """The next stride to read. Those between the stream's and this one are held."""
        self._first_psd: FirstPsd | None = None
        self._waiting: list[tuple[StrainBlock, float]] = []
        self._stream: Stream | None = None
        self._offer: messages.Epoch | None = None
        self._offered_at = 0.0
        self._f_high_hz: float | None = None
        self._gap_strides, self._gate_end, self._bad_frames = 0, 0, 0
        self._state: Literal["starting", "observing", "down", "held", "ended"] = "starting"
        self._refactorizer: messages.RefactorizerStatus | None = None
        self._events: messages.EventsStatus | None = None
        self._consumers: dict[str, tuple[float, tuple[int, ...]]] = {}
        self._saving, self._repeating, self._resending = Seldom(5), Seldom(2), Seldom(0.2)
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
        at = stream.next if stream else self._position
        lag_s = 0.0 if at is None else max(0, source.newest - at * self._stride) / RATE_HZ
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
            f_high_hz=self._f_high_hz,
        )

    async def finish(self) -> None:
        self._save()

    def _on_epoch(self, epoch: messages.Epoch) -> None:
        if self._stream and epoch.layout != self._stream.epoch.layout:
            _log.warning("the bank has changed, so the stream starts again")
            self._save()
            self._stream = self._position = None
        if self._offer is None or epoch.id != self._offer.id:
            self._offer, self._offered_at = epoch, time.monotonic()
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
            self.progress(made=worked, work_left=self._state == "held")
            if self._state != before:
                self.beat()
            if self._saving.due():
                self._save()
            await (asyncio.sleep(0) if worked else until_set(self.wake, _POLL_S))

    def _save(self) -> None:
        if self._stream is not None:
            self._since = self._stream.oldest * self._stride
            clock = {"played_from": self._source.start, "clock_unix": self._source.clock_unix}
            write_state(self._state_path, {"oldest_sample": self._since, **clock})

    def _read(self) -> tuple[StrainBlock, float] | None:
        """Return the next stride of the source, if it is there, and when it came."""
        source = self._source
        if self._position is None:
            if (first := source.first(self._since)) is None:
                return None
            self._position = first // self._stride
        start = self._position * self._stride
        block = source.read(Span(start, start + self._stride))
        self.metrics.bad_frames.labels(self._detector).inc(source.bad_frames - self._bad_frames)
        self._bad_frames = source.bad_frames
        if block is None:
            return None
        self._position += 1
        if np.isnan(block.data).all():
            self._gap_strides += 1
        else:
            self._gap_strides, self._f_high_hz = 0, highest_frequency_hz(block.rate_hz)
        return self._injector.add(block) if self._injector else block, source.arrived_unix

    def _ended(self) -> bool:
        end, position = self._source.end, self._position
        return None not in (end, position) and (position or 0) * self._stride >= (
            (end or 0) + _FLUSH_S * RATE_HZ
        )

    def _skip_long_gap(self, longest_s: float) -> bool:
        """Jump to the next data, once all that came before the gap has been searched."""
        if self._position is None or self._gap_strides < strides_in(2 * AHEAD_S, self._stride):
            return False
        first = self._source.first(self._position * self._stride)
        if (
            first is None
            or (skipped_s := first / RATE_HZ - self._position * self._search.stride_s) <= longest_s
        ):
            return False
        self.metrics.gap_seconds.labels(self._detector).inc(skipped_s)
        self._position = first // self._stride
        return True

    def _start(self) -> bool:
        """Take a step towards a stream: find data, and a PSD if the factors need one."""
        source, offer, refactorizer = self._source, self._offer, self._refactorizer
        if refactorizer is None and offer is None:
            self.note = "waiting for the refactorizer"
            return False
        needs_psd = offer is None and refactorizer is not None and refactorizer.needs_psd
        if source.clock_unix is None and (needs_psd or self._all_hold_offer()):
            source.clock_unix = time.time()
        if needs_psd and refactorizer is not None:
            return self._find_first_psd(refactorizer.f_lower_hz)
        if self._first_psd is not None:
            self._waiting, self._first_psd = list(self._first_psd.held), None
        if not self._waiting:
            if self._ended():
                self._state = "ended"
                return False
            self._skip_long_gap(0)
            read = self._read()
            self._waiting = [read] if read and not self._gap_strides else []
            self._state = "down" if source.starved or self._gap_strides else "starting"
            self.note = source.note
            return read is not None
        if offer is None or offer.f_high_hz > (self._f_high_hz or 0):
            self._state, self.note = "starting", "waiting for factors"
            return False
        self._open_stream(offer, self._waiting[0][0].start // self._stride)
        return True

    def _find_first_psd(self, f_lower_hz: float) -> bool:
        first = self._first_psd = self._first_psd or FirstPsd(f_lower_hz, self._stride)
        if first.estimate is not None:
            self._state, self.note = "starting", "waiting for factors"
            if self._repeating.due():
                self._publish_estimate(first.estimate, f_lower_hz)
            return False
        if self._skip_long_gap(0):
            self._first_psd = None
            return True
        if not self._ended() and (read := self._read()):
            first.add(*read)
        else:
            read = None
            first.pause(for_good=self._source.quiet or self._ended())
        if read is None and first.estimate is None and self._ended():
            cause = f"has no unbroken strain for {SHORTEST / RATE_HZ:g} s, which a PSD needs"
            if self._state != "ended":
                _log.warning("%s %s (see --psd)", self._detector, cause)
            self._state = "ended"
        else:
            collecting = first.held and not self._gap_strides and not self._source.quiet
            self._state = "starting" if collecting or first.estimate else "down"
            self.note = self._source.note or "collecting strain for the first PSD"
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
        if not self._waiting and self._ended():
            self._state, self.note = "ended", ""
            return False
        if stream.next >= (stream.oldest if saved is None else saved) + strides_in(
            AHEAD_S, self._stride
        ):
            self._state, self.note = "held", "waiting for the workers and events to catch up"
            return False
        if not self._waiting and self._skip_long_gap(stream.epoch.history_s):
            self._open_stream(stream.epoch, self._position or 0)
            return True
        read = self._waiting.pop(0) if self._waiting else self._read()
        self.note = self._source.note
        if read is None:
            self._state = "down" if self._source.quiet else self._state.replace("held", "observing")  # type: ignore[assignment]
            return False
        with self.metrics.working("whiten", self._search.stride_s):
            whitened = stream.process(read[0])
            if saved is None or stream.next > saved:
                self._publish(whitened, read[1], live=True)
                self.metrics.since_arrival("whiten", read[1])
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
        metrics.gaps.labels(name).inc(sum(span.end < block.span.end for span in block.present))
        for gate in block.gates:
            metrics.gates.labels(name).inc(gate.start > self._gate_end)
            self._gate_end = gate.end
        if block.present:
            metrics.last_data.labels(name).set(time.time())
        self._state = "observing" if block.present else "down"
        if not block.present:
            self.note = self.note or f"{name} has no usable strain"
