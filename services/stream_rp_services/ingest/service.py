"""The service that reads one detector's source, and puts the ingest stage on the bus."""

import asyncio
import logging
import time
from collections import deque
from pathlib import Path
from typing import TYPE_CHECKING

from stream_rp.core.time import (
    LONG_AGO,
    RATE_HZ,
    clip_segments,
    strides_in,
    to_samples,
    total_length,
)
from stream_rp.errors import InputError
from stream_rp.io.strain import is_made_up
from stream_rp.noise.blocks import WhitenedBlock
from stream_rp.noise.estimation import WINDOW_S, PsdEstimate
from stream_rp.noise.quality import REASONS
from stream_rp.settings import SearchSettings
from stream_rp.stages.ingest import FirstLook, FirstPsd, Ingest
from stream_rp_services.bus import conversions, messages
from stream_rp_services.bus.address import BrokerAddress
from stream_rp_services.bus.service import AHEAD_S, SILENT_S, Service, Task, require_stride
from stream_rp_services.ingest.sources import RawStride, Reader, Source
from stream_rp_services.runtime.lifetime import RateLimiter, until_set
from stream_rp_services.runtime.state import read_state, write_state

if TYPE_CHECKING:
    from stream_rp.simulation.signals import Injector

_log = logging.getLogger(__name__)
_POLL_S = 0.01
_SEND_S = 0.002
"""The pause that lets a stride go out before the PSD is estimated."""
_SWITCH_WAIT_S = 300.0
"""The longest that a switch waits for a worker that does not load the new factors."""
_MARGIN_S = 48
"""Covers what a restarted worker searches to warm up, and the rounding to long strides."""
_MOST_HELD_S = 4 * WINDOW_S


class IngestService(Service):
    """Reads a source stride by stride. It goes on where it was after a restart.

    At first it holds the strain back, until the refactorizer has answered its first PSD.
    """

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
        self._detector = detector
        self._source = source
        self._injects = injector is not None
        self._search = search
        self._stride = to_samples(search.stride_s)
        self._state_path = state / f"{self.name}.json"
        saved = read_state(self._state_path)
        if saved.get("played_from") == source.start:
            source.clock_unix = saved.get("clock_unix")
        self._saved = saved
        self._reader = Reader(source, injector, self._stride, saved.get("oldest_sample", 0))
        self._first_psd: FirstPsd | None = None
        self._held: deque[RawStride] = deque(maxlen=strides_in(_MOST_HELD_S, self._stride))
        self._stage: Ingest | None = None
        self._epoch: messages.Epoch | None = None
        self._offer: messages.Epoch | None = None
        self._offered_at = 0.0
        self._gate_end = 0
        self._present_until = LONG_AGO
        self._gap_reason = ""
        self._bad_frames = 0
        self._state: messages.IngestState = "starting"
        self._refactorizer: messages.RefactorizerStatus | None = None
        self._events: messages.EventsStatus | None = None
        self._consumers: dict[str, tuple[float, tuple[int, ...]]] = {}
        self._saving = RateLimiter(5)
        self._repeating = RateLimiter(2)
        self._resending = RateLimiter(0.2)
        self.bus.subscribe(messages.Epoch, self._on_epoch, detector)
        self.bus.subscribe(messages.StrainRequest, self._on_request, detector)
        self.bus.subscribe(messages.RefactorizerStatus, self._on_refactorizer)
        self.bus.subscribe(messages.WorkerStatus, self._on_consumer)
        self.bus.subscribe(messages.EventsStatus, self._on_events)
        for counter in ("gaps", "gap_seconds", "gates", "bad_frames", "last_data"):
            getattr(self.metrics, counter).labels(detector)
        for reason in REASONS:
            self.metrics.gap_reasons.labels(detector, reason)

    def tasks(self) -> list[Task]:
        return [self._work()]

    def ready(self) -> bool:
        prepared = self._offer is not None or (self._refactorizer is not None and not self._given)
        return prepared and not self._source.fault

    def status(self) -> messages.IngestStatus:
        stage = self._stage
        source = self._source
        at = stage.next if stage else self._reader.position
        lag_s = 0.0 if at is None else max(0, source.newest - at * self._stride) / RATE_HZ
        self.metrics.bad_frames.labels(self._detector).inc(source.bad_frames - self._bad_frames)
        self._bad_frames = source.bad_frames
        self.metrics.observing.labels(self._detector).set(self._state in ("observing", "held"))
        unfit = self._first_psd.unfit if self._first_psd else None
        for reason in REASONS:
            current = reason == (unfit.reason if unfit else self._gap_reason)
            self.metrics.in_gap.labels(self._detector, reason).set(current)
        return messages.IngestStatus(
            **self.common_status(lag_s),
            offers=(self._offer.id,) if self._offer else (),
            detector=self._detector,
            state=self._state,
            starved=source.starved and not self._held and self._state != "starting",
            begins=self._begins,
            unfit=unfit,  # type: ignore[arg-type]
            oldest=stage.oldest if stage else None,
            next=stage.next if stage else None,
            stride=self._stride,  # type: ignore[arg-type]
            epoch=stage.epoch if stage else None,
            f_high_hz=self._reader.f_high_hz,
            frame_s=source.frame_s,
            origin="injected" if self._injects or is_made_up(source.channel) else source.origin,
            channel=source.channel[:2000],
        )

    async def finish(self) -> None:
        self._save()

    @property
    def _given(self) -> bool:
        """Whether there are factors for this detector that need no PSD from its strain."""
        status = self._refactorizer
        if self._offer is not None or status is None:
            return self._offer is not None
        return not status.needs_psd or self._detector in status.given

    @property
    def _begins(self) -> int | None:
        """The stride before which the source is known to have nothing to search."""
        if self._stage is not None:
            return self._stage.first
        return self._held[0].block.start // self._stride if self._held else self._reader.position

    def _on_epoch(self, epoch: messages.Epoch) -> None:
        if self._epoch is not None and epoch.layout != self._epoch.layout:
            _log.warning("the bank has changed, so the stream starts again")
            self._stage = None
            self._epoch = None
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
        if self._stage and self._resending.due((request.first, request.end)):
            self._send_again(self._stage, request.first, request.end)

    async def _work(self) -> None:
        while True:
            before = self._state
            worked = await self._advance(self._stage) if self._stage else self._start()
            self.note = self._source.fault or self.note
            if self._state != before:
                self.beat()
            if self._saving.due():
                self._save()
            await (asyncio.sleep(0) if worked else until_set(self.wake, _POLL_S))

    def _save(self) -> None:
        if self._stage is not None:
            look = self._stage.look
            state = {
                "oldest_sample": self._stage.oldest * self._stride,
                "played_from": self._source.start,
                "clock_unix": self._source.clock_unix,
                "epoch": self._stage.epoch,
                "noise": look.noise,
                "noiseless": look.noiseless,
            }
            write_state(self._state_path, state)

    def _start(self) -> bool:
        """Take a step towards a stream, and tell whether another can follow at once."""
        told = self._offer or self._refactorizer
        if told is None:
            self.note = "waiting for the refactorizer"
            return False
        if self._source.clock_unix is None and (not self._given or self._all_hold_offer()):
            self._source.clock_unix = time.time()
        if self._first_psd is None:
            self._first_psd = FirstPsd(
                self._detector, told.f_lower_hz, self._search, checking=self._given
            )
        if self._first_psd.result is None:
            return self._collect(self._first_psd)
        return self._await_factors(self._first_psd, self._first_psd.result)

    def _collect(self, first: FirstPsd) -> bool:
        """Hold the next stride, and show it to the first PSD."""
        source = self._source
        reader = self._reader
        if reader.skip_gap(0):
            self._held.clear()
        read = reader.read()
        if read is not None:
            first.add(read.block)
            if self._held or read.block.has_strain:
                self._held.append(read)
            if first.checking and first.result is None:
                first.result = self._look_before_restart()
        if read is None or reader.ended:
            first.pause(for_good=source.quiet or reader.ended)
        self.fault = first.fault or self.fault
        self.note = source.note or (first.why_none if first.unfit else "")
        absent = source.quiet or reader.gap_strides or (source.starved and not self._held)
        if first.result is not None:
            self._state = "starting"
        elif reader.ended:
            if self._state != "ended":
                _log.warning("%s", first.why_none)
            self._state = "ended"
        elif absent or first.unfit or first.fault:
            self._state = "down"
        else:
            self._state = "starting"
            self.note = self.note or "collecting strain for the first PSD"
        return read is not None

    def _look_before_restart(self) -> FirstLook | None:
        """Return what was known of the noise, if the held strain carries on a saved stream."""
        saved = self._saved
        if not self._held or self._held[0].block.start > saved.get("oldest_sample", LONG_AGO):
            return None
        same_filter = self._offer is not None and self._offer.id == saved.get("epoch")
        noise = tuple(saved["noise"]) if same_filter else None
        return FirstLook(noiseless=saved.get("noiseless", False), noise=noise)

    def _await_factors(self, first: FirstPsd, look: FirstLook) -> bool:
        """Send the first PSD until the refactorizer has answered it, and then open the stream."""
        offer = self._offer
        estimate = look.estimate
        failure = self._refactorizer.failures.get(self._detector) if self._refactorizer else None
        asked_at = estimate.end / RATE_HZ if estimate else None
        if offer is None and failure and (first.checking or failure.gps_time == asked_at):
            # No factors can be made for this strain. Those for later strain perhaps can.
            self.fault = failure.error
            self._state = "down"
            self._first_psd = None
            self._held.clear()
            return True
        self.note = "waiting for factors"
        fits_band = offer is not None and offer.f_high_hz <= (self._reader.f_high_hz or 0)
        if offer and fits_band and (estimate is None or offer.checked == estimate.end):
            self._open(offer, self._held[0].block.start // self._stride, look)
            self._first_psd = None
            return True
        if estimate and (fits_band or not first.checking) and self._repeating.due(estimate.end):
            self._publish_estimate(estimate, first.f_lower_hz)
        return False

    def _open(self, epoch: messages.Epoch, first: int, look: FirstLook) -> None:
        if epoch.hop_s < self._search.stride_s:
            raise InputError(f"the factors serve strides up to {epoch.hop_s} s: lower --stride")
        self._epoch = epoch
        self._stage = Ingest(
            self._detector,
            self._search,
            first=first,
            whitening=conversions.whitening(epoch),
            epoch=epoch.id,
            history_s=epoch.history_s + AHEAD_S + _MARGIN_S,
            look=look,
        )
        _log.info("the stream starts at GPS %.0f", first * self._search.stride_s)
        self._save()
        self.beat()

    def _all_hold_offer(self) -> bool:
        """Tell whether `events` and every worker that is heard have loaded the offered factors."""
        now = time.monotonic()
        heard = [loaded for at, loaded in self._consumers.values() if now - at < SILENT_S]
        if self._offer is None or self._events is None or len(heard) < 2:
            return False
        return all(self._offer.id in loaded for loaded in heard)

    async def _advance(self, stage: Ingest) -> bool:
        """Whiten and publish the next stride, if there is one and room for it."""
        offer = self._offer
        assert offer is not None and self._epoch is not None
        saved = self._events.saved if self._events else None
        overdue = time.monotonic() - self._offered_at > _SWITCH_WAIT_S
        if offer.id != stage.epoch and (self._all_hold_offer() or overdue):
            self._switch(stage, offer, saved)
        if not self._held and self._reader.ended:
            self._state = "ended"
            self.note = ""
            return False
        needed = stage.oldest if saved is None else saved
        if stage.next >= needed + strides_in(AHEAD_S, self._stride):
            self._state = "held"
            self.note = "waiting for the workers and events to catch up"
            return False
        if not self._held and (skipped_s := self._reader.skip_gap(self._epoch.history_s)):
            self.metrics.gap_seconds.labels(self._detector).inc(skipped_s)
            self.metrics.gap_reasons.labels(self._detector, "missing").inc(skipped_s)
            self._open(self._epoch, self._reader.position or 0, stage.look)
            return True
        read = self._held.popleft() if self._held else self._reader.read()
        if read is None:
            self._wait_for_source()
            return False
        with self.metrics.working("whiten", self._search.stride_s):
            whitened = stage.process(read.block)
            if saved is None or stage.next > saved:
                self._publish(whitened, read.arrived_unix, live=True)
                self.metrics.since_arrival("whiten", read.arrived_unix)
        self._count(whitened)
        if stage.estimate_due:
            await asyncio.sleep(_SEND_S)
            with self.metrics.stage.labels("estimate").time():
                if estimate := stage.estimate_psd():
                    self._publish_estimate(estimate, offer.f_lower_hz)
        self.fault = stage.fault
        return True

    def _wait_for_source(self) -> None:
        self._note_trouble()
        if self._source.quiet:
            self._state = "down"
        elif self._state == "held":
            self._state = "observing"

    def _switch(self, stage: Ingest, epoch: messages.Epoch, saved: int | None) -> None:
        """Announce a new epoch by sending the past as it whitens it, up to its first stride."""
        self._epoch = epoch
        stage.switch(conversions.whitening(epoch), epoch.id)
        _log.info("new filter and factors from GPS %.3f", stage.next * self._search.stride_s)
        if saved is None or stage.next >= saved:
            first = stage.next - strides_in(epoch.history_s, self._stride)
            self._send_again(stage, first, stage.next)
        self.beat()

    def _send_again(self, stage: Ingest, first: int, end: int) -> None:
        for block in stage.past(first, end):
            self._publish(block, time.time(), live=False)

    def _publish(self, block: WhitenedBlock, arrived_unix: float, *, live: bool) -> None:
        self.bus.publish(
            conversions.strain_message(self._detector, block, self._stride, arrived_unix, live=live)
        )

    def _publish_estimate(self, estimate: PsdEstimate, f_lower_hz: float) -> None:
        self.metrics.range.labels(self._detector).set(estimate.psd.range_mpc(f_lower_hz))
        self.bus.publish(conversions.spectrum_message(self._detector, estimate))

    def _count(self, block: WhitenedBlock) -> None:
        metrics = self.metrics
        name = self._detector
        absent = len(block.data) - total_length(block.present)
        metrics.strides.labels(name).inc()
        metrics.gap_seconds.labels(name).inc(absent / RATE_HZ)
        ends = [run.end for run in block.present]
        if self._present_until == block.start and not any(
            run.start == block.start for run in block.present
        ):
            metrics.gaps.labels(name).inc()  # It begins with this block, or reaches back.
        metrics.gaps.labels(name).inc(sum(end < block.segment.end for end in ends))
        self._present_until = max(ends, default=LONG_AGO)
        reason = "missing"
        for part in block.unfit:
            if samples := total_length(clip_segments([part.segment], block.segment)):
                metrics.gap_reasons.labels(name, part.reason).inc(samples / RATE_HZ)
                absent -= samples
                reason = part.reason
        metrics.gap_reasons.labels(name, "missing").inc(max(absent, 0) / RATE_HZ)
        for gate in block.gates:
            metrics.gates.labels(name).inc(gate.start > self._gate_end)
            self._gate_end = gate.end
        if block.present:
            metrics.last_data.labels(name).set(time.time())
            self._state = "observing"
            self._gap_reason = ""
        else:
            self._state = "down"
            self._gap_reason = reason
        self._note_trouble()

    def _note_trouble(self) -> None:
        notes = [self._source.note] if self._source.note else []
        if reason := self._gap_reason:
            notes.insert(0, f"{self._detector} has no usable strain ({reason}): {REASONS[reason]}")
        self.note = "; ".join(notes)
