"""The worker stage: whitened strides in, triggers out, for one shard of the bank's groups."""

import heapq
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from stream_rp.core.parallel import Mapper
from stream_rp.core.time import RATE_HZ, Segment, to_samples
from stream_rp.factors.model import Factors, Group, transform_s
from stream_rp.noise import conditioning
from stream_rp.noise.blocks import WhitenedBlock
from stream_rp.search.correlator import PEAK_MARGIN_S, Correlator
from stream_rp.search.engine import Engine
from stream_rp.search.triggers import NO_TRIGGERS
from stream_rp.settings import FactorSettings, SearchSettings
from stream_rp.stages.messages import Epoch, Refill, Stride, TriggerBatch


class Worker:
    """Searches every detector with the groups of shard number `shard`, out of `shards`."""

    def __init__(
        self, search: SearchSettings, mapper: Mapper = map, *, shard: int = 0, shards: int = 1
    ) -> None:
        self._search = search
        self.mapper = mapper
        self._shard = shard
        self._shards = shards
        self._groups = np.empty(0, int)
        self.engines: dict[str, Engine] = {}

    def own_groups(self, epoch: Epoch) -> list[int]:
        """Return the numbers of this shard's groups."""
        if self._shards == 1:
            return list(range(len(epoch.factors.groups)))
        return shard_groups(epoch.costs, self._shard, self._shards)

    def process(self, detector: str, stride: Stride) -> TriggerBatch:
        """Search a detector's next stride."""
        if stride.refill is not None:
            self._refill(detector, stride.refill)
        engine = self.engines.get(detector)
        if engine is None:  # There are more shards than groups.
            return TriggerBatch(NO_TRIGGERS, self._groups, variance=np.empty(0))
        return TriggerBatch(
            triggers=engine.process(stride.block),
            groups=self._groups,
            variance=engine.correlator.variance,
            capped_groups=engine.capped_groups,
        )

    def _refill(self, detector: str, refill: Refill) -> None:
        epoch = refill.epoch
        self._groups = np.array(self.own_groups(epoch), int)
        if len(self._groups) == 0:
            return
        own = epoch.factors
        if self._shards > 1:
            own = replace(own, groups=tuple(own.groups[n] for n in self._groups))
        if detector in self.engines:
            self.engines[detector].switch(own, epoch.id, refill.past)
        else:
            correlator = Correlator(own, self._search.stride_s, epoch.id, past=refill.past)
            self.engines[detector] = Engine(correlator, self._search, self.mapper)


def look_ahead(settings: FactorSettings) -> int:
    """Return by how many samples the searched merger times lag the raw strain, at most."""
    return conditioning.DELAY + to_samples(settings.post_merger_s + PEAK_MARGIN_S)


def search_cost(group: Group) -> float:
    """Return about how many multiplications one second of a group takes.

    For n templates, r surrogates, k coefficients each, and transforms of N samples:

        cost = r (n rate / 80 + k + N log2(N) / 8)

    The screen rebuilds the templates at about one sample in twenty, and in 16-bit integers.
    """
    rate_hz = group.sampling.rate_hz
    samples = transform_s(FactorSettings()) * rate_hz
    filtering = len(group.lags) + samples * np.log2(samples) / 8
    return float(group.rank * (group.size * rate_hz / 80 + filtering))


def shard_groups(costs: Sequence[float], shard: int, shards: int) -> list[int]:
    """Return the groups of one shard. Each goes, dearest first, to the shard with the least."""
    loads = [(0.0, number) for number in range(shards)]
    own = []
    for group in sorted(range(len(costs)), key=lambda group: -costs[group]):
        load, lightest = loads[0]
        heapq.heapreplace(loads, (load + costs[group], lightest))
        if lightest == shard:
            own.append(group)
    return sorted(own)


def warm_up_worker(factors: Factors) -> tuple[Stride, TriggerBatch]:
    """Search a second of made-up noise, so that no real stride waits for the compiler."""
    whole = Segment(10**9 * RATE_HZ, (10**9 + 1) * RATE_HZ)
    loud = 1000 * np.random.default_rng(0).standard_normal(RATE_HZ, np.float32)
    block = WhitenedBlock(whole.start, loud, present=(whole,), searched=(whole,), gates=(), epoch=0)
    one_group = replace(factors, groups=factors.groups[:1])
    stride = Stride(block, Refill(Epoch(0, one_group), past=()))
    return stride, Worker(SearchSettings()).process("H1", stride)
