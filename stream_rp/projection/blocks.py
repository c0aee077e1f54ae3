"""A matrix that is never whole: its rows are made, block by block, for each pass over it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from stream_rp.core.arrays import Array
from stream_rp.core.parallel import Mapper

T = TypeVar("T")

_SHORT_SUM = 512
"""So few squares add up exactly enough in single precision."""
_SAFE_NORM = 1e-25
"""A smaller squared norm may have lost terms, since single precision underflows near 1e-38."""
_GRAM_COLUMNS = 4096
"""How many columns are held in double precision at once."""


@dataclass(frozen=True)
class RowBlocks:
    """An (m, n) matrix H that is given by a function, for when it is too large to hold.

    `randomized_qb` and `bilateral_qb` take it in place of an array.

    Parameters
    ----------
    shape : (int, int)
        The numbers of rows and columns.
    dtype : dtype
        A real or complex floating-point type.
    make : callable
        Takes a slice, and returns those rows. It must return the same each time.
    block_rows : int
        How many rows are made at once.
    mapper : callable
        Works like `map`, and may spread the blocks over threads or a cluster.

    Examples
    --------
    >>> import numpy as np
    >>> from stream_rp import RowBlocks, randomized_qb
    >>> def make(rows):
    ...     return np.add.outer(np.arange(1000.0)[rows], np.arange(50.0))
    >>> blocks = RowBlocks((1000, 50), np.float64, make, block_rows=100)
    >>> randomized_qb(blocks, tolerance=1e-9).rank
    2
    """

    shape: tuple[int, int]
    dtype: DTypeLike
    make: Callable[[slice], Array]
    block_rows: int = 256
    mapper: Mapper = map

    @classmethod
    def of(cls, matrix: "ArrayLike | RowBlocks") -> "RowBlocks":
        """Return an array as one block, and row blocks as they are."""
        if isinstance(matrix, RowBlocks):
            return matrix
        rows = np.asarray(matrix)
        if rows.ndim != 2 or rows.size == 0:
            raise ValueError(f"expected a matrix with rows and columns, but got shape {rows.shape}")
        rows = rows.astype(np.result_type(rows.dtype, np.float32), copy=False)
        return cls((len(rows), rows.shape[1]), rows.dtype, rows.__getitem__, len(rows))

    def each(self, work: Callable[[Array, slice], T]) -> Iterator[T]:
        """Make one pass, and yield in order what `work` makes of each block and its rows."""
        starts = range(0, self.shape[0], self.block_rows)
        parts = [slice(start, min(start + self.block_rows, self.shape[0])) for start in starts]
        return self.mapper(partial(_work_on, self.make, self.shape[1], self.dtype, work), parts)

    def whole(self) -> Array:
        """Return the matrix, for when it does fit."""
        matrix = np.empty(self.shape, self.dtype)
        done = 0
        for block in self.each(lambda block, _: block):
            matrix[done : done + len(block)] = block
            done += len(block)
        return matrix

    def times(self, columns: Array) -> Array:
        """Return ``H @ columns``."""
        return np.vstack(list(self.each(lambda block, _: block @ columns)))

    def times_with_norms(self, columns: Array) -> tuple[Array, Array]:
        """Return ``H @ columns``, and from the same pass each row's squared norm."""
        results = self.each(lambda block, _: (squared_norms(block), block @ columns))
        norms, products = zip(*results, strict=True)
        return np.vstack(products), np.concatenate(norms)

    def projected(self, basis: Array) -> Array:
        """Return ``basis.conj().T @ H``."""
        parts = self.each(lambda block, rows: basis[rows].conj().T @ block)
        total: Array = next(parts)
        for part in parts:
            total += part
        return total


def _work_on(
    make: Callable[[slice], Array],
    width: int,
    dtype: DTypeLike,
    work: Callable[..., Any],
    rows: slice,
) -> Any:
    block = np.asarray(make(rows), dtype)
    if block.shape != (rows.stop - rows.start, width):
        raise ValueError(f"rows {rows.start} to {rows.stop} came with shape {block.shape}")
    return work(block, rows)


def squared_norms(rows: Array) -> Array:
    """Return each row's squared norm, summed in double precision. Refuse what is not finite."""
    if rows.dtype.kind == "c":
        rows = np.ascontiguousarray(rows).view(rows.real.dtype)
    # Short sums in the rows' own type are quick, and exact enough while squares stay in range.
    starts = range(0, rows.shape[1], _SHORT_SUM)
    pieces = (rows[:, start : start + _SHORT_SUM] for start in starts)
    sums = [np.einsum("ij,ij->i", piece, piece) for piece in pieces]
    norms: Array = np.array(sums, np.float64).sum(axis=0)
    doubtful = ~((norms > _SAFE_NORM) & np.isfinite(norms))
    norms[doubtful] = np.einsum("ij,ij->i", rows[doubtful], rows[doubtful], dtype=np.float64)
    if not np.isfinite(norms).all():
        raise ValueError("the matrix holds NaN or infinite entries")
    return norms


def gram(rows: Array) -> Array:
    """Return ``rows @ rows.conj().T`` in double precision, without a copy of `rows` in it."""
    total = np.zeros((len(rows), len(rows)), np.result_type(rows.dtype, np.float64))
    for start in range(0, rows.shape[1], _GRAM_COLUMNS):
        part = rows[:, start : start + _GRAM_COLUMNS].astype(total.dtype)
        total += part @ part.conj().T
    return total
