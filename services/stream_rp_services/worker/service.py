"""The service that searches every detector's whitened strain with one shard of the bank."""

import asyncio
import logging
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from stream_rp.core.parallel import Mapper
from stream_rp.core.time import to_samples
from stream_rp.factors.model import Factors
from stream_rp.search.engine import Engine
from stream_rp.search.triggers import NO_TRIGGERS
from stream_rp.settings import SearchSettings
from stream_rp.stages.worker import shard_groups
from stream_rp_services.bus import messages
from stream_rp_services.bus.address import BrokerAddress
from stream_rp_services.bus.factor_receiver import FactorReceiver
from stream_rp_services.bus.rehearsal import warm_up_kernels
from stream_rp_services.bus.service import AHEAD_S, Service, Task, require_stride, strides_in
from stream_rp_services.bus.strain_receiver import Step, StrainReceivers
from stream_rp_services.runtime.lifetime import until_set

_log = logging.getLogger(__name__)
_WARM_UP_S = 8
"""What is searched unseen after a jump, for the variance and each template's last trigger."""
_MOST_TRIGGERS = 250_000
"""What fits into one message. Only a glitch in a huge shard has more; the loudest are kept."""


@dataclass
class _Lane:
    """The search of one detector."""

    cursor: int
    publish_from: int
    epoch: int | None = None
    """The epoch of the sliding buffer, or None if that has to be refilled."""
    engine: Engine | None = None
    sent: dict[int, messages.Triggers] = field(default_factory=dict)


class Worker(Service):
    """Keeps no state of its own: it starts wherever `events` is."""

    def __init__(
        self,
        shard: int,
        shards: int,
        search: SearchSettings,
        state: Path,
        address: BrokerAddress,
        mapper: Mapper,
    ) -> None:
        super().__init__(f"worker-{shard}", address)
        self._shard, self._shards, self._search, self._mapper = shard, shards, search, mapper
        self._stride = to_samples(search.stride_s)
        self._cache = FactorReceiver(self, state, self._own_part)
        self._receivers = StrainReceivers(self._stride, self, self._cache)
        self._groups: list[int] = []
        self._lanes: dict[str, _Lane] = {}
        self._events: messages.EventsStatus | None = None
        self._rewinds: dict[str, int] = {}
        self.bus.subscribe(messages.IngestStatus, self._receivers.on_status)
        self.bus.subscribe(messages.EventsStatus, self._on_events)
        self.bus.subscribe(messages.TriggerRequest, self._on_request)

    def tasks(self) -> list[Task]:
        return [self._cache.run(), self._work()]

    def ready(self) -> bool:
        return self._cache.complete and self._events is not None

    def status(self) -> messages.WorkerStatus:
        lag_s = self._backlog() * self._search.stride_s
        return messages.WorkerStatus(**self.common_status(lag_s), **self._cache.status())

    def _backlog(self) -> int:
        behind = (
            (self._receivers[name].next or 0) - lane.cursor for name, lane in self._lanes.items()
        )
        return max([0, *behind])

    def _own_part(self, factors: Factors, epoch: messages.Epoch) -> Factors:
        groups = shard_groups(epoch.costs, self._shard, self._shards)
        own = replace(factors, groups=tuple(factors.groups[number] for number in groups))
        if not self._cache.layout:
            count = sum(len(group.q) for group in own.groups)
            _log.info("searching %d templates in %d groups", count, len(groups))
            warm_up_kernels(factors, with_candidates=False)
        self._groups = groups
        return own

    def _on_events(self, status: messages.EventsStatus) -> None:
        require_stride(status.stride, self._stride)
        self._events = status

    def _on_request(self, request: messages.TriggerRequest) -> None:
        lane = self._lanes.get(request.detector)
        if request.shard != self._shard or lane is None:
            return
        if request.first in lane.sent:
            for sequence in sorted(n for n in lane.sent if request.first <= n < request.end):
                self.bus.publish(lane.sent[sequence])
        elif request.first < lane.publish_from or request.first < min(lane.sent, default=0):
            self._rewinds[request.detector] = request.first
            self.wake.set()

    async def _work(self) -> None:
        while True:
            self._place_lanes()
            worked = False
            for name, lane in sorted(self._lanes.items(), key=lambda item: item[1].cursor):
                if step := self._receivers[name].take(lane.cursor, lane.epoch):
                    self._finish(
                        name, lane, await asyncio.to_thread(self._stride_of, name, lane, step)
                    )
                    worked = True
                    break
            self.note = "" if self._events else "waiting for the events service"
            if not self._cache.loaded:
                self.note = self.note or "waiting for factors"
            self.progress(made=worked, work_left=self._backlog() > 0)
            if not worked:
                await until_set(self.wake, 0.1)

    def _place_lanes(self) -> None:
        """Start each detector where `events` needs it, and skip what it no longer does."""
        warm_up = strides_in(_WARM_UP_S, self._stride)
        for name, feed in self._receivers.items():
            if self._events is None or feed.oldest is None:
                continue
            lane, wanted = self._lanes.get(name), max(self._events.next or 0, feed.oldest)
            rewind = self._rewinds.pop(name, None)
            if lane and rewind is not None and feed.oldest <= rewind:
                wanted = rewind
            elif lane and lane.cursor >= max(feed.oldest, wanted - 2 * warm_up):
                continue
            elif lane:
                skipped_s = (wanted - lane.cursor) * self._search.stride_s
                self.metrics.skipped.labels(name).inc(skipped_s)
            cursor = max(wanted - warm_up, feed.oldest)
            self._lanes[name] = _Lane(cursor, wanted, engine=lane.engine if lane else None)

    def _stride_of(self, name: str, lane: _Lane, step: Step) -> messages.Triggers:
        triggers, variance = NO_TRIGGERS, np.empty(0)
        with self.metrics.working("search", self._search.stride_s / len(self._lanes)):
            if refill := step.refill:
                lane.epoch = refill.epoch.id
                if self._groups:
                    lane.engine = lane.engine or Engine(refill.factors, self._search, self._mapper)
                    lane.engine.switch(refill.factors, refill.epoch.id, refill.past)
            if lane.engine is not None:
                lane.engine.budget_s = self._search.stride_s / len(self._lanes)
                triggers = lane.engine.process(step.block)
                self.metrics.dropped.labels("ringing").inc(lane.engine.ringing_skipped)
                variance = lane.engine.correlator.variance
        if len(triggers) > _MOST_TRIGGERS:
            self.metrics.dropped.labels("triggers").inc(len(triggers) - _MOST_TRIGGERS)
            triggers = triggers[np.sort(np.argsort(triggers["snr"])[-_MOST_TRIGGERS:])]
        self.metrics.triggers.labels(name).inc(len(triggers) * (lane.cursor >= lane.publish_from))
        return messages.Triggers(
            detector=name,
            sequence=lane.cursor,
            stride=self._stride,  # type: ignore[arg-type]
            shard=self._shard,
            shards=self._shards,
            layout=self._cache.layout,
            triggers=triggers.tobytes(),
            groups=np.array(self._groups, "<u4").tobytes(),
            variance=variance.astype("<f8").tobytes(),
            arrived_unix=step.arrived_unix,
        )

    def _finish(self, name: str, lane: _Lane, batch: messages.Triggers) -> None:
        lane.cursor += 1
        if batch.sequence >= lane.publish_from:
            self.bus.publish(batch)
            lane.sent[batch.sequence] = batch
            lane.sent.pop(batch.sequence - strides_in(2 * AHEAD_S, self._stride), None)
            self.metrics.strides.labels(name).inc()
            self.metrics.since_arrival("search", batch.arrived_unix)
