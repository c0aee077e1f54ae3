"""One detector's whitened strides as they come off the bus: any order, twice, or not at all."""

from dataclasses import dataclass

from stream_rp.factors.model import Factors
from stream_rp.noise.blocks import WhitenedBlock
from stream_rp_services.bus import conversions, messages
from stream_rp_services.bus.factor_receiver import FactorReceiver
from stream_rp_services.bus.service import AHEAD_S, Service, require_stride, strides_in
from stream_rp_services.runtime.lifetime import RateLimiter

_MOST_EPOCHS = 2


@dataclass(frozen=True)
class Refill:
    """What a sliding buffer needs to start, or to change its epoch."""

    factors: Factors
    epoch: messages.Epoch
    past: list[WhitenedBlock]


@dataclass(frozen=True)
class Step:
    """A stride, and the refill that has to come before it, if any."""

    block: WhitenedBlock
    arrived_unix: float
    refill: Refill | None = None


class StrainReceiver:
    """Keeps the recent strides of the latest epochs, and asks for those that it lacks."""

    def __init__(self, detector: str, stride: int, service: Service, cache: FactorReceiver) -> None:
        self._detector, self._stride, self._service, self._cache = detector, stride, service, cache
        self._tapes: dict[int, dict[int, Step]] = {}
        self._asking = RateLimiter(0.5)
        self.oldest: int | None = None
        self.next: int | None = None
        """The ingest has made the strides from `oldest` up to this one."""

    def on_status(self, status: messages.IngestStatus) -> None:
        """Follow the ingest."""
        require_stride(status.stride, self._stride)
        if status.epoch is not None:
            self.oldest, self.next = status.oldest, status.next
            self._cache.in_use[self._detector] = status.epoch

    def on_strain(self, message: messages.Strain) -> None:
        """Keep the strides that are new."""
        require_stride(message.stride, self._stride)
        tape = self._tapes[message.epoch] = self._tapes.pop(message.epoch, {})
        if len(self._tapes) > _MOST_EPOCHS:
            del self._tapes[next(iter(self._tapes))]
        strides = conversions.whitened_block(message).strides(self._stride)
        for sequence, block in enumerate(strides, message.sequence):
            if sequence in tape:
                self._service.metrics.duplicates.inc()
            else:
                tape[sequence] = Step(block, message.arrived_unix)
        if message.live and self.next is not None:
            self.next = max(self.next, message.sequence + 1)
            self._cache.in_use[self._detector] = message.epoch
        offer = self._cache.offers.get(self._detector)
        kept = strides_in((offer.history_s if offer else 0) + 2 * AHEAD_S, self._stride)
        if len(tape) > 5 * kept // 4:
            head = message.sequence if self.next is None else self.next
            for sequence in sorted(tape, key=lambda number: abs(number - head))[kept:]:
                del tape[sequence]

    def take(self, sequence: int, epoch: int | None) -> Step | None:
        """Return a stride if it can be had now. The buffer holds those before it, in `epoch`."""
        if epoch is not None and (step := self._tapes.get(epoch, {}).get(sequence)):
            return step
        current = self._cache.in_use.get(self._detector)
        if self.oldest is None or self.next is None or not self.oldest <= sequence < self.next:
            return None
        if current not in self._cache.loaded and current != epoch:
            return None
        assert current is not None
        tape = self._tapes.get(current, {})
        if current == epoch:
            self._ask([n for n in range(sequence, self.next) if n not in tape])
            return None
        factors, offer = self._cache.loaded[current]
        first = max(self.oldest, sequence - strides_in(offer.history_s, self._stride))
        if any(n not in tape for n in range(sequence, first - 1, -1)):
            self._ask([n for n in range(first, self.next) if n not in tape])
            return None
        refill = Refill(factors, offer, [tape[n].block for n in range(first, sequence)])
        return Step(tape[sequence].block, tape[sequence].arrived_unix, refill)

    def _ask(self, lacking: list[int]) -> None:
        if self._asking.due(lacking[0] // strides_in(4, self._stride)):
            self._service.metrics.resends.inc()
            self._service.bus.publish(
                messages.StrainRequest(
                    detector=self._detector, first=lacking[0], end=lacking[-1] + 1
                )
            )


class StrainReceivers(dict[str, StrainReceiver]):
    """A feed for every detector that is heard of."""

    def __init__(self, stride: int, service: Service, cache: FactorReceiver) -> None:
        super().__init__()
        self._stride, self._service, self._cache = stride, service, cache
        service.bus.subscribe(messages.Strain, self._on_strain)

    def __missing__(self, detector: str) -> StrainReceiver:
        self[detector] = StrainReceiver(detector, self._stride, self._service, self._cache)
        return self[detector]

    def on_status(self, status: messages.IngestStatus) -> None:
        """Follow an ingest."""
        self[status.detector].on_status(status)
        self._service.wake.set()

    def _on_strain(self, message: messages.Strain) -> None:
        self[message.detector].on_strain(message)
        self._service.wake.set()
