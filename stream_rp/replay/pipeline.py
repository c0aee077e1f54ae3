"""The stages in one process, where a message is a function call."""

from collections.abc import Iterator, Mapping, Sequence

from stream_rp.core.parallel import running_ahead
from stream_rp.core.time import strides_in, to_samples
from stream_rp.factors.model import Factors
from stream_rp.noise.blocks import StrainBlock
from stream_rp.noise.estimation import PsdEstimate
from stream_rp.settings import SearchSettings
from stream_rp.stages.events import Events
from stream_rp.stages.findings import Findings
from stream_rp.stages.ingest import FirstNoise, Ingest
from stream_rp.stages.messages import Epoch, FailedRefactorization, Refill, Stride, TriggerBatch
from stream_rp.stages.refactorizer import Refactorizer
from stream_rp.stages.worker import Worker


class DetectorPipeline:
    """One detector's strain through the ingest, with the refactorizer beside it.

    An update holds the strain up, so it takes over at the very next stride. Its factors are built
    only when a stride is searched with them, so strain can be passed over at the ingest's cost.
    """

    def __init__(
        self,
        detector: str,
        refactorizer: Refactorizer,
        search: SearchSettings,
        replacing: Factors | None = None,
    ) -> None:
        self._replacing = replacing
        """The factors that were in use until this pipeline took over."""
        self._detector = detector
        self._refactorizer = refactorizer
        self._search = search
        self._stride = to_samples(search.stride_s)
        self._first_factors = refactorizer.factors[detector]
        self._ingest: Ingest | None = None
        self._first_noise = FirstNoise()
        self._filter_id = 0
        self._unbuilt: PsdEstimate | None = None
        """The estimate that the filter is made for, if the factors are not."""
        self._needs_refill = True
        self.epoch = Epoch(0, self._first_factors)
        self.failures: list[FailedRefactorization] = []
        self.estimate: PsdEstimate | None = None
        self.drift = 0.0
        """The loss that `estimate` showed, before any update."""

    def restart(self, first_noise: FirstNoise | None, *, quietly: bool = False) -> None:
        """Begin a new stream, at any later time, whose first noise may be known."""
        self._ingest = None
        self._first_noise = first_noise or FirstNoise()
        if self._first_noise.estimate is not None:
            self._follow(self._first_noise.estimate, quietly=quietly)

    def process(self, block: StrainBlock) -> Stride | None:
        """Whiten the next raw stride. The stream begins with the first that has strain."""
        if self._ingest is None and not block.has_strain:
            return None
        self._build()
        ingest = self._ingest_for(block)
        refill = None
        if self._needs_refill:
            first = ingest.next - strides_in(self.epoch.factors.history_s, self._stride)
            blocks = ingest.past(first, ingest.next)
            refill = Refill(self.epoch, [one for b in blocks for one in b.strides(self._stride)])
            self._needs_refill = False
        stride = Stride(ingest.process(block), refill)
        if estimate := ingest.estimate_psd():
            self._follow(estimate, quietly=False)
        return stride

    def pass_over(self, block: StrainBlock) -> None:
        """Take the next raw stride only to follow the noise."""
        if self._ingest is None and not block.has_strain:
            return
        ingest = self._ingest_for(block)
        ingest.process(block)
        self._needs_refill = True
        if estimate := ingest.estimate_psd():
            self._follow(estimate, quietly=True)

    def update(self, estimate: PsdEstimate) -> None:
        """Change the filter for an estimate's, and the factors with it."""
        if failure := self._refactorizer.change_filter(self._detector, estimate):
            self.failures.append(failure)
        else:
            self._filter_id += 1
            self._unbuilt = estimate

    def _build(self) -> None:
        """Build the factors of the filter. If that fails, go on with the last that were in use."""
        replaced, self._replacing = self._replacing, None
        estimate, self._unbuilt = self._unbuilt, None
        if estimate is None:
            return
        if replaced is not None:
            self._refactorizer.restore(self._detector, replaced)
        outcome = self._refactorizer.update(self._detector, estimate)
        factors = self._refactorizer.factors[self._detector]
        if not isinstance(outcome, FailedRefactorization):
            self.epoch = Epoch(self._filter_id, factors, outcome)
            return
        self.failures.append(outcome)
        if factors is not self.epoch.factors:
            self.epoch = Epoch(self._filter_id + 1, factors)
        self._filter_id = self.epoch.id

    def _ingest_for(self, block: StrainBlock) -> Ingest:
        """Return the ingest, with the filter that is due."""
        whitening = self._refactorizer.filters[self._detector]
        if self._ingest is None:
            self._needs_refill = True
            self._ingest = Ingest(
                self._detector,
                self._search,
                first=block.start // self._stride,
                whitening=whitening,
                epoch=self._filter_id,
                history_s=self._first_factors.history_s,
                first_noise=self._first_noise,
            )
        elif self._ingest.epoch != self._filter_id:
            self._needs_refill = True
            self._ingest.switch(whitening, self._filter_id)
        return self._ingest

    def _follow(self, estimate: PsdEstimate, *, quietly: bool) -> None:
        due = self._refactorizer.observe(self._detector, estimate, quietly=quietly)
        self.estimate = estimate
        self.drift = self._refactorizer.drift[self._detector]
        if due:
            self.update(estimate)


def search_strides(
    strides: Mapping[str, Sequence[Stride | None]], worker: Worker, events: Events
) -> Iterator[Findings]:
    """Pass the same strides of each detector through the worker, and then through events.

    Nothing flows back between the stages, so their order changes no result. On one thread, each
    takes many strides in a row, and finds its code and data in the processor's cache. On more, the
    worker runs ahead while events takes what it has found.
    """
    present = [
        {name: stride for name, stride in zip(strides, own, strict=True) if stride}
        for own in zip(*strides.values(), strict=True)
    ]

    def search(own: Mapping[str, Stride]) -> dict[str, list[TriggerBatch]]:
        return {name: [worker.process(name, stride)] for name, stride in own.items()}

    with running_ahead(worker.mapper, search, present) as searched:
        for own, batches in zip(present, searched, strict=True):
            yield events.process(own, batches) if own else Findings()
