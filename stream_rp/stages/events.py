"""The events stage: all detectors' strides and triggers in, candidates out.

It keeps a sliding buffer for each detector, as the workers do. That is how it gets the SNR series
of any template in a detector below threshold, with no round trip to a worker.
"""

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from stream_rp.core.arrays import Array
from stream_rp.core.time import to_sample
from stream_rp.events.background import Background
from stream_rp.events.candidate import Candidate
from stream_rp.events.finder import CandidateFinder
from stream_rp.events.gated import GateReviewer
from stream_rp.events.network import KEPT_S
from stream_rp.events.significance import final_far_hz
from stream_rp.events.snapshot import gather
from stream_rp.factors.model import Factors
from stream_rp.inference.source import infer, observe
from stream_rp.search.correlator import Correlator
from stream_rp.search.engine import group_thresholds
from stream_rp.search.triggers import at_merger, join
from stream_rp.settings import SearchSettings
from stream_rp.stages.messages import FinalCandidate, Findings, Record, Stride, TriggerBatch
from stream_rp.stages.worker import warm_up_worker

_log = logging.getLogger(__name__)


class Events:
    """Joins the shards of all detectors, stride by stride.

    Known injections stay out of the background. `injected_ns` gives their ascending times, as
    templates that end at some frequency see them.
    """

    def __init__(
        self,
        factors: Factors,
        search: SearchSettings,
        background: Background,
        injected_ns: Callable[[float], Array] = lambda _: np.empty(0, np.int64),
    ) -> None:
        self._search = search
        self._finders = {
            cut: CandidateFinder(
                factors,
                search,
                background.of_warning(cut_hz) if cut else background,
                cut,
                injected_ns(cut_hz),
            )
            for cut, cut_hz in enumerate(factors.settings.cuts_hz)
            if factors.groups_of(cut)
        }
        self._gates = GateReviewer(search)
        self.background = background
        self.factors = factors
        """The latest factors of any detector, for what all have in common: bank and groups."""
        self.lowest_threshold = float(group_thresholds(factors, search).min())
        self.correlators: dict[str, Correlator] = {}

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
        review = self._gates.review(correlators, triggers)
        for gate in review.loud_gates:
            _log.warning("%s", gate)
        self.correlators.update(review.correlators)
        owned = correlators[names[0]].owned
        announced: list[Candidate] = []
        final: list[Candidate] = []
        for cut, finder in self._finders.items():
            own = {name: self._of_cut(table, cut) for name, table in review.triggers.items()}
            new, closed = finder.process(owned, own, review.correlators, missing)
            announced += new
            final += closed
        advance_ns = self.factors.advance_ns
        return Findings(
            strides=strides,
            triggers={name: at_merger(review.triggers[name], advance_ns) for name in names},
            announced=announced,
            final=final,
            loud_gates=review.loud_gates,
        )

    def flush(self) -> Findings:
        """Make the open candidates final, since the data have stopped."""
        return Findings(final=[one for own in self._finders.values() for one in own.flush()])

    def announcement(self, candidate: Candidate) -> Record:
        """Return a candidate that has just been announced, with a first guess at its source."""
        record = candidate.record(self.factors)
        if observation := observe(candidate, self.correlators):
            source = infer(observation, self.background.population, in_haste=True)
            record |= source.fields(candidate.significance.p_astro)
        return record

    def describe(self, candidate: Candidate) -> FinalCandidate:
        """Add a final candidate's source and series. Call it before the next stride."""
        return self.with_source(self.capture(candidate))

    def capture(self, candidate: Candidate) -> FinalCandidate:
        """Do the quick part of `describe`, which cannot wait for the next stride."""
        time = to_sample(candidate.time_ns)
        correlators = {name: own.normalized_at(time) for name, own in self.correlators.items()}
        return FinalCandidate(
            record=candidate.record(self.factors) | {"revision": candidate.revision + 1},
            candidate=candidate,
            snapshots=gather(candidate, correlators),
            observation=observe(candidate, correlators),
        )

    def with_source(self, final: FinalCandidate) -> FinalCandidate:
        """Do the slow part of `describe`, at any later time, unless it has been done."""
        if final.observation is None:
            return final
        source = infer(final.observation, self.background.population)
        record = final.record | source.fields(final.candidate.significance.p_astro)
        return replace(final, record=record, sky_map=source.sky_map, observation=None)

    def final_far_hz(self, candidate: Candidate) -> float:
        """Return a candidate's estimated rate from all the background so far."""
        finder = self._finders[self.factors.cut_of(candidate.template)]
        return final_far_hz(candidate, finder.background)

    def _of_cut(self, triggers: Array, cut: int) -> Array:
        if len(self._finders) == 1:
            return triggers
        return np.asarray(triggers[triggers["template_id"] // len(self.factors.bank) == cut])

    def _slide(self, detector: str, stride: Stride) -> Correlator:
        if stride.refill is not None:
            epoch = stride.refill.epoch
            self.factors = epoch.factors
            self.correlators[detector] = Correlator(
                epoch.factors, self._search.stride_s, kept_s=KEPT_S
            )
            self.correlators[detector].switch(epoch.factors, epoch.id, stride.refill.past)
        self.correlators[detector].push(stride.block)
        return self.correlators[detector]


def _join_shards(batches: Sequence[TriggerBatch], correlator: Correlator) -> Array:
    """Return a detector's triggers by time, and tell its buffer how they were normalized."""
    for batch in batches:
        correlator.variance[batch.groups] = batch.variance
    if len(batches) == 1:
        return batches[0].triggers
    table = join(batch.triggers for batch in batches)
    return np.asarray(table[np.lexsort((table["template_id"], table["time_ns"]))])


def warm_up_events(factors: Factors) -> None:
    """Rank a made-up coincidence, so that no real stride waits for the compiler."""
    stride, batch = warm_up_worker(factors)
    assert stride.refill is not None
    one_group = stride.refill.epoch.factors
    search = SearchSettings()
    events = Events(one_group, search, Background(one_group, search))
    events.process({"H1": stride, "L1": stride}, {"H1": [batch], "L1": [batch]})
    for candidate in events.flush().final[:1]:
        events.describe(candidate)
