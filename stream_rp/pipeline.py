"""The stages joined in one process."""

from collections.abc import Mapping
from dataclasses import dataclass

from stream_rp.arrays import Array
from stream_rp.clock import to_ns
from stream_rp.coverage import Coverage
from stream_rp.events.candidate import Candidate
from stream_rp.events.clustering import CandidateFinder
from stream_rp.factors.model import Factors
from stream_rp.noise import conditioning
from stream_rp.noise.blocks import StrainBlock
from stream_rp.parallel import Mapper
from stream_rp.search.engine import Engine
from stream_rp.settings import SearchSettings


class DetectorSearch:
    """One detector's way from raw strain to triggers."""

    def __init__(self, factors: Factors, search: SearchSettings, mapper: Mapper) -> None:
        self._search = search
        self._mapper = mapper
        self.factors = factors
        self.coverage = Coverage()
        self.restart()

    def restart(self) -> None:
        """Forget the buffered past, so that the next block may lie at any later time."""
        self._conditioner = conditioning.Conditioner(
            self.factors.whitening, self._search.gate_threshold, self.factors.history_s
        )
        self._engine = Engine(self.factors, self._search, self._mapper)

    @property
    def delay(self) -> int:
        """The look-ahead: how many samples the searched merger times lag the raw data."""
        return conditioning.DELAY + self._engine.delay

    def process(self, block: StrainBlock) -> Array:
        """Take one stride of raw strain and return its triggers."""
        whitened = self._conditioner.process(block)
        self.coverage.add_raw(block)
        self.coverage.add_whitened(whitened)
        return self._engine.process(whitened)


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
            name: DetectorSearch(own, search, mapper) for name, own in factors.items()
        }
        self.finder = CandidateFinder(search.ranking_threshold)
        self.delay = max(detector.delay for detector in self.detectors.values())

    def process(self, blocks: Mapping[str, StrainBlock]) -> StrideResult:
        """Take the same stride of every detector."""
        triggers = {name: own.process(blocks[name]) for name, own in self.detectors.items()}
        end = max(block.span.end for block in blocks.values()) - self.delay
        return StrideResult(triggers, self.finder.process(triggers, to_ns(end)).final)
