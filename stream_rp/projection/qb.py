"""Randomized QB factorization, H ~ QB (Kulkarni et al., arXiv:1801.04506)."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from stream_rp.core.arrays import Array
from stream_rp.projection.blocks import RowBlocks, gram, squared_norms
from stream_rp.projection.range_finder import RangeFinder, gaussian, orthonormal, principal_axes

_FIRST_BLOCK = 16
_REFINING_BLOCK = 8
_WELL_CONDITIONED = 0.02
Seed = int | np.random.Generator | None


@dataclass(frozen=True)
class QB:
    """A low-rank factorization ``q @ b`` of an (m, n) matrix H.

    Attributes
    ----------
    q : (m, rank) array
        Orthonormal columns, the most important first.
    b : (rank, n) array
        The surrogate rows, ``q.conj().T @ H``.
    loss : float
        The squared residual over the squared norm of H. For unit-norm templates it is the paper's
        bound on the mean loss of SNR.
    """

    q: Array
    b: Array
    loss: float

    @property
    def rank(self) -> int:
        """The number of surrogate rows (the paper's l)."""
        return len(self.b)

    def svd(self) -> tuple[Array, Array, Array]:
        """Return ``u, s, vh``, the thin singular value decomposition of ``q @ b``.

        As in the paper, it comes from the eigenvectors of the small matrix B B^T.
        """
        axes = principal_axes(gram(self.b), self.b.dtype)
        rows = axes.conj().T @ self.b
        s = np.sqrt(squared_norms(rows)).astype(rows.real.dtype)
        if s[-1] > _WELL_CONDITIONED * s[0] and np.all(np.diff(s) <= 0):
            return self.q @ axes, s, rows / s[:, None]
        # Dividing by a small s would magnify rounding. A QR gives orthonormal rows there too.
        v, triangle = np.linalg.qr(rows.conj().T)
        diagonal = np.diagonal(triangle)
        order = np.argsort(-np.abs(diagonal), kind="stable")
        vh = (v * np.where(diagonal == 0, 1, np.sign(diagonal))).conj().T
        return self.q @ axes[:, order], np.abs(diagonal)[order], vh[order]


@dataclass(frozen=True)
class BoundedQB(QB):
    """A factorization to a tolerance. `residuals` holds each row's relative squared residual."""

    residuals: Array


def randomized_qb(
    matrix: ArrayLike | RowBlocks,
    *,
    rank: int | None = None,
    tolerance: float | None = None,
    oversampling: int = 10,
    power_iterations: int = 1,
    seed: Seed = 0,
) -> QB:
    """Factorize a real or complex matrix to a given rank or a given error.

    Parameters
    ----------
    matrix : (m, n) array or RowBlocks
        The matrix H. Single precision stays single precision.
    rank : int, optional
        The number of columns of Q. Give either this or `tolerance`.
    tolerance : float, optional
        A bound on every row's relative squared residual. Directions are added block by block
        until it holds, and the result has those residuals as `residuals`.
    oversampling : int
        Directions that are sketched beyond those kept.
    power_iterations : int
        Passes through ``H @ H.conj().T`` that sharpen each sketch. The paper has none.
    seed : int or numpy.random.Generator
        The source of the sketches.
    """
    blocks = RowBlocks.of(matrix)
    if (rank is None) == (tolerance is None):
        raise ValueError("give either rank or tolerance")
    if oversampling < 0 or power_iterations < 0:
        raise ValueError("oversampling and power_iterations cannot be negative")
    finder = RangeFinder(blocks, power_iterations, np.random.default_rng(seed))
    if rank is None:
        return _to_tolerance(finder, tolerance or 0.0, _FIRST_BLOCK + oversampling, oversampling)
    require_rank(rank, blocks)
    finder.extend(rank + oversampling)
    finder.order(keep=rank)
    return QB(finder.q, finder.b, _loss(finder.b, finder.norms))


def bounded_qb(
    matrix: Array, tolerance: float, rng: np.random.Generator, guess: Array | None = None
) -> BoundedQB:
    """Factorize to `tolerance`, from nothing or from columns that nearly span the matrix's own.

    Sketches of the residual add what `guess` lacks, and what is no longer needed is dropped.
    """
    finder = RangeFinder(RowBlocks.of(matrix), 1, rng)
    if guess is None:
        return _to_tolerance(finder, tolerance, _FIRST_BLOCK + 10, oversampling=10)
    finder.add(guess)
    return _to_tolerance(finder, tolerance, _REFINING_BLOCK, oversampling=_REFINING_BLOCK // 2)


def require_rank(rank: int, blocks: RowBlocks) -> None:
    """Refuse a rank that the matrix cannot have."""
    if not 1 <= rank <= min(blocks.shape):
        raise ValueError(f"rank is {rank}, but must lie between 1 and {min(blocks.shape)}")


def _loss(b: Array, norms: Array) -> float:
    """Return the loss from the Frobenius norm of B alone, by Pythagoras."""
    return max(0.0, float(1 - squared_norms(b).sum() / norms.sum())) if norms.any() else 0.0


def _to_tolerance(
    finder: RangeFinder, tolerance: float, count: int, oversampling: int
) -> BoundedQB:
    """Add `count` directions, and more until every row meets `tolerance`. Keep the fewest."""
    rounding = 30 * float(np.finfo(finder.q.dtype).eps)
    if not 2 * rounding <= tolerance < 1:
        raise ValueError(
            f"tolerance is {tolerance:g}, but for {finder.q.dtype} it must be at least "
            f"{2 * rounding:.1e} and below 1"
        )
    while True:
        finder.extend(count)
        finder.order()
        residuals, found = finder.residuals(), len(finder.b)
        enough = np.flatnonzero(residuals.max(axis=0) <= tolerance - rounding)
        rank = int(enough[0]) + 1 if enough.size else found
        if finder.room == 0 or (enough.size and rank + oversampling <= found):
            q, b = finder.q[:, :rank], finder.b[:rank]
            return BoundedQB(q, b, _loss(b, finder.norms), residuals[:, rank - 1])
        count = rank + oversampling - found if enough.size else max(count, found // 2)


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


def online_flops(rank: int, k: int, templates: int, rate_hz: float) -> float:
    """Return the operations in a second: correlation, reconstruction and projection."""
    return (2 * rank * k + 2 * rank * templates + k) * rate_hz


def factorization_flops(rank: int, templates: int, samples: int) -> float:
    """Return the order of a QB factorization: sketch, QR, B, and the norm of B."""
    return 2 * rank * templates * samples + rank**2 * templates - 2 * rank**3 / 3 + rank * samples
