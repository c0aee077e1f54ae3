"""The stages joined in one process."""

from collections.abc import Mapping
from dataclasses import dataclass

from stream_rp.account import Account
from stream_rp.arrays import Array
from stream_rp.clock import to_ns
from stream_rp.events.candidate import Candidate
from stream_rp.events.clustering import CandidateFinder
from stream_rp.factors.model import Factors
from stream_rp.factors.refactorizer import Refactorizer
from stream_rp.noise import conditioning
from stream_rp.noise.blocks import StrainBlock
from stream_rp.noise.estimation import PsdEstimate, PsdTracker
from stream_rp.parallel import Mapper
from stream_rp.search.engine import Engine
from stream_rp.settings import SearchSettings


class DetectorSearch:
    """One detector's way from raw strain to triggers. Updates happen between two strides."""

    def __init__(self, name: str, factors: Factors, search: SearchSettings, mapper: Mapper) -> None:
        self._search = search
        self._mapper = mapper
        self._tracker = PsdTracker(factors.settings.f_lower_hz)
        self.refactorizer = Refactorizer(name, factors, search.drift_threshold, mapper)
        self.account = Account()
        self.restart()

    def restart(self, ahead: PsdEstimate | None = None) -> None:
        """Forget the buffered past, so that the next block may lie at any later time.

        `ahead` is the PSD of the data to come, if it is known.
        """
        if ahead is not None and self._search.refactorize:
            self.refactorizer.observe(ahead)
            if self.refactorizer.drift > self._search.drift_threshold:
                self.account.add_update(self.refactorizer.update(ahead))
        factors = self.refactorizer.factors
        self._conditioner = conditioning.Conditioner(
            factors.whitening, self._search.gate_threshold, factors.history_s
        )
        self._engine = Engine(factors, self._search, self._mapper)

    @property
    def delay(self) -> int:
        """The look-ahead: how many samples the searched merger times lag the raw data."""
        return conditioning.DELAY + self._engine.delay

    def process(self, block: StrainBlock) -> Array:
        """Take one stride of raw strain and return its triggers."""
        whitened = self._conditioner.process(block)
        self.account.add_raw(block)
        self.account.add_whitened(whitened)
        triggers = self._engine.process(whitened)
        if self._search.refactorize and self._tracker.update(self._conditioner.history):
            estimate = self._tracker.estimate()
            if self.refactorizer.observe(estimate):
                self.update(estimate)
        return triggers

    def update(self, estimate: PsdEstimate) -> None:
        """Refactorize, and switch filter and factors together before the next stride."""
        self.account.add_update(self.refactorizer.update(estimate))
        factors = self.refactorizer.factors
        if factors is not self._engine.factors:
            past = self._conditioner.switch(factors.whitening, self._engine.epoch + 1)
            self._engine.switch(factors, past)


@dataclass(frozen=True)
class StrideResult:
    """The triggers of one stride by detector, and the candidates that became final in it."""

    triggers: Mapping[str, Array]
    candidates: list[Candidate]


class Pipeline:
    """The whole search for several detectors, stride by stride."""

    def __init__(
        self, factors: Mapping[str, Factors], search: SearchSettings, mapper: Mapper = map
    ) -> None:
        self.detectors = {
            name: DetectorSearch(name, own, search, mapper) for name, own in factors.items()
        }
        self.finder = CandidateFinder(search.ranking_threshold)
        self.delay = max(detector.delay for detector in self.detectors.values())

    def process(self, blocks: Mapping[str, StrainBlock]) -> StrideResult:
        """Take the same stride of every detector."""
        triggers = {name: own.process(blocks[name]) for name, own in self.detectors.items()}
        end = max(block.span.end for block in blocks.values()) - self.delay
        return StrideResult(triggers, self.finder.process(triggers, to_ns(end)).final)
