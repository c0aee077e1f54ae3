"""The service that puts the worker stage on the bus, for one shard of the bank."""

import asyncio
import logging
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from stream_rp.core.parallel import Mapper
from stream_rp.core.time import strides_in, to_samples
from stream_rp.search.triggers import TRIGGER
from stream_rp.settings import SearchSettings
from stream_rp.stages.messages import Epoch
from stream_rp.stages.worker import Worker, warm_up_worker
from stream_rp_services.bus import messages
from stream_rp_services.bus.address import BrokerAddress
from stream_rp_services.bus.factor_receiver import FactorReceiver
from stream_rp_services.bus.service import AHEAD_S, Service, Task, require_stride
from stream_rp_services.bus.strain_receiver import Received, StrainReceivers
from stream_rp_services.runtime.lifetime import until_set

_log = logging.getLogger(__name__)
_WARM_UP_S = 8
"""What is searched unseen after a jump, for the variance and each template's last trigger."""
_MOST_TRIGGERS = 250_000
"""What fits into one message. Only a glitch in a huge shard has more; the loudest are kept."""


@dataclass
class _Place:
    """Where the search of one detector stands."""

    next: int
    publish_from: int
    epoch: int | None = None
    """The epoch of the sliding buffer, or None if that has to be refilled."""
    sent: dict[int, messages.Triggers] = field(default_factory=dict)


class WorkerService(Service):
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
        self._shard = shard
        self._shards = shards
        self._stride_s = search.stride_s
        self._stride = to_samples(search.stride_s)
        self._stage = Worker(search, mapper, shard=shard, shards=shards)
        self._factors = FactorReceiver(self, state, self._prepare)
        self._strain = StrainReceivers(self._stride, self, self._factors)
        self._places: dict[str, _Place] = {}
        self._events: messages.EventsStatus | None = None
        self._rewinds: dict[str, int] = {}
        self._withdrawals: dict[str, tuple[int, float] | None] = {}
        self.bus.subscribe(messages.IngestStatus, self._strain.on_status)
        self.bus.subscribe(messages.EventsStatus, self._on_events)
        self.bus.subscribe(messages.TriggerRequest, self._on_request)

    def tasks(self) -> list[Task]:
        return [self._factors.run(), self._work()]

    def ready(self) -> bool:
        return self._factors.complete and self._events is not None

    def status(self) -> messages.WorkerStatus:
        lag_s = self._backlog() * self._stride_s
        return messages.WorkerStatus(**self.common_status(lag_s), **self._factors.status())

    def _backlog(self) -> int:
        behind = ((self._strain[name].next or 0) - own.next for name, own in self._places.items())
        return max([0, *behind])

    def _prepare(self, epoch: Epoch) -> None:
        if not self._factors.layout:
            groups = [epoch.factors.groups[number] for number in self._stage.own_groups(epoch)]
            templates = sum(group.size for group in groups)
            _log.info("searching %d templates in %d groups", templates, len(groups))
            warm_up_worker(epoch.factors)

    def _on_events(self, status: messages.EventsStatus) -> None:
        require_stride(status.stride, self._stride)
        self._events = status

    def _on_request(self, request: messages.TriggerRequest) -> None:
        place = self._places.get(request.detector)
        if request.shard != self._shard or place is None:
            return
        if request.first in place.sent:
            for sequence in sorted(n for n in place.sent if request.first <= n < request.end):
                self.bus.publish(place.sent[sequence])
        elif request.first < place.publish_from or request.first < min(place.sent, default=0):
            self._rewinds[request.detector] = request.first
            self.wake.set()

    async def _work(self) -> None:
        while True:
            self._find_places()
            worked = await self._search_earliest()
            self.note = "" if self._events else "waiting for the events service"
            if not self._factors.loaded:
                self.note = self.note or "waiting for factors"
            self.progress(made=worked, work_left=self._backlog() > 0)
            if not worked:
                await until_set(self.wake, 0.1)

    def _find_places(self) -> None:
        """Start each detector where `events` needs it, and skip what it no longer does."""
        warm_up = strides_in(_WARM_UP_S, self._stride)
        for name, receiver in self._strain.items():
            if self._withdrawals.get(name) != receiver.withdrawal:
                self._withdrawals[name] = receiver.withdrawal
                self._places.pop(name, None)
                self._stage.engines.pop(name, None)
            if self._events is None or receiver.oldest is None:
                continue
            place = self._places.get(name)
            wanted = max(self._events.next or 0, receiver.oldest)
            rewind = self._rewinds.pop(name, None)
            if place and rewind is not None and receiver.oldest <= rewind:
                wanted = rewind
            elif place and place.next >= max(receiver.oldest, wanted - 2 * warm_up):
                continue
            elif place:
                self.metrics.skipped.labels(name).inc((wanted - place.next) * self._stride_s)
            self._places[name] = _Place(max(wanted - warm_up, receiver.oldest), wanted)

    async def _search_earliest(self) -> bool:
        """Search the earliest stride of any detector that is at hand, if there is one."""
        for name, place in sorted(self._places.items(), key=lambda item: item[1].next):
            received = self._strain[name].take(place.next, place.epoch)
            if received is None:
                continue
            batch = await asyncio.to_thread(self._search, name, place.next, received)
            place.epoch = received.stride.block.epoch
            place.next += 1
            if batch.sequence >= place.publish_from:
                self._publish(place, batch)
            return True
        return False

    def _search(self, detector: str, sequence: int, received: Received) -> messages.Triggers:
        share_s = self._stride_s / len(self._places)
        with self.metrics.working("search", share_s):
            batch = self._stage.process(detector, received.stride)
        self.metrics.dropped.labels("ringing").inc(batch.capped_groups)
        triggers = batch.triggers
        if len(triggers) > _MOST_TRIGGERS:
            self.metrics.dropped.labels("triggers").inc(len(triggers) - _MOST_TRIGGERS)
            triggers = triggers[np.sort(np.argsort(triggers["snr"])[-_MOST_TRIGGERS:])]
        return messages.Triggers(
            detector=detector,
            sequence=sequence,
            stride=self._stride,  # type: ignore[arg-type]
            shard=self._shard,
            shards=self._shards,
            layout=self._factors.layout,
            triggers=triggers.tobytes(),
            groups=batch.groups.astype("<u4").tobytes(),
            variance=batch.variance.astype("<f8").tobytes(),
            arrived_unix=received.arrived_unix,
        )

    def _publish(self, place: _Place, batch: messages.Triggers) -> None:
        self.bus.publish(batch)
        place.sent[batch.sequence] = batch
        place.sent.pop(batch.sequence - strides_in(2 * AHEAD_S, self._stride), None)
        self.metrics.triggers.labels(batch.detector).inc(len(batch.triggers) // TRIGGER.itemsize)
        self.metrics.strides.labels(batch.detector).inc()
        self.metrics.since_arrival("search", batch.arrived_unix)
