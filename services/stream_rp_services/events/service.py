"""The service that puts the events stage on the bus, publishes candidates, and keeps results."""

import asyncio
import logging
import time
from collections import deque
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from stream_rp.bank.population import Population
from stream_rp.core.time import NS_PER_S, strides_in, to_ns, to_samples
from stream_rp.events.background import Background
from stream_rp.events.candidate import Candidate
from stream_rp.io.background_hdf import OtherSearchError, read_background, set_aside
from stream_rp.io.layout import BACKGROUND, STATE
from stream_rp.noise import conditioning
from stream_rp.noise.blocks import Unfit, append_unfit
from stream_rp.report.rates import false_alarms
from stream_rp.results.writer import ResultWriter
from stream_rp.settings import RetentionSettings, SearchSettings, WaitSettings
from stream_rp.simulation.signals import Injection
from stream_rp.stages.events import Events, warm_up_events
from stream_rp.stages.messages import Epoch, Stride
from stream_rp_services.bus import conversions, messages
from stream_rp_services.bus.address import BrokerAddress
from stream_rp_services.bus.factor_receiver import FactorReceiver
from stream_rp_services.bus.service import AHEAD_S, Service, Task, require_stride
from stream_rp_services.bus.strain_receiver import StrainReceivers
from stream_rp_services.bus.wire import Refused
from stream_rp_services.events.alerts import Alerts
from stream_rp_services.events.checkpoint import Checkpoint
from stream_rp_services.events.collector import Collector, Verdict
from stream_rp_services.events.database import CandidateDatabase, open_events_database
from stream_rp_services.events.origin import Origins
from stream_rp_services.events.outbox import Outbox
from stream_rp_services.events.retention import Retention
from stream_rp_services.events.uploads import Uploads
from stream_rp_services.runtime.lifetime import RateLimiter, until_set

_log = logging.getLogger(__name__)
_AGAIN_S = 3
"""What is searched again after a restart. It covers every candidate that was still open."""
_IDLE_S = 8.0
"""When no stride has come for this long, the open candidates become final."""
_REPEAT_S = 3.0
_ASK_AFTER_S = 1.0


class EventsService(Service):
    """Takes the strides in order, each as soon as it is complete or has been waited for."""

    def __init__(
        self,
        detectors: Iterable[str],
        search: SearchSettings,
        waits: WaitSettings,
        *,
        population: Population,
        injections: Sequence[Injection],
        alerts: Alerts,
        limits: RetentionSettings,
        out: Path,
        address: BrokerAddress,
    ) -> None:
        super().__init__("events", address)
        self._search = search
        self._population = population
        self._stride = to_samples(search.stride_s)
        self._writer = ResultWriter(out, search, injections)
        self._database = open_events_database(out / STATE / "events.sqlite")
        self._candidates = CandidateDatabase(self._database, self._writer)
        self._checkpoint = Checkpoint(self._database, self._writer)
        self._outbox = Outbox(self._database, self)
        self._uploads = Uploads(self._writer, alerts, self._database, self.metrics)
        self._origins = Origins(has_injections=bool(injections))
        self._retention = Retention(out, limits, alerts.settings, self.metrics)
        self._factors = FactorReceiver(self, out / STATE, self._prepare)
        self._strain = StrainReceivers(self._stride, self, self._factors)
        self._collector = Collector(detectors, waits, resumed=self._checkpoint.segment is not None)
        self._stage: Events | None = None
        self._last_taken: dict[str, tuple[int, int]] = {}
        """The number and the epoch of each detector's last stride."""
        self._next = self._resume_point()
        self._saved = self._next
        self._finished = False
        self._missing: tuple[str, ...] = ()
        self._latency_s: float | None = None
        self._details: deque[messages.Details] = deque(maxlen=16)
        self._loudest: dict[str, float] = {}
        self._saving = RateLimiter(2)
        self._summing = RateLimiter(5)
        self._keeping = RateLimiter(60)
        self._asking = RateLimiter(1)
        self._lacking_stride = -1
        self._lacking_since = 0.0
        self.bus.subscribe(messages.IngestStatus, self._on_ingest)
        self.bus.subscribe(messages.RefactorizerStatus, self._on_refactorizer)
        self.bus.subscribe(messages.Triggers, self._on_triggers)
        for version in ("first", "revised"):
            self.metrics.candidates.labels(version)
        for outcome in ("lifted", "kept"):
            self.metrics.loud_gates.labels(outcome)

    def tasks(self) -> list[Task]:
        return [
            self._factors.run(),
            self._work(),
            self._repeat_details(),
            self._outbox.run(),
            self._uploads.write_files(),
            self._uploads.send_alerts(),
            self._retention.run(self._written_gps),
        ]

    def ready(self) -> bool:
        return self._factors.complete

    def status(self) -> messages.EventsStatus:
        made = [own.next - self._next for own in self._strain.values() if own.next and self._next]
        lag_s = min(max([0, *made]) * self._search.stride_s, AHEAD_S)
        loudest = self._loudest
        self._loudest = {}
        return messages.EventsStatus(
            **self.common_status(lag_s),
            **self._factors.status(),
            next=self._next,
            saved=self._saved,
            stride=self._stride,  # type: ignore[arg-type]
            finished=self._finished and self._uploads.idle,
            missing=self._missing,
            latency_s=self._latency_s,
            loudest_snr=loudest,
        )

    async def finish(self) -> None:
        self._wind_up()
        await self._outbox.finish()
        self._database.close()

    def _resume_point(self) -> int | None:
        if self._checkpoint.segment is None:
            return None
        end = (self._checkpoint.segment.end + conditioning.DELAY) // self._stride
        return end - strides_in(_AGAIN_S, self._stride) - 1

    def _written_gps(self) -> float | None:
        """Return the time before which every candidate has its files."""
        return None if self._saved is None else self._saved * self._search.stride_s

    def _prepare(self, epoch: Epoch) -> None:
        """Do, while loading, what would otherwise delay the epoch's first stride."""
        if self._stage is None:
            warm_up_events(epoch.factors)
        _ = epoch.factors.places, epoch.factors.moments_hz, epoch.factors.advance_ns

    def _on_ingest(self, status: messages.IngestStatus) -> None:
        self._strain.on_status(status)
        self._origins.on_status(status)
        self._writer.channels[status.detector] = status.channel
        self._collector.on_status(status, time.monotonic())
        livetime = self._writer.add_detector(status.detector)
        if status.unfit is not None:
            append_unfit(livetime.unfit, Unfit(*status.unfit))

    def _on_refactorizer(self, status: messages.RefactorizerStatus) -> None:
        for name, failure in status.failures.items():
            self._writer.add_detector(name).add_failure(failure)

    def _on_triggers(self, message: messages.Triggers) -> None:
        require_stride(message.stride, self._stride)
        if not self._factors.loaded:
            return  # It will be asked for again.
        factors = next(iter(self._factors.loaded.values())).factors
        batch = conversions.trigger_batch(message)
        if (
            message.layout != self._factors.layout
            or np.any(batch.triggers["template_id"].view(np.uint32) >= factors.id_count)
            or np.any(batch.groups >= len(factors.groups))
        ):
            raise Refused("invalid", "its triggers are from another bank")
        if not self._collector.add(message, self._next or 0, time.monotonic()):
            self.metrics.duplicates.inc()
        self.wake.set()

    async def _work(self) -> None:
        moved_at: float | None = time.monotonic()
        ever_moved = False
        while True:
            moved = self._advance()
            if moved:
                moved_at = time.monotonic()
                ever_moved = True
                self._finished = False
            elif moved_at is not None and time.monotonic() - moved_at > _IDLE_S:
                moved_at = None
                self._flush()
            ended = not moved and not self._finished and self._collector.ended(self._next)
            if ended and not self._uploads.unwritten:
                self._wind_up()
                self._finished = True
            self._save()
            self.progress(made=moved, work_left=ever_moved and not self._finished)
            await (asyncio.sleep(0) if moved else until_set(self.wake, 0.05))

    def _advance(self) -> bool:
        """Take the next stride, if that is due."""
        collector = self._collector
        now = time.monotonic()
        if self.bus.connected_at is None or not self._factors.loaded:
            collector.patient_from = now
            self.note = f"waiting for {'factors' if self.bus.connected_at else 'the broker'}"
            return False
        collector.patient_from = max(collector.patient_from, self.bus.connected_at)
        if not collector.started and self._saved is None:
            self._next = collector.earliest(0)
        sequence = self._next
        if sequence is None:
            self.note = "waiting for strain"
            return False
        strides = self._strides_at_hand(sequence)
        made = {name: receiver.next for name, receiver in self._strain.items()}
        verdict = collector.decide(sequence, made, set(strides), now)
        self.note = f"waiting for {', '.join(verdict.awaited or ['strain'])}"
        if verdict.awaited:
            self._ask_again(sequence, verdict.requests, now)
            return False
        following = sequence + 1 if verdict.batches else collector.earliest(sequence + 1)
        if following is None:
            return False
        self.note = ""
        collector.accept(verdict, now)
        self._note_missing(verdict, following - sequence)
        if verdict.batches:
            self._search_stride(sequence, {n: strides[n] for n in verdict.batches}, verdict.batches)
        else:
            self._flush()
        self._next = following
        collector.forget(following)
        return True

    def _strides_at_hand(self, sequence: int) -> dict[str, Stride]:
        strides = {}
        for name, receiver in self._strain.items():
            last, epoch = self._last_taken.get(name, (None, None))
            if received := receiver.take(sequence, epoch if last == sequence - 1 else None):
                strides[name] = received.stride
        return strides

    def _ask_again(
        self, sequence: int, requests: list[messages.TriggerRequest], now: float
    ) -> None:
        """Ask for the batches that have not followed their strain in good time."""
        if requests and self._lacking_stride != sequence:
            self._lacking_stride = sequence
            self._lacking_since = now
        if now - self._lacking_since <= _ASK_AFTER_S:
            return
        for request in requests:
            if self._asking.due((request.detector, request.shard, sequence)):
                self.metrics.resends.inc()
                self.bus.publish(request)

    def _start_stage(self) -> Events:
        """Return the stage, with the background of an earlier run of this search."""
        factors = next(iter(self._factors.loaded.values())).factors
        background = Background(factors, self._search, self._population)
        path = self._writer.folder / BACKGROUND
        if path.exists():
            try:
                read_background(path, background)
            except OtherSearchError as error:
                aside = set_aside(path)
                _log.warning("%s; it is now %s, and a new background begins", error, aside.name)
        return Events(factors, self._search, background, self._writer.found_missed.trigger_times_ns)

    def _note_missing(self, verdict: Verdict, strides: int) -> None:
        missing = tuple(verdict.missing)
        gps_time = (self._next or 0) * self._search.stride_s
        if lost := sorted(set(missing) - set(self._missing)):
            _log.warning("going on without %s from GPS %.0f", ", ".join(lost), gps_time)
        if back := sorted(set(self._missing) - set(missing)):
            _log.info("%s: back from GPS %.0f", ", ".join(back), gps_time)
        self._missing = missing
        shards = sum("shard" in label for label in missing)
        self.metrics.missing.labels("shard").set(shards)
        self.metrics.missing.labels("detector").set(len(missing) - shards)
        for label in missing:
            self.metrics.skipped.labels(label).inc(strides * self._search.stride_s)

    def _search_stride(
        self,
        sequence: int,
        strides: Mapping[str, Stride],
        shards: Mapping[str, Sequence[messages.Triggers]],
    ) -> None:
        stage = self._stage = self._stage or self._start_stage()
        batches = {name: list(map(conversions.trigger_batch, own)) for name, own in shards.items()}
        with self.metrics.working("events", self._search.stride_s):
            findings = stage.process(strides, batches, self._missing)
            for candidate in findings.announced:
                self._announce(stage, candidate)
            self._close(stage, findings.final)
            is_new = self._checkpoint.add(findings)
            start = sequence * self._stride - conditioning.DELAY
            self._candidates.close_inherited(to_ns(start) - (_AGAIN_S + 1) * NS_PER_S)
        for gate in findings.loud_gates:
            self.metrics.loud_gates.labels("lifted" if gate.lifted else "kept").inc(is_new)
        arrived_unix = max(shard.arrived_unix for own in shards.values() for shard in own)
        self._latency_s = self.metrics.since_arrival("events", arrived_unix)
        for name, triggers in findings.triggers.items():
            self._last_taken[name] = sequence, strides[name].block.epoch
            self.metrics.strides.labels(name).inc(is_new)
            loudest = float(triggers["snr"].max(initial=self._loudest.get(name, 0)))
            self._loudest[name] = min(loudest, 1e9)

    def _announce(self, stage: Events, candidate: Candidate) -> None:
        if record := self._candidates.announce(stage.announcement(candidate), candidate.time_ns):
            self._outbox.filled.set()
            self.metrics.candidates.labels("revised" if record["revision"] else "first").inc()
            _log.info(
                "candidate %(id)s, revision %(revision)d: SNR %(network_snr).1f, "
                "ranking %(ranking_statistic).1f, false alarms %(false_alarms)s",
                {**record, "false_alarms": false_alarms(record)},
            )

    def _close(self, stage: Events, candidates: Sequence[Candidate]) -> None:
        for candidate in candidates:
            if candidate.significance.published:
                final = stage.describe(candidate)
                record = self._candidates.close(candidate.id, final.record)
                self._outbox.filled.set()
                self._uploads.add(
                    replace(final, record=record), stage.factors, self._origins.of(record)
                )
                self._details.append(conversions.details_message(record["id"], final.snapshots))
                self.bus.publish(self._details[-1])

    def _flush(self) -> None:
        if self._stage is not None:
            self._close(self._stage, self._stage.flush().final)

    async def _repeat_details(self) -> None:
        """After a lost connection, send the latest series again once the dashboard is back too."""
        connections = 1
        while True:
            await asyncio.sleep(_REPEAT_S)
            if self.bus.connections > connections:
                connections = self.bus.connections
                await asyncio.sleep(_REPEAT_S)
                for details in list(self._details):
                    self.bus.publish(details)

    def _save(self, *, now: bool = False) -> None:
        """Save the place, which lets the ingests go on, and refresh the files that are due."""
        point = self._resume_point()
        unsaved = 0 if point is None else point - (self._saved or 0)
        far = unsaved >= strides_in(AHEAD_S / 4, self._stride)
        if not self._uploads.unwritten and (now or far or self._saving.due()):
            if self._checkpoint.segment is not None:
                with self._database:
                    self._checkpoint.save()
                    self._candidates.forget(to_ns(self._checkpoint.segment.end))
                self._checkpoint.write_triggers(due=now)
            # After a jump over a gap, nothing before the new place is needed again.
            ahead = 0 if self._next is None else self._next - (point or 0)
            jumped = ahead > strides_in(AHEAD_S / 2, self._stride) and self._collector.started
            self._saved = self._next if jumped else point
            self.beat()
        if self._stage and (now or self._keeping.due()):
            self._writer.write_background(self._stage.background)
        if now or self._summing.due():
            self._checkpoint.write_summary(self._stage)

    def _wind_up(self) -> None:
        self._flush()
        self._candidates.close_inherited(2**62)
        self._uploads.write_rest()
        self._save(now=True)
