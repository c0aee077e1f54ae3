"""Randomized QB factorization, H ~ QB (Kulkarni et al., arXiv:1801.04506)."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from stream_rp.arrays import Array

_FIRST_BLOCK = 16
_REFINING_BLOCK = 8


@dataclass(frozen=True)
class QB:
    """A low-rank factorization ``q @ b`` of an (m, n) matrix H.

    Attributes
    ----------
    q : (m, rank) array
        Orthonormal columns, the most important first.
    b : (rank, n) array
        The surrogate rows, ``q.conj().T @ H``.
    residuals : (m,) array
        Each row's squared residual, relative to its squared norm.
    """

    q: Array
    b: Array
    residuals: Array

    @property
    def rank(self) -> int:
        """The number of surrogate rows (the paper's l)."""
        return len(self.b)

    def svd(self) -> tuple[Array, Array, Array]:
        """Return ``u, s, vh``, the thin singular value decomposition of ``q @ b``."""
        u, s, vh = np.linalg.svd(self.b, full_matrices=False)
        return self.q @ u, s, vh


def randomized_qb(
    matrix: ArrayLike,
    *,
    rank: int | None = None,
    tolerance: float | None = None,
    oversampling: int = 10,
    power_iterations: int = 1,
    seed: int | np.random.Generator | None = 0,
) -> QB:
    """Factorize a real or complex matrix to a given rank or a given error.

    Parameters
    ----------
    matrix : (m, n) array
        The matrix H. Single precision stays single precision.
    rank : int, optional
        The number of columns of Q. Give either this or `tolerance`.
    tolerance : float, optional
        A bound on every row's relative squared residual. Directions are added block by block
        until it holds.
    oversampling : int
        Directions that are sketched beyond those kept.
    power_iterations : int
        Passes through ``H @ H.conj().T`` that sharpen each sketch.
    seed : int or numpy.random.Generator
        The source of the sketches.
    """
    rows = _as_matrix(matrix)
    if (rank is None) == (tolerance is None):
        raise ValueError("give either rank or tolerance")
    if oversampling < 0 or power_iterations < 0:
        raise ValueError("oversampling and power_iterations cannot be negative")
    finder = _RangeFinder(rows, power_iterations, np.random.default_rng(seed))
    if tolerance is not None:
        return finder.to_tolerance(tolerance, _FIRST_BLOCK + oversampling, oversampling)
    assert rank is not None
    if not 1 <= rank <= min(rows.shape):
        raise ValueError(f"rank is {rank}, but must lie between 1 and {min(rows.shape)}")
    finder.extend(rank + oversampling)
    q, b, residuals = finder.ordered()
    return QB(q[:, :rank], b[:rank], residuals[:, rank - 1])


def refine_qb(matrix: Array, guess: Array, tolerance: float, rng: np.random.Generator) -> QB:
    """Factorize to `tolerance`, starting from columns that nearly span the matrix's own.

    Sketches of the residual add what `guess` lacks, and what is no longer needed is dropped.
    """
    finder = _RangeFinder(_as_matrix(matrix), 1, rng)
    finder.add(guess)
    return finder.to_tolerance(tolerance, _REFINING_BLOCK, oversampling=_REFINING_BLOCK // 2)


def _as_matrix(matrix: ArrayLike) -> Array:
    rows = np.asarray(matrix)
    if rows.ndim != 2 or rows.size == 0:
        raise ValueError(f"expected a matrix with rows and columns, but got shape {rows.shape}")
    rows = rows.astype(np.result_type(rows.dtype, np.float32), copy=False)
    if not np.isfinite(rows).all():
        raise ValueError("the matrix holds NaN or infinite entries")
    return rows


def _orthonormal(columns: Array) -> Array:
    basis: Array = np.linalg.qr(columns)[0]
    return basis


class _RangeFinder:
    """Grows an orthonormal basis for the columns of a matrix from sketches of its residual."""

    def __init__(self, rows: Array, power_iterations: int, rng: np.random.Generator) -> None:
        # Squares of entries such as strain would underflow in single precision.
        self.scale = float(np.abs(rows).max()) or 1.0
        self.rows = rows / self.scale
        self.norms = np.square(np.abs(self.rows)).sum(axis=1, dtype=np.float64)
        self.power_iterations = power_iterations
        self.rng = rng
        self.q: Array = np.empty((len(rows), 0), rows.dtype)
        self.b: Array = np.empty((0, rows.shape[1]), rows.dtype)

    @property
    def room(self) -> int:
        """How many more directions the matrix can have."""
        return int(min(self.rows.shape)) - len(self.b)

    def extend(self, count: int) -> None:
        """Add up to `count` directions along which the residual is large."""
        count = min(count, self.room)
        if count == 0:
            return
        omega = self.rng.standard_normal((self.rows.shape[1], count)).astype(self.rows.dtype)
        sketch = self._residual_times(omega)
        for _ in range(self.power_iterations):
            basis = _orthonormal(sketch).conj().T
            back = basis @ self.rows - (basis @ self.q) @ self.b
            sketch = self._residual_times(_orthonormal(back.conj().T))
        self.add(sketch)

    def add(self, columns: Array) -> None:
        """Add the directions that `columns` span."""
        # A QR of all the columns together stays orthonormal even when the residual is nil.
        new = _orthonormal(np.hstack([self.q, columns]))[:, len(self.b) :]
        self.q = np.hstack([self.q, new])
        self.b = np.vstack([self.b, new.conj().T @ self.rows])

    def _residual_times(self, columns: Array) -> Array:
        product: Array = self.rows @ columns - self.q @ (self.b @ columns)
        return product

    def ordered(self) -> tuple[Array, Array, Array]:
        """Return Q and B by falling singular value, and each row's residual at each rank."""
        u, s, vh = np.linalg.svd(self.b, full_matrices=False)
        q = self.q @ u
        exact = self.rows @ vh.conj().T
        gains = np.abs(exact) ** 2 - np.abs(exact - q * s) ** 2
        left = self.norms[:, None] - np.cumsum(gains, axis=1, dtype=np.float64)
        residuals = np.maximum(left, 0) / np.where(self.norms > 0, self.norms, np.inf)[:, None]
        return q, (s * self.scale)[:, None] * vh, residuals

    def to_tolerance(self, tolerance: float, count: int, oversampling: int) -> QB:
        """Add `count` directions, and more until every row meets `tolerance`. Keep the fewest."""
        rounding = 30 * float(np.finfo(self.rows.dtype).eps)
        if not 2 * rounding <= tolerance < 1:
            raise ValueError(
                f"tolerance is {tolerance:g}, but for {self.rows.dtype} it must be at least "
                f"{2 * rounding:.1e} and below 1"
            )
        while True:
            self.extend(count)
            q, b, residuals = self.ordered()
            enough = np.flatnonzero(residuals.max(axis=0) <= tolerance - rounding)
            rank = int(enough[0]) + 1 if enough.size else len(b)
            if self.room == 0 or (enough.size and rank + oversampling <= len(b)):
                return QB(q[:, :rank], b[:rank], residuals[:, rank - 1])
            count = rank + oversampling - len(b) if enough.size else max(count, len(b) // 2)
