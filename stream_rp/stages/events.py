"""The events stage: all detectors' strides and triggers in, ranked candidates and slides out.

It keeps a sliding buffer for each detector, as the workers do. That is how it gets the SNR series
of any template in a detector below threshold, with no round trip to a worker.
"""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace

from stream_rp.bank.population import DEFAULT_POPULATION, Population
from stream_rp.core.arrays import Array
from stream_rp.core.time import to_sample
from stream_rp.events.candidate import Candidate
from stream_rp.events.glitch_model import DEFAULT_GLITCH_MODEL, GlitchModel
from stream_rp.events.glitch_rates import GlitchMemory
from stream_rp.events.ranker import Ranked, Ranker
from stream_rp.events.site import KEPT_S
from stream_rp.events.snapshot import gather
from stream_rp.factors.model import Factors
from stream_rp.inference.observation import Observation, observe
from stream_rp.inference.rough import guess_source
from stream_rp.noise.blocks import Unfit
from stream_rp.search.correlator import Correlator
from stream_rp.search.gates import GateReviewer
from stream_rp.search.shared_noise import SHARED, SharedNoise
from stream_rp.search.snr_source import SnrSource
from stream_rp.search.subtraction import GlitchSubtractor
from stream_rp.search.triggers import as_stored, by_time, join
from stream_rp.settings import SearchSettings
from stream_rp.stages.findings import Capture, Details, Findings
from stream_rp.stages.messages import Stride, TriggerBatch
from stream_rp.stages.worker import warm_up_worker

_log = logging.getLogger(__name__)


class Events:
    """Joins the shards of all detectors, stride by stride, and ranks what they hold."""

    def __init__(
        self,
        factors: Factors,
        search: SearchSettings,
        population: Population = DEFAULT_POPULATION,
        glitches: GlitchMemory | None = None,
        glitch_model: GlitchModel = DEFAULT_GLITCH_MODEL,
    ) -> None:
        self._search = search
        self._population = population
        self.glitches = glitches or GlitchMemory()
        self._rankers = {
            cut: Ranker(factors, cut, search, population, self.glitches, glitch_model)
            for cut in range(len(factors.settings.cuts_hz))
            if factors.groups_of(cut)
        }
        self._shared_noise = SharedNoise()
        self._gates = GateReviewer(search)
        self._correlators: dict[str, Correlator] = {}
        self._subtractors: dict[str, GlitchSubtractor] = {}
        self.sources: dict[str, SnrSource] = {}
        """Each detector, as it stands after its latest stride."""

    def process(
        self,
        strides: Mapping[str, Stride],
        batches: Mapping[str, Sequence[TriggerBatch]],
        missing: tuple[str, ...] = (),
    ) -> Findings:
        """Take the same stride of some detectors, with each worker's triggers in it.

        `missing` names the inputs that did not come in time.
        """
        names = sorted(strides)
        correlators = {name: self._slide(name, strides[name]) for name in names}
        triggers = {name: _join_shards(batches[name], correlators[name]) for name in names}
        noisy = {name: correlators[name] for name in names if not strides[name].block.noiseless}
        for name in self._shared_noise.dependent(noisy):
            self.sources[name] = SnrSource(correlators.pop(name))
            strides = {**strides, name: _as_gap(strides[name], SHARED)}
        review = self._gates.review(correlators, triggers)
        for gate in review.loud_gates:
            _log.warning("%s", gate)
        self._correlators.update(review.correlators)
        cleaned = {n: self._subtractor(n).review(review.triggers[n]) for n in correlators}
        sources = {name: SnrSource(own) for name, own in review.correlators.items()}
        self.sources.update(sources)

        factors = self.sources[names[0]].factors
        ranked = Ranked()
        for cut, ranker in self._rankers.items():
            own = cleaned
            if len(self._rankers) > 1:
                cuts = factors.templates.cut
                own = {
                    name: table[cuts[table["template_id"]] == cut] for name, table in own.items()
                }
            ranked += ranker.process(own, sources, missing)
        return Findings(
            strides=strides,
            triggers={name: as_stored(review.triggers[name], factors) for name in names},
            ranked=ranked,
            loud_gates=review.loud_gates,
        )

    def flush(self) -> Findings:
        """Make the open candidates final, since the data have stopped."""
        return Findings(ranked=sum((own.flush() for own in self._rankers.values()), Ranked()))

    def first_guess(self, candidate: Candidate) -> Details:
        """Return the source of a candidate that the latest stride has made, with no snapshots."""
        observation = observe(candidate.description, self.sources, self._population)
        return self._guessed(observation) if observation else Details()

    def capture(self, candidate: Candidate) -> Capture:
        """Take the series of a candidate that has just become final. It is quick."""
        time, template = to_sample(candidate.time_ns), candidate.description.template.id
        sources = {name: own.normalized_at(time, template) for name, own in self.sources.items()}
        observation = observe(candidate.description, sources, self._population)
        descriptions = observation.descriptions if observation else [candidate.description]
        snapshots = {own.template.id: gather(own.detectors, sources) for own in descriptions}
        return Capture(snapshots, observation)

    def details(self, capture: Capture) -> Details:
        """Guess at a captured candidate's source, and keep what a posterior is sampled from."""
        if capture.observation is None:
            (snapshots,) = capture.snapshots.values()
            return Details(snapshots)
        details = self._guessed(capture.observation)
        assert details.description is not None
        return replace(details, snapshots=capture.snapshots[details.description.template.id])

    def _guessed(self, observation: Observation) -> Details:
        source = guess_source(observation, self._population)
        return Details({}, source.nearest(observation.descriptions), source, observation.excerpt)

    def _subtractor(self, detector: str) -> GlitchSubtractor:
        correlator = self._correlators[detector]
        own = self._subtractors.get(detector)
        if own is None or own.correlator is not correlator:
            own = self._subtractors[detector] = GlitchSubtractor(correlator, self._search)
        return own

    def _slide(self, detector: str, stride: Stride) -> Correlator:
        if stride.refill is not None:
            epoch = stride.refill.epoch
            self._correlators[detector] = Correlator(
                epoch.factors, self._search.stride_s, epoch.id, KEPT_S, stride.refill.past
            )
        self._correlators[detector].push(stride.block)
        return self._correlators[detector]


def _as_gap(stride: Stride, reason: str) -> Stride:
    """Return a stride as the livetime is to count it, when its detector has been left out."""
    unfit = tuple(Unfit(*segment, reason) for segment in stride.block.present)
    return replace(stride, block=replace(stride.block, present=(), searched=(), unfit=unfit))


def _join_shards(batches: Sequence[TriggerBatch], correlator: Correlator) -> Array:
    """Return a detector's triggers by time, and tell its buffer how they were normalized."""
    for batch in batches:
        correlator.variance[batch.groups] = batch.variance
    if len(batches) == 1:
        return batches[0].triggers
    table = join(batch.triggers for batch in batches)
    return by_time(table)


def warm_up_events(factors: Factors) -> None:
    """Rank a made-up coincidence, so that no real stride waits for the compiler."""
    stride, batch = warm_up_worker(factors)
    assert stride.refill is not None
    events = Events(stride.refill.epoch.factors, SearchSettings())
    events.process({"H1": stride, "L1": stride}, {"H1": [batch], "L1": [batch]})
    for candidate in events.flush().ranked.final[:1]:
        events.details(events.capture(candidate))
