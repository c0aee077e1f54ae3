"""The division of the groups among workers."""

import heapq
from collections.abc import Sequence

import numpy as np

from stream_rp.factors.model import Group


def search_cost(group: Group) -> float:
    """Return about how many multiplications one stride of a group takes."""
    screen, samples = group.screen, 3 * group.sampling.rate_hz
    # A multiplication in the screen is several times cheaper than one elsewhere.
    screening = len(group.q) * (screen.rank + 8) * group.sampling.rate_hz / screen.step / 4
    return float(screening + group.rank * (len(group.lags) + samples * np.log2(samples) / 4))


def shard_groups(costs: Sequence[float], shard: int, shards: int) -> list[int]:
    """Return the groups of one shard. Each goes, dearest first, to the shard with the least."""
    loads, own = [(0.0, number) for number in range(shards)], []
    for group in sorted(range(len(costs)), key=lambda group: -costs[group]):
        load, lightest = loads[0]
        heapq.heapreplace(loads, (load + costs[group], lightest))
        if lightest == shard:
            own.append(group)
    return sorted(own)
