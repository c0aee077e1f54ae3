"""Makes each template's harmonics orthonormal.

Their unit-norm waveforms have the overlaps <h_k|h_l> = (L L^H)_kl, with a lower triangle L. So

    z' = L^-1 z

are the SNRs of orthonormal waveforms, as Gram and Schmidt would make them. The first is the
template's own, and each of the others has what the ones before it leave.

The overlaps are summed from the cells. So they are those of the very filters that meet the strain.
"""

from collections.abc import Sequence
from itertools import combinations_with_replacement

import numpy as np

from stream_rp.core.arrays import Array
from stream_rp.factors.coefficients import KEYS_PER_WINDOW, SHIFTS
from stream_rp.factors.model import HOPS_PER_TRANSFORM, NO_HARMONICS, Filters, Group, Harmonic

_LEAST_OWN_POWER = 2e-3
"""It is added to each further harmonic's norm, so that rounding is not magnified in one that is
nearly a sum of the others. Overlaps are right to about half of it."""


def orthonormalizers(group: Group, harmonics: Sequence[Harmonic]) -> Array:
    """Return the (m, h, h) inverse of L, for the m templates that have h harmonics in all."""
    if not harmonics:
        return NO_HARMONICS
    rows = harmonics[0].plan.rows
    filters: list[Filters] = [group, *harmonics]
    q = [group.rows_of_q(rows), *(own.q for own in harmonics)]
    q = [own.reshape(len(rows), -1, own.shape[1]) for own in q]
    edges = np.cumsum([0, *(own.shape[1] for own in q)])

    overlaps = np.zeros((len(rows), edges[-1], edges[-1]), np.complex128)
    for a, b in combinations_with_replacement(range(len(q)), 2):
        products = q[b].conj().reshape(-1, filters[b].rank) @ _overlaps(filters[b], filters[a])
        block = products.reshape(len(rows), -1, filters[a].rank) @ q[a].swapaxes(1, 2)
        overlaps[:, edges[b] : edges[b + 1], edges[a] : edges[a + 1]] = block  # The lower triangle.
    # The sum over cells takes each to lie within its window. Without the dropped ones, that is not
    # quite so, and a waveform that the others nearly hold may be left with a negative power.
    lacking = np.maximum(-np.linalg.eigvalsh(overlaps)[:, :1], 0)
    diagonal = np.arange(edges[-1])
    overlaps[:, diagonal, diagonal] += 2 * lacking + _LEAST_OWN_POWER * (diagonal > 0)
    return np.asarray(np.linalg.inv(np.linalg.cholesky(overlaps)), np.complex64)


def _overlaps(first: Filters, second: Filters) -> Array:
    """Return <b_i|b_j> for the surrogates of two filters.

    A window meets the same one and its two neighbours, which lie a third of a transform away.
    """
    first_keys, second_keys = (
        own.lags.astype(np.int64) * KEYS_PER_WINDOW + own.bins for own in (first, second)
    )
    cells, bins = second.cells, first.bins
    partners = np.zeros((len(first_keys), second.rank), np.complex64)
    for earlier in (-1, 0, 1):
        _, own, other = np.intersect1d(
            first_keys + earlier * KEYS_PER_WINDOW, second_keys, True, return_indices=True
        )
        partners[own] += cells[other] * SHIFTS[earlier * bins[own] % HOPS_PER_TRANSFORM, None]
    return np.asarray(first.cells.conj().T @ partners)
