"""The worker stage: whitened strides in, triggers out, for one shard of the bank's groups."""

import heapq
import math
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
        self._mapper = mapper
        self._shard = shard
        self._shards = shards
        self._groups = np.empty(0, int)
        self.engines: dict[str, Engine] = {}

    def own_groups(self, epoch: Epoch) -> list[int]:
        """Return the numbers of this shard's groups."""
        if self._shards == 1:
            return list(range(len(epoch.factors.groups)))
        return shard_groups(epoch.costs, self._shard, self._shards)

    def process(self, detector: str, stride: Stride, budget_s: float = math.inf) -> TriggerBatch:
        """Search a detector's next stride. Within `budget_s`, no peak is left out to save time."""
        if stride.refill is not None:
            self._refill(detector, stride.refill)
        engine = self.engines.get(detector)
        if engine is None:  # There are more shards than groups.
            return TriggerBatch(NO_TRIGGERS, self._groups, variance=np.empty(0))
        engine.budget_s = budget_s
        return TriggerBatch(
            triggers=engine.process(stride.block),
            groups=self._groups,
            variance=engine.correlator.variance,
            ringing_skipped=engine.ringing_skipped,
        )

    def _refill(self, detector: str, refill: Refill) -> None:
        epoch = refill.epoch
        self._groups = np.array(self.own_groups(epoch), int)
        if len(self._groups) == 0:
            return
        own = replace(epoch.factors, groups=tuple(epoch.factors.groups[n] for n in self._groups))
        if detector not in self.engines:
            correlator = Correlator(own, self._search.stride_s)
            self.engines[detector] = Engine(correlator, self._search, self._mapper)
        self.engines[detector].switch(own, epoch.id, refill.past)


def look_ahead(settings: FactorSettings) -> int:
    """Return by how many samples the searched merger times lag the raw strain."""
    return conditioning.DELAY + to_samples(settings.post_merger_s + PEAK_MARGIN_S)


def search_cost(group: Group) -> float:
    """Return about how many multiplications one second of a group takes.

    For n representatives, r surrogates, k coefficients each, and transforms of N samples:

        cost = n (r_screen + 8) rate_screen / 4 + r (k + N log2(N) / 4)

    The screen multiplies 16-bit integers, which is several times cheaper than the rest.
    """
    screen_rate_hz = group.sampling.rate_hz / group.screen.step
    screening = (
        len(group.screen.covering.representatives) * (group.screen.rank + 8) * screen_rate_hz / 4
    )
    samples = transform_s(FactorSettings()) * group.sampling.rate_hz
    filtering = group.rank * (len(group.lags) + samples * np.log2(samples) / 4)
    return float(screening + filtering)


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
