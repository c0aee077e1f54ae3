"""The bilateral form, which sketches rows and columns in one pass (Tropp et al. 2017)."""

import numpy as np
from numpy.typing import ArrayLike

from stream_rp.arrays import Array
from stream_rp.projection.blocks import RowBlocks, gram, squared_norms
from stream_rp.projection.qb import QB, Seed, require_rank
from stream_rp.projection.range_finder import gaussian, orthonormal, principal_axes

_PROBES = 16


def bilateral_qb(
    matrix: ArrayLike | RowBlocks, *, rank: int, oversampling: int | None = None, seed: Seed = 0
) -> QB:
    """Factorize a matrix that can be seen only once, from ``H @ omega`` and ``psi @ H``.

    It loses more than `randomized_qb` does at the same rank, so `oversampling` is by default the
    rank and ten more. B is a least-squares fit, and `loss` is an estimate from random probes.
    """
    blocks, rng = RowBlocks.of(matrix), np.random.default_rng(seed)
    require_rank(rank, blocks)
    if oversampling is not None and oversampling < 0:
        raise ValueError("oversampling cannot be negative")
    width = min(2 * rank + 10 if oversampling is None else rank + oversampling, *blocks.shape)
    omega = gaussian(rng, (blocks.shape[1], width), blocks.dtype)
    psi = gaussian(rng, (2 * width + 1 + _PROBES, blocks.shape[0]), blocks.dtype)
    columns, total = [], 0.0
    rows: Array = np.zeros((len(psi), blocks.shape[1]), blocks.dtype)
    for norms, right, left in blocks.each(
        lambda block, part: (squared_norms(block), block @ omega, psi[:, part] @ block)
    ):
        columns.append(right)
        rows += left
        total += norms.sum()
    q = orthonormal(np.vstack(columns))
    b = np.linalg.pinv(psi[_PROBES:] @ q) @ rows[_PROBES:]
    axes = principal_axes(gram(b), b.dtype)[:, :rank]
    q, b = q @ axes, axes.conj().T @ b
    missed = squared_norms(rows[:_PROBES] - (psi[:_PROBES] @ q) @ b).mean()
    return QB(q, b, float(missed / total) if total else 0.0)
