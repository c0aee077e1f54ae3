"""The service that runs the events stage and the significance step, and saves how far they are."""

import asyncio
import time
from collections.abc import Iterable, Sequence
from dataclasses import replace
from operator import itemgetter
from pathlib import Path
from typing import NamedTuple

from stream_rp.bank.population import Population
from stream_rp.core.time import NS_PER_S, RATE_HZ, strides_in, to_ns, to_samples
from stream_rp.events.glitch_model import GlitchModel
from stream_rp.io.layout import EVENTS_STATE, STATE
from stream_rp.noise import conditioning
from stream_rp.noise.blocks import Unfit, append_unfit
from stream_rp.results.writer import ResultWriter
from stream_rp.settings import RetentionSettings, SearchSettings, WaitSettings
from stream_rp.significance.background import conditions
from stream_rp.significance.judge import Judge
from stream_rp.simulation.signals import Injection
from stream_rp.stages.events import Events
from stream_rp.stages.findings import Findings
from stream_rp_services.bus import messages
from stream_rp_services.bus.address import BrokerAddress
from stream_rp_services.bus.service import AHEAD_S, Service, Task
from stream_rp_services.events.alerts import Alerts
from stream_rp_services.events.checkpoint import Checkpoint
from stream_rp_services.events.database import open_events_database
from stream_rp_services.events.inputs import DueStride, Inputs
from stream_rp_services.events.mending import keep_other_injections, mend_triggers
from stream_rp_services.events.noise_memory import NoiseMemory, mend_background
from stream_rp_services.events.publisher import Publisher
from stream_rp_services.events.retention import Retention
from stream_rp_services.events.withdrawals import Withdrawals
from stream_rp_services.runtime.folder_bank import note_bank
from stream_rp_services.runtime.lifetime import RateLimiter, until_set

_AGAIN_S = 3
"""What is searched again after a restart. It covers every candidate that was still open."""
_IDLE_S = 8.0
"""When no stride has come for this long, the open candidates become final."""


class _Search(NamedTuple):
    """What can be set up only when there are factors."""

    stage: Events
    judge: Judge
    memory: NoiseMemory


class EventsService(Service):
    """Ranks and judges each stride as it comes."""

    def __init__(
        self,
        detectors: Iterable[str],
        search: SearchSettings,
        waits: WaitSettings,
        *,
        population: Population,
        glitch_model: GlitchModel,
        injections: Sequence[Injection],
        alerts: Alerts,
        limits: RetentionSettings,
        out: Path,
        address: BrokerAddress,
    ) -> None:
        super().__init__("events", address)
        self._settings = search
        self._population = population
        self._glitch_model = glitch_model
        self._alert_far_hz = alerts.settings.alert_far_hz
        self._stride = to_samples(search.stride_s)
        self._writer = ResultWriter(out, search, injections)
        self._database = open_events_database(out / STATE / EVENTS_STATE)
        mend_background(out)
        mend_triggers(self._database, out)
        keep_other_injections(self._database, out, injections)
        self._publisher = Publisher(self, self._database, self._writer, alerts)
        self._checkpoint = Checkpoint(self._database, self._writer)
        self._withdrawals = Withdrawals(self._database, self._writer.livetimes)
        self._retention = Retention(out, limits, alerts.settings, self.metrics)
        self._saved = self._resume_point()
        self._inputs = Inputs(self, detectors, search, waits, state=out / STATE, first=self._saved)
        self._search: _Search | None = None
        self._finished = False
        self._latency_s: float | None = None
        self._loudest: dict[str, float] = {}
        self._saving = RateLimiter(2)
        self._summing = RateLimiter(5)
        self._keeping = RateLimiter(60)
        self.bus.subscribe(messages.IngestStatus, self._on_ingest)
        self.bus.subscribe(messages.RefactorizerStatus, self._on_refactorizer)
        for outcome in ("lifted", "kept"):
            self.metrics.loud_gates.labels(outcome)

    def tasks(self) -> list[Task]:
        return [
            self._inputs.factors.run(),
            self._work(),
            *self._publisher.tasks(),
            self._retention.run(self._written_gps, self._writer.livetimes),
        ]

    def ready(self) -> bool:
        return self._inputs.factors.complete

    def status(self) -> messages.EventsStatus:
        loudest, self._loudest = self._loudest, {}
        partly = {name: own for name, own in self._writer.livetimes.items() if own.partial}
        last = max((own.partial[-1] for own in partly.values()), key=itemgetter(1), default=None)
        return messages.EventsStatus(
            **self.common_status(self._inputs.lag_s),
            **self._inputs.factors.status(),
            next=self._inputs.next,
            saved=self._saved,
            stride=self._stride,  # type: ignore[arg-type]
            finished=self._finished and self._publisher.idle,
            missing=self._inputs.missing,
            latency_s=self._latency_s,
            loudest_snr=loudest,
            partial_s={name: own.partly_searched / RATE_HZ for name, own in partly.items()},
            last_partial=(last.start / RATE_HZ, last.end / RATE_HZ) if last else None,
            alert_far_hz=self._alert_far_hz,
        )

    async def finish(self) -> None:
        self._wind_up()
        await self._publisher.finish()
        self._checkpoint.write_summary(self._search.memory.background if self._search else None)
        self._database.close()

    def _resume_point(self) -> int | None:
        if self._checkpoint.segment is None:
            return None
        end = (self._checkpoint.segment.end + conditioning.DELAY) // self._stride
        return end - strides_in(_AGAIN_S, self._stride) - 1

    def _written_gps(self) -> float | None:
        """Return the time before which every candidate has its files."""
        return None if self._saved is None else self._saved * self._settings.stride_s

    def _on_ingest(self, status: messages.IngestStatus) -> None:
        if self._withdrawals.is_new(status):
            self._go_back(status)
        self._inputs.on_ingest(status)
        self._publisher.origins.on_status(status)
        self._writer.channels[status.detector] = status.channel
        livetime = self._writer.add_detector(status.detector)
        if status.unfit is not None:
            append_unfit(livetime.unfit, Unfit(*status.unfit))

    def _go_back(self, status: messages.IngestStatus) -> None:
        """Close what is open, and go on after the last strain that has not been withdrawn."""
        self._wind_up()
        with self._database:
            first = self._withdrawals.take(status)
            end = None if first is None else first * self._stride - conditioning.DELAY
            self._checkpoint.go_back(end)
        self._search = None
        self._inputs.restart(first)
        self._saved = first

    def _on_refactorizer(self, status: messages.RefactorizerStatus) -> None:
        for name, failure in status.failures.items():
            self._writer.add_detector(name).add_failure(failure)

    async def _work(self) -> None:
        moved_at: float | None = time.monotonic()
        ever_moved = False
        while True:
            if due := self._inputs.take():
                self._search_stride(due) if due.strides else self._flush()
                moved_at = time.monotonic()
                ever_moved = True
                self._finished = False
            elif moved_at is not None and time.monotonic() - moved_at > _IDLE_S:
                moved_at = None
                self._flush()
            ended = not (due or self._finished) and self._inputs.ended
            if ended and not self._publisher.uploads.unwritten:
                self._wind_up()
                self._finished = True
            self._save()
            self.progress(made=bool(due), work_left=ever_moved and not self._finished)
            await (asyncio.sleep(0) if due else until_set(self.wake, 0.05))

    def _start_search(self) -> _Search:
        factors, search = self._inputs.any_factors, self._settings
        note_bank(self._writer.folder, factors.bank)
        self._writer.describe_bank(factors)
        own_conditions = conditions(factors, search, self._population, self._glitch_model)
        memory = NoiseMemory(self._database, self._writer, own_conditions)
        injected_ns = self._writer.found_missed.trigger_times_ns(factors.settings)
        return _Search(
            stage=Events(factors, search, self._population, memory.glitches, self._glitch_model),
            judge=Judge(memory.background, search, injected_ns),
            memory=memory,
        )

    def _search_stride(self, due: DueStride) -> None:
        search = self._search = self._search or self._start_search()
        with self.metrics.working("events", self._settings.stride_s):
            findings = search.stage.process(due.strides, due.batches, self._inputs.missing)
            if due.partial:
                # Part of the bank has fewer false alarms, and would make all rates too low.
                findings = replace(findings, ranked=replace(findings.ranked, slides=[]))
            self._publish(search, findings)
            is_new = self._checkpoint.add(findings, due.partial)
            start_ns = to_ns(due.sequence * self._stride - conditioning.DELAY)
            self._publisher.candidates.close_inherited(start_ns - (_AGAIN_S + 1) * NS_PER_S)
        for gate in findings.loud_gates:
            self.metrics.loud_gates.labels("lifted" if gate.lifted else "kept").inc(is_new)
        self._latency_s = self.metrics.since_arrival("events", due.arrived_unix)
        for name, triggers in findings.triggers.items():
            self.metrics.strides.labels(name).inc(is_new)
            loudest = float(triggers["snr"].max(initial=self._loudest.get(name, 0)))
            self._loudest[name] = min(loudest, 1e9)

    def _publish(self, search: _Search, findings: Findings) -> None:
        new, final = search.judge.take(findings.ranked)
        self._publisher.announce(search.stage, new)
        self._publisher.close(search.stage, final)

    def _flush(self) -> None:
        if self._search is not None:
            self._publish(self._search, self._search.stage.flush())

    def _save(self, *, now: bool = False) -> None:
        """Save the place, which lets the ingests go on, and refresh the files that are due."""
        point = self._resume_point()
        unsaved = 0 if point is None else point - (self._saved or 0)
        far = unsaved >= strides_in(AHEAD_S / 4, self._stride)
        if not self._publisher.uploads.unwritten and (now or far or self._saving.due()):
            if self._checkpoint.segment is not None:
                with self._database:
                    self._checkpoint.save()
                    self._publisher.candidates.forget(to_ns(self._checkpoint.segment.end))
                self._checkpoint.write_triggers(due=now)
            # After a jump over a gap, nothing before the new place is needed again.
            following = self._inputs.next
            ahead = 0 if following is None else following - (point or 0)
            jumped = ahead > strides_in(AHEAD_S / 2, self._stride) and self._inputs.started
            self._saved = following if jumped else point
            self.beat()
        if self._search and (now or self._keeping.due()):
            self._search.memory.save()
        if now or self._summing.due():
            self._checkpoint.write_summary(self._search.memory.background if self._search else None)

    def _wind_up(self) -> None:
        self._flush()
        self._publisher.candidates.close_inherited(2**62)
        self._publisher.uploads.write_rest()
        self._save(now=True)
