"""A few templates of a group that represent all, since each of the others resembles one of them.

A signal that gives template i a peak at the time 0 gives template a the SNR series

    c_ia(t) = sum_f h_i(f) conj(h_a(f)) exp(2 pi i f t),

times that peak. The largest modulus is their match, and its time is their lag.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from stream_rp.core.arrays import Array, phasors

BLOCK = 32
"""Representatives that are screened together."""
LONGEST_LAG_S = 0.01
"""It keeps a representative's peak within the output that is known beyond a stride's end."""
_CLOSE_ENOUGH = 0.985
"""Once every match is this high, more representatives would only cost."""
_BELOW_ONE = np.float32(1 - 1e-6)
"""The most that another template matches, so that a representative stays first in its family."""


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
        lagged = _lagged_products(b, grid_hz, rate_hz)
        reach = lagged.shape[1] // 2
        matches = np.zeros(count, np.float32)
        lags = np.zeros(count, np.int16)
        families = np.zeros(count, int)
        chosen = count // 2
        for family in range(count // 2):
            overlaps = np.abs(q @ (lagged @ q[chosen].conj()))
            best = overlaps.argmax(axis=1)
            own = overlaps[np.arange(count), best]
            own = np.minimum(own, _BELOW_ONE)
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


def rematched(
    old: Sequence[Covering], q: Array, b: Array, grid_hz: Array, rate_hz: int
) -> list[Covering]:
    """Return coverings with the same families, and the matches and lags of another PSD."""
    lagged = _lagged_products(b, grid_hz, rate_hz)
    rank, lag_count, _ = lagged.shape
    new = []
    for covering in old:
        heads = covering.starts[:-1]
        families = np.repeat(np.arange(len(heads)), np.diff(covering.starts))
        by_family = q[covering.representatives].conj() @ lagged.reshape(-1, rank).T
        by_member = by_family.reshape(-1, rank, lag_count)[families]
        overlaps = np.abs(np.einsum("ij,ijt->it", q[covering.rows], by_member))
        matches = np.minimum(overlaps.max(axis=1), _BELOW_ONE)
        lags = (overlaps.argmax(axis=1) - lag_count // 2).astype(np.int16)
        matches[heads] = 1
        lags[heads] = 0
        order = np.lexsort((-matches, families))
        new.append(Covering(covering.rows[order], covering.starts, matches[order], lags[order]))
    return new


def _lagged_products(b: Array, grid_hz: Array, rate_hz: int) -> Array:
    """Return sum_f b_j(f) exp(2 pi i f t) conj(b_k(f)), with the axes j, t and k."""
    reach = int(LONGEST_LAG_S * rate_hz)
    waves = phasors(2 * np.pi * np.outer(np.arange(reach + 1) / rate_hz, grid_hz))
    conjugates = b.conj().T
    later = np.stack([(b * wave) @ conjugates for wave in waves], axis=1)
    # The products at -t are the conjugate transposes of those at t.
    return np.concatenate([later[:, :0:-1].T.conj(), later], axis=1)
