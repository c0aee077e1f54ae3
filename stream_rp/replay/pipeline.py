"""The stages joined in one process."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Protocol

from stream_rp.core.arrays import Array
from stream_rp.core.parallel import Mapper
from stream_rp.core.time import to_samples
from stream_rp.events.background import Background
from stream_rp.events.candidate import Candidate
from stream_rp.events.finder import CandidateFinder
from stream_rp.factors.model import Factors
from stream_rp.noise import conditioning
from stream_rp.noise.blocks import StrainBlock, WhitenedBlock
from stream_rp.noise.estimation import PsdEstimate, PsdTracker
from stream_rp.results.livetime import Livetime
from stream_rp.search.correlator import PEAK_MARGIN_S, Correlator
from stream_rp.search.engine import Engine
from stream_rp.settings import FactorSettings, SearchSettings
from stream_rp.stages.refactorizer import Refactorizer


def look_ahead(settings: FactorSettings) -> int:
    """Return how many samples the searched merger times lag the raw data."""
    return conditioning.DELAY + to_samples(settings.post_merger_s + PEAK_MARGIN_S)


class TriggerSource(Protocol):
    """What turns whitened strides into triggers: the engine, or one that has them stored."""

    correlator: Correlator

    def switch(self, factors: Factors, epoch: int, past: Iterable[WhitenedBlock]) -> None: ...

    def process(self, block: WhitenedBlock) -> Array: ...


EngineMaker = Callable[[Factors, SearchSettings, Mapper], TriggerSource]


class DetectorSearch:
    """One detector's way from raw strain to triggers. Updates happen between two strides."""

    def __init__(
        self,
        name: str,
        factors: Factors,
        search: SearchSettings,
        mapper: Mapper,
        engine: EngineMaker = Engine,
    ) -> None:
        self._search, self._mapper, self._make_engine = search, mapper, engine
        self._tracker = PsdTracker(factors.settings.f_lower_hz)
        self.refactorizer = Refactorizer(name, factors, search.drift_threshold, mapper)
        self.livetime = Livetime()
        self.estimate: PsdEstimate | None = None
        self.drift_seen = 0.0
        """The drift that `estimate` showed, before any update."""
        self.restart()

    def restart(self, ahead: PsdEstimate | None = None) -> None:
        """Forget the buffered past, so that the next block may lie at any later time.

        `ahead` is the PSD of the data to come, if it is known.
        """
        if ahead is not None and self._search.refactorize:
            self.refactorizer.observe(ahead)
            if self.refactorizer.drift > self._search.drift_threshold:
                self.livetime.add_update(self.refactorizer.update(ahead))
        factors = self.refactorizer.factors
        self._conditioner = conditioning.Conditioner(
            factors.whitening, self._search, factors.history_s
        )
        self._engine = self._make_engine(factors, self._search, self._mapper)

    @property
    def correlator(self) -> Correlator:
        """The factors in use, with the data that they have seen."""
        return self._engine.correlator

    def process(self, block: StrainBlock) -> Array:
        """Take one stride of raw strain and return its triggers."""
        if self.refactorizer.factors is not self.correlator.factors:
            self._switch()
        whitened = self._conditioner.process(block)
        self.livetime.add_block(whitened)
        triggers = self._engine.process(whitened)
        if self._tracker.update(self._conditioner.history):
            self.estimate = self._tracker.estimate()
            due = self.refactorizer.observe(self.estimate)
            self.drift_seen = self.refactorizer.drift
            if due and self._search.refactorize:
                self.update(self.estimate)
        return triggers

    def update(self, estimate: PsdEstimate) -> None:
        """Refactorize. Filter and factors switch together before the next stride."""
        self.livetime.add_update(self.refactorizer.update(estimate))

    def _switch(self) -> None:
        factors, epoch = self.refactorizer.factors, self.correlator.epoch + 1
        self._conditioner.switch(factors.whitening, epoch)
        past = self._conditioner.past().strides(self.correlator.stride)
        self._engine.switch(factors, epoch, past)


@dataclass(frozen=True)
class StrideResult:
    """The triggers of one stride by detector, and the candidates that became final in it."""

    triggers: Mapping[str, Array]
    candidates: list[Candidate]


class Pipeline:
    """The whole search for several detectors, stride by stride."""

    def __init__(
        self,
        factors: Mapping[str, Factors],
        search: SearchSettings,
        background: Background,
        mapper: Mapper = map,
        engines: Callable[[str], EngineMaker] = lambda _: Engine,
    ) -> None:
        self.detectors = {
            name: DetectorSearch(name, own, search, mapper, engines(name))
            for name, own in factors.items()
        }
        self.finder = CandidateFinder(search, background)

    @property
    def correlators(self) -> dict[str, Correlator]:
        """Each detector's correlator."""
        return {name: own.correlator for name, own in self.detectors.items()}

    @property
    def factors(self) -> Factors:
        """One detector's factors, for what all have in common."""
        return self._any.factors

    @property
    def _any(self) -> Correlator:
        return next(iter(self.detectors.values())).correlator

    def process(self, blocks: Mapping[str, StrainBlock]) -> StrideResult:
        """Take the same stride of every detector."""
        triggers = {name: own.process(blocks[name]) for name, own in self.detectors.items()}
        findings = self.finder.process(self._any.owned, triggers, self.correlators)
        return StrideResult(triggers, findings.final)
