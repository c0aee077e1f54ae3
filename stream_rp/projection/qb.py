"""Randomized QB factorization, H ~ QB (Kulkarni et al., arXiv:1801.04506), and its costs.

Q has a few orthonormal columns that nearly span those of H, and B = Q^H H. By Pythagoras, the
squared Frobenius norm of what they miss is then

    |H - Q B|^2 = |H|^2 - |B|^2.

scikit-learn's `randomized_svd` needs the matrix in memory, and cannot bound each row's error.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from stream_rp.core.arrays import Array
from stream_rp.projection.blocks import RowBlocks, gram, squared_norms
from stream_rp.projection.range_finder import RangeFinder, gaussian, orthonormal, principal_axes

_SPAN_BLOCK, _SPAN_OVERSAMPLING = 34, 2
_FIRST_BLOCK = 16
"""The directions that a factorization to a tolerance starts with, besides the oversampling."""
_OVERSAMPLING = 10
"""Halko, Martinsson and Tropp (arXiv:0909.4061) find 5 or 10 extra directions enough."""
_ROUNDING_EPS = 30
"""The margin on a computed residual for rounding, in units of the type's precision."""
_WELL_CONDITIONED = 0.02
"""Dividing by a singular value of this share of the largest magnifies rounding fifty times."""
_CHECK_ROWS = 16
"""The rows of a bilateral sketch that are kept out of the fit, to measure its loss."""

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

    Examples
    --------
    >>> import numpy as np
    >>> from stream_rp import randomized_qb
    >>> matrix = np.diag(0.5 ** np.arange(40))
    >>> qb = randomized_qb(matrix, rank=3)
    >>> qb.q.shape, qb.b.shape
    ((40, 3), (3, 40))
    >>> round(qb.loss, 6)  # 1 / 4^3
    0.015625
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

        Returns
        -------
        u : (m, rank) array
            The left singular vectors, as columns.
        s : (rank,) array
            The singular values, the largest first.
        vh : (rank, n) array
            The conjugates of the right singular vectors, as rows.

        Examples
        --------
        >>> import numpy as np
        >>> from stream_rp import randomized_qb
        >>> u, s, vh = randomized_qb(np.diag([1.0, 3.0, 2.0]), rank=2).svd()
        >>> s.round(6).tolist()
        [3.0, 2.0]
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
    oversampling: int = _OVERSAMPLING,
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

    Returns
    -------
    QB
        The factors, in the precision of `matrix`.

    Raises
    ------
    ValueError
        If the matrix is not finite, or cannot have the rank or meet the tolerance.

    Examples
    --------
    Five hundred similar chirps need only a few surrogates.

    >>> import numpy as np
    >>> from stream_rp import randomized_qb
    >>> times = np.arange(1024) / 1024
    >>> chirps = np.exp(2j * np.pi * np.outer(np.linspace(100, 110, 500), times**2))
    >>> qb = randomized_qb(chirps, tolerance=1e-3)
    >>> qb.rank < 16 and bool(qb.residuals.max() <= 1e-3)
    True
    """
    blocks = RowBlocks.of(matrix)
    if (rank is None) == (tolerance is None):
        raise ValueError("give either rank or tolerance")
    if oversampling < 0 or power_iterations < 0:
        raise ValueError("oversampling and power_iterations cannot be negative")
    finder = RangeFinder(blocks, power_iterations, np.random.default_rng(seed))
    if rank is None:
        return _to_tolerance(finder, tolerance or 0.0, oversampling)
    _require_rank(rank, blocks)
    finder.extend(rank + oversampling)
    finder.order(keep=rank)
    return QB(finder.q, finder.b, _loss(finder.b, finder.norms))


def bounded_qb(matrix: Array, tolerance: float, rng: np.random.Generator) -> BoundedQB:
    """Factorize until each row's relative squared residual is at most `tolerance`.

    It is for the spans of groups. One pass is enough for most, and a rank to spare costs little.
    """
    finder = RangeFinder(RowBlocks.of(matrix), 1, rng)
    return _to_tolerance(finder, tolerance, _SPAN_OVERSAMPLING, _SPAN_BLOCK)


def bilateral_qb(
    matrix: ArrayLike | RowBlocks, *, rank: int, oversampling: int | None = None, seed: Seed = 0
) -> QB:
    """Factorize a matrix that can be seen only once, from ``H @ omega`` and ``psi @ H``.

    With Gaussian matrices Omega and Psi, Q spans H Omega, and B is the least-squares solution of
    (Psi Q) B = Psi H. It loses more than `randomized_qb` does at the same rank.

    Parameters
    ----------
    matrix : (m, n) array or RowBlocks
        The matrix H. Each block of rows is made just once.
    rank : int
        The number of columns of Q.
    oversampling : int, optional
        Directions that are sketched beyond those kept. By default, the rank and ten more.
    seed : int or numpy.random.Generator
        The source of the sketches.

    Returns
    -------
    QB
        The factors. Their `loss` is an estimate, from rows of Psi that the fit has not seen.

    Examples
    --------
    >>> import numpy as np
    >>> from stream_rp import bilateral_qb
    >>> matrix = np.diag(0.5 ** np.arange(40))
    >>> qb = bilateral_qb(matrix, rank=10)
    >>> bool(np.abs(qb.q @ qb.b - matrix).max() < 1e-3)
    True
    """
    blocks = RowBlocks.of(matrix)
    _require_rank(rank, blocks)
    if oversampling is None:
        oversampling = rank + _OVERSAMPLING
    if oversampling < 0:
        raise ValueError("oversampling cannot be negative")
    width = min(rank + oversampling, *blocks.shape)
    rng = np.random.default_rng(seed)
    omega = gaussian(rng, (blocks.shape[1], width), blocks.dtype)
    psi = gaussian(rng, (2 * width + 1 + _CHECK_ROWS, blocks.shape[0]), blocks.dtype)

    def sketch(block: Array, rows: slice) -> tuple[Array, Array, Array]:
        return squared_norms(block), block @ omega, psi[:, rows] @ block

    squared_norm = 0.0
    h_omega = []
    psi_h: Array = np.zeros((len(psi), blocks.shape[1]), blocks.dtype)
    for norms, right, left in blocks.each(sketch):
        squared_norm += norms.sum()
        h_omega.append(right)
        psi_h += left

    q = orthonormal(np.vstack(h_omega))
    b = np.linalg.pinv(psi[_CHECK_ROWS:] @ q) @ psi_h[_CHECK_ROWS:]
    axes = principal_axes(gram(b), b.dtype)[:, :rank]
    q = q @ axes
    b = axes.conj().T @ b
    # For a row x of standard normal numbers, |x R|^2 is on average the squared norm of R.
    missed = squared_norms(psi_h[:_CHECK_ROWS] - (psi[:_CHECK_ROWS] @ q) @ b).mean()
    return QB(q, b, loss=float(missed / squared_norm) if squared_norm else 0.0)


def online_flops(rank: int, k: int, templates: int, rate_hz: float) -> float:
    """Return the paper's count of the operations that filter one second of data.

    Each sample costs 2 l k to correlate, 2 l N to rebuild the templates, and k to sketch.

    Parameters
    ----------
    rank : int
        The number l of real surrogates.
    k : int
        The dimensions in which they are correlated: their samples, if there is no sketch.
    templates : int
        The number N of templates.
    rate_hz : float
        The sample rate.

    Returns
    -------
    float
        Floating-point operations in a second.

    Examples
    --------
    >>> from stream_rp import online_flops
    >>> online_flops(rank=10, k=100, templates=1000, rate_hz=1000.0)
    22100000.0
    """
    return (2 * rank * k + 2 * rank * templates + k) * rate_hz


def factorization_flops(rank: int, templates: int, samples: int) -> float:
    """Return the order of the operations in a QB factorization: sketch, QR, B and its norm.

    Parameters
    ----------
    rank : int
        The number of columns of Q.
    templates : int
        The rows of the matrix.
    samples : int
        Its columns.

    Returns
    -------
    float
        Floating-point operations, up to a constant factor.

    Examples
    --------
    >>> from stream_rp import factorization_flops
    >>> f"{factorization_flops(rank=200, templates=5000, samples=25_000):.1e}"
    '5.0e+10'
    """
    return 2 * rank * templates * samples + rank**2 * templates - 2 * rank**3 / 3 + rank * samples


def _require_rank(rank: int, blocks: RowBlocks) -> None:
    """Refuse a rank that the matrix cannot have."""
    if not 1 <= rank <= min(blocks.shape):
        raise ValueError(f"rank is {rank}, but must lie between 1 and {min(blocks.shape)}")


def _loss(b: Array, norms: Array) -> float:
    """Return the loss from the Frobenius norm of B alone, by Pythagoras."""
    return max(0.0, float(1 - squared_norms(b).sum() / norms.sum())) if norms.any() else 0.0


def _to_tolerance(
    finder: RangeFinder, tolerance: float, oversampling: int, first: int = _FIRST_BLOCK
) -> BoundedQB:
    """Add directions until every row meets `tolerance`. Keep the fewest."""
    rounding = _ROUNDING_EPS * float(np.finfo(finder.q.dtype).eps)
    if not 2 * rounding <= tolerance < 1:
        raise ValueError(
            f"tolerance is {tolerance:g}, but for {finder.q.dtype} it must be at least "
            f"{2 * rounding:.1e} and below 1"
        )
    count = first + oversampling
    while True:
        finder.extend(count)
        finder.order()
        found = len(finder.b)
        residuals = finder.residuals()
        enough = np.flatnonzero(residuals.max(axis=0) <= tolerance - rounding)
        if enough.size:
            rank = int(enough[0]) + 1
            count = rank + oversampling - found
        else:
            rank = found
            count = max(count, found // 2)
        if finder.room == 0 or count <= 0:
            b = finder.b[:rank]
            return BoundedQB(
                q=finder.q[:, :rank],
                b=b,
                loss=_loss(b, finder.norms),
                residuals=residuals[:, rank - 1],
            )
