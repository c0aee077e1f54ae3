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


@dataclass(frozen=True)
class RowBlocks:
    """An (m, n) matrix that is given by a function.

    Attributes
    ----------
    shape : (m, n)
    dtype : a real or complex floating-point type
    make : callable
        Takes a slice, and returns those rows. It must return the same each time.
    block_rows : int
        How many rows are made at once.
    mapper : callable
        Works like `map`, and may spread the blocks over threads or a cluster.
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
        matrix, done = np.empty(self.shape, self.dtype), 0
        for block in self.each(lambda block, _: block):
            matrix[done : done + len(block)], done = block, done + len(block)
        return matrix

    def times(self, columns: Array) -> Array:
        """Return ``H @ columns``."""
        return np.vstack(list(self.each(lambda block, _: block @ columns)))

    def times_with_norms(self, columns: Array) -> tuple[Array, Array]:
        """Return ``H @ columns``, and from the same pass each row's squared norm."""
        pairs = list(self.each(lambda block, _: (squared_norms(block), block @ columns)))
        return np.vstack([pair[1] for pair in pairs]), np.concatenate([pair[0] for pair in pairs])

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
    pieces = (rows[:, start : start + 512] for start in range(0, rows.shape[1], 512))
    norms: Array = np.array([np.einsum("ij,ij->i", x, x) for x in pieces], np.float64).sum(axis=0)
    doubtful = ~((norms > 1e-25) & np.isfinite(norms))
    norms[doubtful] = np.einsum("ij,ij->i", rows[doubtful], rows[doubtful], dtype=np.float64)
    if not np.isfinite(norms).all():
        raise ValueError("the matrix holds NaN or infinite entries")
    return norms


def gram(rows: Array) -> Array:
    """Return ``rows @ rows.conj().T`` in double precision, without a copy of `rows` in it."""
    total = np.zeros((len(rows), len(rows)), np.result_type(rows.dtype, np.float64))
    for start in range(0, rows.shape[1], 4096):
        part = rows[:, start : start + 4096].astype(total.dtype)
        total += part @ part.conj().T
    return total
