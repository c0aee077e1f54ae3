"""A few templates of a group that represent all, since each of the others resembles one of them.

A signal that gives template i a peak at the time 0 gives template a the SNR series

    c_ia(t) = sum_f h_i(f) conj(h_a(f)) exp(2 pi i f t),

times that peak. The largest modulus is their match, and its time is their lag.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from stream_rp.core.arrays import Array

BLOCK = 32
"""Representatives that are screened together."""
LONGEST_LAG_S = 0.02
"""It keeps a representative's peak within the output that is known beyond a stride's end."""
_CLOSE_ENOUGH = 0.985
"""Once every match is this high, more representatives would only cost."""


@dataclass(frozen=True)
class Covering:
    """A group's n templates, in families. Each begins with its representative."""

    rows: Array
    """(n,) rows of the group, family by family, and by falling match within each."""
    starts: Array
    """(families + 1,) where each family begins."""
    matches: Array
    lags: Array
    """(n,) each template's match to its representative, and the samples by which that is late."""

    @classmethod
    def of_all(cls, count: int) -> "Covering":
        """Return the covering in which every template represents itself."""
        return cls(
            rows=np.arange(count, dtype=np.int16),
            starts=np.arange(count + 1, dtype=np.int16),
            matches=np.ones(count, np.float32),
            lags=np.zeros(count, np.int16),
        )

    @property
    def representatives(self) -> Array:
        """The rows that are screened."""
        return np.asarray(self.rows[self.starts[:-1]])


def coverings(q: Array, b: Array, grid_hz: Array, rate_hz: int) -> Iterator[Covering]:
    """Yield ever finer coverings of the templates Q B, each with whole blocks of representatives.

    The next representative is always the template that is matched worst (Gonzalez 1985).
    """
    count, rank = q.shape
    # Templates that need nearly a surrogate each have too little in common.
    if count >= 2 * max(BLOCK, rank):
        reach = int(LONGEST_LAG_S * rate_hz)
        lagged = _lagged_products(b, grid_hz, np.arange(-reach, reach + 1) / rate_hz)
        matches = np.zeros(count, np.float32)
        lags = np.zeros(count, np.int16)
        families = np.zeros(count, int)
        chosen = count // 2
        for family in range(count // 2):
            overlaps = np.abs(q @ (lagged @ q[chosen].conj()).reshape(rank, -1))
            best = overlaps.argmax(axis=1)
            own = overlaps[np.arange(count), best]
            # No rounding error may take a representative from the head of its family.
            own = np.minimum(own, np.float32(1 - 1e-6))
            own[chosen] = 1
            best[chosen] = reach
            better = own > matches
            matches[better] = own[better]
            lags[better] = best[better] - reach
            families[better] = family
            chosen = int(np.argmin(matches))
            if (family + 1) % BLOCK == 0:
                rows = np.lexsort((-matches, families)).astype(np.int16)
                starts = np.searchsorted(families[rows], np.arange(family + 2)).astype(np.int16)
                yield Covering(rows, starts, matches[rows], lags[rows])
                if matches[chosen] > _CLOSE_ENOUGH:
                    break
    yield Covering.of_all(count)


def _lagged_products(b: Array, grid_hz: Array, lags_s: Array) -> Array:
    """Return sum_f b_j(f) exp(2 pi i f t) conj(b_k(f)), with a row for each j and t."""
    turns = (2 * np.pi * np.outer(lags_s, grid_hz)).astype(np.float32)
    waves = np.cos(turns) + 1j * np.sin(turns)
    return np.concatenate([(row * waves) @ b.conj().T for row in b])
