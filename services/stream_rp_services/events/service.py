"""The service that joins the workers' triggers into candidates, and keeps the results."""

import asyncio
import logging
import time
from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from stream_rp.core.time import NS_PER_S, to_ns, to_samples
from stream_rp.events.candidate import Candidate
from stream_rp.events.snapshot import gather
from stream_rp.factors.model import Factors
from stream_rp.io.layout import BACKGROUND, EVENTS, STATE
from stream_rp.noise import conditioning
from stream_rp.results.found_missed import trigger_times_ns
from stream_rp.search.triggers import TRIGGER, at_merger
from stream_rp.settings import SearchSettings, WaitSettings
from stream_rp_services.bus import conversions, messages
from stream_rp_services.bus.address import BrokerAddress
from stream_rp_services.bus.factor_receiver import FactorReceiver
from stream_rp_services.bus.rehearsal import warm_up_kernels
from stream_rp_services.bus.service import AHEAD_S, Service, Task, require_stride, strides_in
from stream_rp_services.bus.strain_receiver import Step, StrainReceivers
from stream_rp_services.bus.wire import Refused
from stream_rp_services.events.alerts import Alerts
from stream_rp_services.events.collector import Collector, Verdict
from stream_rp_services.events.database import CandidateDatabase
from stream_rp_services.events.joint_search import JointSearch
from stream_rp_services.events.outbox import Outbox
from stream_rp_services.events.records import Records
from stream_rp_services.events.uploads import Uploads
from stream_rp_services.runtime.lifetime import RateLimiter, until_set
from stream_rp_services.runtime.state import open_journal

if TYPE_CHECKING:
    from stream_rp.simulation.signals import Injection

_log = logging.getLogger(__name__)
_AGAIN_S = 3
"""What is searched again after a restart. It covers every candidate that was still open."""
_IDLE_S = 8.0
"""When no stride has come for this long, the open candidates become final."""
_REPEAT_S = 3.0
_ASK_AFTER_S = 1.0


class Events(Service):
    """Takes the strides in order, each as soon as it is complete or has been waited for."""

    def __init__(
        self,
        detectors: Iterable[str],
        search: SearchSettings,
        waits: WaitSettings,
        injections: Sequence["Injection"],
        alerts: Alerts,
        out: Path,
        address: BrokerAddress,
    ) -> None:
        super().__init__("events", address)
        self._search, self._stride = search, to_samples(search.stride_s)
        self._injections, self._out = injections, out
        self._database = database = open_journal(out / STATE / "events.sqlite")
        self._candidates, self._records = (
            CandidateDatabase(database, out / EVENTS),
            Records(database, out),
        )
        self._outbox = Outbox(database, self)
        self._uploads = Uploads(out, alerts, database, self.metrics)
        self._cache = FactorReceiver(self, out / STATE, self._prepare)
        self._receivers = StrainReceivers(self._stride, self, self._cache)
        self._collector = Collector(detectors, waits, resumed=self._records.segment is not None)
        self._joint: JointSearch | None = None
        self._next = self._saved = self._resume_point()
        self._moved_at: float | None = None
        self._finished = False
        self._missing: tuple[str, ...] = ()
        self._latency_s: float | None = None
        self._details: deque[messages.Details] = deque(maxlen=16)
        self._loudest: dict[str, float] = {}
        self._saving, self._summing, self._keeping = RateLimiter(2), RateLimiter(5), RateLimiter(60)
        self._asking, self._lacking = RateLimiter(1), (-1, 0.0)
        self.bus.subscribe(messages.IngestStatus, self._on_ingest)
        self.bus.subscribe(messages.RefactorizerStatus, self._on_refactorizer)
        self.bus.subscribe(messages.Triggers, self._on_triggers)
        for version in ("first", "revised"):
            self.metrics.candidates.labels(version)

    def tasks(self) -> list[Task]:
        later = self._outbox.run(), self._uploads.write_files(), self._uploads.send_alerts()
        return [self._cache.run(), self._work(), self._repeat_details(), *later]

    def ready(self) -> bool:
        return self._cache.complete

    def status(self) -> messages.EventsStatus:
        made = [
            feed.next - self._next for feed in self._receivers.values() if feed.next and self._next
        ]
        lag_s = min(max([0, *made]) * self._search.stride_s, AHEAD_S)
        loudest, self._loudest = self._loudest, {}
        return messages.EventsStatus(
            **self.common_status(lag_s),
            **self._cache.status(),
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
        if self._records.segment is None:
            return None
        end = (self._records.segment.end + conditioning.DELAY) // self._stride
        return int(end) - strides_in(_AGAIN_S, self._stride) - 1

    def _prepare(self, factors: Factors, epoch: messages.Epoch) -> Factors:
        if self._joint is None:
            warm_up_kernels(factors, with_candidates=True)
        _ = factors.places, factors.moments_hz, factors.advance_ns
        return factors

    def _on_ingest(self, status: messages.IngestStatus) -> None:
        self._receivers.on_status(status)
        self._collector.on_status(status, time.monotonic())
        self._records.livetime(status.detector)

    def _on_refactorizer(self, status: messages.RefactorizerStatus) -> None:
        for name, failure in status.failures.items():
            if failure not in (livetime := self._records.livetime(name)).failures:
                livetime.add_update(failure)

    def _on_triggers(self, batch: messages.Triggers) -> None:
        require_stride(batch.stride, self._stride)
        if not self._cache.loaded:
            return  # It will be asked for again.
        factors, _ = next(iter(self._cache.loaded.values()))
        templates = np.frombuffer(batch.triggers, TRIGGER)["template_id"].view(np.uint32)
        if (
            batch.layout != self._cache.layout
            or np.any(templates >= len(factors.bank))
            or np.any(np.frombuffer(batch.groups, "<u4") >= len(factors.groups))
        ):
            raise Refused("invalid", "its triggers are from another bank")
        if not self._collector.add(batch, self._next or 0, time.monotonic()):
            self.metrics.duplicates.inc()
        self.wake.set()

    async def _work(self) -> None:
        self._moved_at = time.monotonic()
        ever = False
        while True:
            moved, now = self._advance(), time.monotonic()
            if moved:
                self._moved_at, ever, self._finished = now, True, False
            elif self._moved_at is not None and now - self._moved_at > _IDLE_S:
                self._moved_at = None
                self._close(self._joint.finder.flush() if self._joint else [])
            ended = not moved and not self._finished and self._collector.ended(self._next)
            if ended and not self._uploads.unwritten:
                self._wind_up()
                self._finished = True
            self._checkpoint()
            self.progress(made=moved, work_left=ever and not self._finished)
            await (asyncio.sleep(0) if moved else until_set(self.wake, 0.05))

    def _advance(self) -> bool:
        """Take the next stride, if that is due."""
        collector, now = self._collector, time.monotonic()
        if self.bus.connected_at is None or not self._cache.loaded:
            awaited = "factors" if self.bus.connected_at else "the broker"
            collector.patient_from, self.note = now, f"waiting for {awaited}"
            return False
        collector.patient_from = max(collector.patient_from, self.bus.connected_at)
        if not collector.started and self._saved is None:
            self._next = collector.earliest(0)
        if (sequence := self._next) is None:
            self.note = "waiting for strain"
            return False
        joint = self._joint = self._joint or self._start_search()
        feeds = self._receivers.items()
        taken = {
            name: feed.take(sequence, joint.epoch_before(name, sequence)) for name, feed in feeds
        }
        steps = {name: step for name, step in taken.items() if step}
        verdict = collector.decide(sequence, {n: f.next for n, f in feeds}, set(steps), now)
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
            self._search_stride(joint, sequence, steps, verdict)
        else:
            self._close(joint.finder.flush())
        self._next = following
        collector.forget(following)
        return True

    def _ask_again(
        self, sequence: int, requests: list[messages.TriggerRequest], now: float
    ) -> None:
        """Ask for the batches that have not followed their strain in good time."""
        if requests and self._lacking[0] != sequence:
            self._lacking = sequence, now
        for request in requests if now - self._lacking[1] > _ASK_AFTER_S else ():
            if self._asking.due((request.detector, request.shard, sequence)):
                self.metrics.resends.inc()
                self.bus.publish(request)

    def _start_search(self) -> JointSearch:
        loaded = [factors for factors, _ in self._cache.loaded.values()]
        joint = JointSearch(loaded, self._search, self._out / BACKGROUND)
        joint.finder.injected_ns = trigger_times_ns(self._injections, loaded[0].settings.f_upper_hz)
        return joint

    def _note_missing(self, verdict: Verdict, strides: int) -> None:
        missing, gps = tuple(verdict.missing), (self._next or 0) * self._search.stride_s
        if lost := sorted(set(missing) - set(self._missing)):
            _log.warning("going on without %s from GPS %.0f", ", ".join(lost), gps)
        if back := sorted(set(self._missing) - set(missing)):
            _log.info("%s: back from GPS %.0f", ", ".join(back), gps)
        self._missing, shards = missing, sum("shard" in label for label in missing)
        self.metrics.missing.labels("shard").set(shards)
        self.metrics.missing.labels("detector").set(len(missing) - shards)
        for label in missing:
            self.metrics.skipped.labels(label).inc(strides * self._search.stride_s)

    def _search_stride(
        self, joint: JointSearch, sequence: int, steps: dict[str, Step], verdict: Verdict
    ) -> None:
        with self.metrics.working("events", self._search.stride_s):
            triggers, findings = joint.process(sequence, steps, verdict.batches, self._missing)
            for candidate in findings.announced:
                self._announce(candidate, joint.factors)
            self._close(findings.final)
            blocks = {name: steps[name].block for name in triggers}
            segment = next(iter(blocks.values())).segment
            merging = {n: at_merger(t, joint.factors.advance_ns) for n, t in triggers.items()}
            is_new = self._records.add(segment, blocks, merging)
            self._candidates.close_inherited(to_ns(segment.start) - (_AGAIN_S + 1) * NS_PER_S)
        arrived_unix = max(b.arrived_unix for own in verdict.batches.values() for b in own)
        self._latency_s = self.metrics.since_arrival("events", arrived_unix)
        for name, table in triggers.items():
            self.metrics.strides.labels(name).inc(is_new)
            loudest = float(table["snr"].max(initial=self._loudest.get(name, 0)))
            self._loudest[name] = min(loudest, 1e9)
            refill, livetime = steps[name].refill, self._records.livetime(name)
            if refill and refill.epoch.outcome not in (None, *livetime.updates):
                livetime.add_update(refill.epoch.outcome)  # type: ignore[arg-type]

    def _announce(self, candidate: Candidate, factors: Factors) -> None:
        if record := self._candidates.announce(candidate.record(factors), candidate.time_ns):
            self._outbox.filled.set()
            self.metrics.candidates.labels("revised" if record["revision"] else "first").inc()
            _log.info(
                "candidate %s, revision %d: SNR %.1f, ranking %.1f",
                *(record[key] for key in ("id", "revision", "network_snr", "ranking_statistic")),
            )

    def _close(self, final: list[Candidate]) -> None:
        for candidate in final:
            if candidate.significance.published and (joint := self._joint):
                record = self._candidates.close(candidate.id)
                snapshots = gather(candidate, joint.correlators)
                self._uploads.add(record, candidate, snapshots, joint.factors)
                self._details.append(conversions.details_message(record["id"], snapshots))
                self.bus.publish(self._details[-1])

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

    def _checkpoint(self, *, now: bool = False) -> None:
        """Save the place, which lets the ingests go on, and refresh the files that are due."""
        point = self._resume_point()
        far = point is not None and point - (self._saved or 0) >= strides_in(
            AHEAD_S / 4, self._stride
        )
        if not self._uploads.unwritten and (now or far or self._saving.due()):
            if point is not None and self._records.segment:
                with self._database:
                    self._records.save()
                    self._candidates.forget(to_ns(self._records.segment.end))
                self._records.rotate(everything=now)
            # After a jump over a gap, nothing before the new place is needed again.
            jumped = self._next is not None and self._next - (point or 0) > strides_in(
                AHEAD_S / 2, self._stride
            )
            self._saved = self._next if jumped and self._collector.started else point
            self.beat()
        if self._joint and (now or self._keeping.due()):
            self._joint.save()
        if now or self._summing.due():
            facts: dict[str, Any] = {"settings": asdict(self._search)}
            if self._joint:
                facts["templates"] = len(self._joint.factors.bank)
                facts["settings"] = asdict(self._joint.factors.settings) | facts["settings"]
            self._records.write_summary(facts, self._injections, self._search.far_threshold_hz)

    def _wind_up(self) -> None:
        self._close(self._joint.finder.flush() if self._joint else [])
        self._candidates.close_inherited(2**62)
        self._uploads.write_rest()
        self._checkpoint(now=True)
