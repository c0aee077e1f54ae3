"""An orthonormal basis Q for the columns of a matrix H, grown from sketches of its residual.

With the residual R = H - Q B and a Gaussian matrix Omega, the new directions are those of

    (R R^H)^p R Omega,

for p power iterations (Halko, Martinsson and Tropp, arXiv:0909.4061). R itself is never formed.
scipy is imported where it is used, so that ``import stream_rp`` stays quick.
"""

import numpy as np
from numpy.typing import DTypeLike

from stream_rp.core.arrays import Array
from stream_rp.projection.blocks import RowBlocks, gram, squared_norms


def orthonormal(columns: Array) -> Array:
    """Return orthonormal columns that span these, as many as there are."""
    from scipy import linalg

    return np.asarray(linalg.qr(columns, mode="economic", check_finite=False)[0])


def principal_axes(products: Array, dtype: DTypeLike) -> Array:
    """Return the eigenvectors of a Gram matrix, by falling eigenvalue."""
    return np.asarray(np.linalg.eigh(products).eigenvectors[:, ::-1], dtype, order="C")


def gaussian(rng: np.random.Generator, shape: tuple[int, int], dtype: DTypeLike) -> Array:
    """Return real standard normal numbers in the type of the matrix that they are to meet."""
    return rng.standard_normal(shape, np.float32).astype(dtype, copy=False)


class RangeFinder:
    """Holds Q and ``B = Q^H H``. It touches H only through products, a pass for each."""

    def __init__(self, blocks: RowBlocks, power_iterations: int, rng: np.random.Generator) -> None:
        self._blocks = blocks
        self._power_iterations = power_iterations
        self._rng = rng
        self.q: Array = np.empty((blocks.shape[0], 0), blocks.dtype)
        self.b: Array = np.empty((0, blocks.shape[1]), blocks.dtype)
        self.norms: Array = np.empty(0)
        """Each row's squared norm, once there has been a sketch."""

    @property
    def room(self) -> int:
        """How many more directions the matrix can have."""
        return min(self._blocks.shape) - len(self.b)

    def extend(self, count: int) -> None:
        """Add up to `count` directions along which the residual is large."""
        from scipy import linalg

        blocks = self._blocks
        count = min(count, self.room)
        columns = gaussian(self._rng, (blocks.shape[1], count), blocks.dtype)
        if len(self.norms):
            sketch = blocks.times(columns)
        else:
            sketch, self.norms = blocks.times_with_norms(columns)
        if count == 0:
            return
        for _ in range(self._power_iterations):
            basis = orthonormal(sketch - self.q @ (self.b @ columns))
            back = blocks.projected(basis)
            if len(self.b):
                back -= (basis.conj().T @ self.q) @ self.b
            # L spans the same space with entries of at most 1, at a quarter of the cost of a QR.
            columns, _ = linalg.lu(
                _unit(back).conj().T, permute_l=True, overwrite_a=True, check_finite=False
            )
            sketch = blocks.times(columns)
        self.add(sketch - self.q @ (self.b @ columns))

    def add(self, columns: Array) -> None:
        """Add the directions that `columns` span."""
        # A QR of all the columns together stays orthonormal even when the residual is nil.
        new = orthonormal(np.hstack([self.q, columns]))[:, len(self.b) :]
        rows = self._blocks.projected(new)
        self.q = np.hstack([self.q, new])
        self.b = np.vstack([self.b, rows]) if len(self.b) else rows

    def order(self, keep: int | None = None) -> None:
        """Turn Q and B so that the directions come by falling singular value."""
        axes = principal_axes(gram(self.b), self.b.dtype)[:, :keep]
        self.q = self.q @ axes
        self.b = axes.conj().T @ self.b

    def residuals(self) -> Array:
        """Return each row's relative squared residual at each rank, shape (m, rank).

        A row h is rebuilt as sum_j w_j u_j, where the u_j are the rows of B at unit length. With
        <x, y> = sum(x conj(y)), adding the term j lowers the squared residual by

            2 Re(conj(w_j) (<h, u_j> - sum_(i<j) w_i <u_i, u_j> - w_j <u_j, u_j> / 2)).
        """
        lengths = np.sqrt(squared_norms(self.b))
        unit = _unit(self.b, lengths)
        overlaps = self._blocks.times(unit.conj().T)
        weights = self.q * lengths
        products = gram(unit)
        earlier = weights @ (np.triu(products, 1) + np.diag(np.diagonal(products)) / 2)
        gains = 2 * (weights.conj() * (overlaps - earlier)).real
        left = np.maximum(self.norms[:, None] - np.cumsum(gains, axis=1), 0)
        return np.asarray(left / np.where(self.norms > 0, self.norms, np.inf)[:, None])


def _unit(rows: Array, lengths: Array | None = None) -> Array:
    """Scale rows to unit length. Products of entries such as strain would underflow."""
    lengths = np.sqrt(squared_norms(rows)) if lengths is None else lengths
    tiny = np.finfo(rows.dtype).tiny
    return np.asarray(rows * (1 / np.maximum(lengths, tiny)).astype(rows.real.dtype)[:, None])
