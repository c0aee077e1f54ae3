"""The division of the groups among workers."""

import heapq
from collections.abc import Sequence

import numpy as np

from stream_rp.factors.model import Group


def search_cost(group: Group) -> float:
    """Return about how many multiplications one stride of a group takes."""
    sampling, (templates, rank) = group.sampling, group.q.shape
    samples = 3 * sampling.rate_hz
    # A multiplication in the matrix product is several times cheaper than one elsewhere.
    product = templates * (rank + 4) * sampling.rate_hz / sampling.step / 8
    return float(product + rank * (len(group.lags) + samples * np.log2(samples) / 4))


def shard_groups(costs: Sequence[float], shard: int, shards: int) -> list[int]:
    """Return the groups of one shard. Each goes, dearest first, to the shard with the least."""
    loads, own = [(0.0, number) for number in range(shards)], []
    for group in sorted(range(len(costs)), key=lambda group: -costs[group]):
        load, lightest = loads[0]
        heapq.heapreplace(loads, (load + costs[group], lightest))
        if lightest == shard:
            own.append(group)
    return sorted(own)
