"""The four stages in one process, where a message is a function call."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Protocol

from stream_rp.core.time import RATE_HZ, Segment, clip_segments, strides_in, to_samples
from stream_rp.factors.model import Factors
from stream_rp.noise import estimation
from stream_rp.noise.blocks import StrainBlock
from stream_rp.noise.estimation import PsdEstimate
from stream_rp.replay.archive import Archive
from stream_rp.settings import SearchSettings
from stream_rp.simulation.signals import Injection, Injector
from stream_rp.stages.events import Events
from stream_rp.stages.ingest import FirstLook, FirstPsd, Ingest
from stream_rp.stages.messages import (
    Epoch,
    FailedRefactorization,
    Findings,
    Refill,
    Stride,
    TriggerBatch,
)
from stream_rp.stages.refactorizer import Refactorizer
from stream_rp.stages.worker import look_ahead


class StrainReader:
    """An archive's strain, with the injections added."""

    def __init__(
        self,
        archive: Archive,
        injections: Sequence[Injection],
        f_lower_hz: float,
        search: SearchSettings,
    ) -> None:
        self.archive = archive
        self.injections = injections
        self.search = search
        self._f_lower_hz = f_lower_hz
        self._injectors = {name: Injector(name, injections) for name in archive.timelines}

    def alone(self, detector: str) -> "StrainReader":
        """Return a new reader of one detector."""
        archive = replace(self.archive, timelines={detector: self.archive.timelines[detector]})
        return StrainReader(archive, self.injections, self._f_lower_hz, self.search)

    def block(self, detector: str, segment: Segment) -> StrainBlock:
        """Return a detector's strain in `segment`."""
        block = self.archive.timelines[detector].block(segment, self.archive.segment)
        return self._injectors[detector].add(block)

    def stretches(self, factors: Factors) -> list[range]:
        """Return the first samples of the strides that a search with these factors goes through."""
        return self.archive.stretches(
            stride=to_samples(self.search.stride_s),
            flush=look_ahead(factors.settings),
            bridge=factors.history_s * RATE_HZ,
        )

    def first_psd(self, detector: str, within: Segment, *, checking: bool) -> FirstPsd:
        """Read ahead, from a detector's first strain in `within`, until there is a first PSD."""
        first = FirstPsd(detector, self._f_lower_hz, self.search, checking=checking)
        stride = to_samples(self.search.stride_s)
        bridge = estimation.WINDOW_S * RATE_HZ
        for window in clip_segments([within], self.archive.segment):
            own = replace(self.alone(detector).archive, segment=window)
            for stretch in own.stretches(stride, RATE_HZ, bridge):
                for start in stretch:
                    first.add(self.block(detector, Segment(start, start + stride)))
                    if first.result:
                        return first
                first.pause(for_good=True)
                if first.result:
                    return first
        return first


class TriggerSource(Protocol):
    """The worker stage, or something that has its triggers stored."""

    def process(self, detector: str, stride: Stride) -> TriggerBatch: ...


class DetectorPipeline:
    """One detector's strain through the ingest, with the refactorizer beside it.

    An update holds the strain up, so its factors take over at the very next stride.
    """

    def __init__(self, detector: str, refactorizer: Refactorizer, search: SearchSettings) -> None:
        self._detector = detector
        self._refactorizer = refactorizer
        self._search = search
        self._stride = to_samples(search.stride_s)
        self._ingest: Ingest | None = None
        self._look = FirstLook()
        self.epoch = Epoch(0, refactorizer.factors[detector])
        self.failures: list[FailedRefactorization] = []
        self.estimate: PsdEstimate | None = None
        self.drift = 0.0
        """The loss that `estimate` showed, before any update."""

    def restart(self, look: FirstLook | None) -> None:
        """Begin a new stream, at any later time, whose beginning may have been looked at."""
        self._ingest = None
        self._look = look or FirstLook()
        if self._look.estimate is not None:
            self._follow(self._look.estimate)

    def process(self, block: StrainBlock) -> Stride | None:
        """Whiten the next raw stride. The stream begins with the first that has strain."""
        factors = self.epoch.factors
        refill = None
        if self._ingest is None:
            if not block.has_strain:
                return None
            self._ingest = Ingest(
                self._detector,
                self._search,
                first=block.start // self._stride,
                whitening=factors.whitening,
                epoch=self.epoch.id,
                history_s=factors.history_s,
                look=self._look,
            )
            refill = Refill(self.epoch, past=())
        ingest = self._ingest
        if ingest.epoch != self.epoch.id:
            ingest.switch(factors.whitening, self.epoch.id)
            first = ingest.next - strides_in(factors.history_s, self._stride)
            blocks = ingest.past(first, ingest.next)
            refill = Refill(self.epoch, [one for b in blocks for one in b.strides(self._stride)])
        stride = Stride(ingest.process(block), refill)
        if estimate := ingest.estimate_psd():
            self._follow(estimate)
        return stride

    def update(self, estimate: PsdEstimate) -> None:
        """Refactorize for an estimate."""
        outcome = self._refactorizer.update(self._detector, estimate)
        if isinstance(outcome, FailedRefactorization):
            self.failures.append(outcome)
        else:
            factors = self._refactorizer.factors[self._detector]
            self.epoch = Epoch(self.epoch.id + 1, factors, outcome)

    def _follow(self, estimate: PsdEstimate) -> None:
        due = self._refactorizer.observe(self._detector, estimate)
        self.estimate = estimate
        self.drift = self._refactorizer.drift[self._detector]
        if due:
            self.update(estimate)


class Pipeline:
    """The whole search, stride by stride, of the detectors that the refactorizer has started."""

    def __init__(
        self,
        refactorizer: Refactorizer,
        worker: TriggerSource,
        events: Events,
        search: SearchSettings,
    ) -> None:
        self.detectors = {
            name: DetectorPipeline(name, refactorizer, search)
            for name in sorted(refactorizer.factors)
        }
        self.worker = worker
        self.events = events

    def process(self, blocks: Mapping[str, StrainBlock]) -> Findings:
        """Take the same raw stride of every detector."""
        strides = {}
        batches = {}
        for name, detector in self.detectors.items():
            if stride := detector.process(blocks[name]):
                strides[name] = stride
                batches[name] = [self.worker.process(name, stride)]
        return self.events.process(strides, batches) if strides else Findings()
