"""How the numerical kernels are compiled."""

from collections.abc import Callable
from typing import ParamSpec, TypeVar, cast

import numba
import numpy as np

from stream_rp.core.arrays import Array

P = ParamSpec("P")
R = TypeVar("R")


def kernel(function: Callable[P, R]) -> Callable[P, R]:
    """Compile `function` on first use, cache it on disk, and release the GIL while it runs.

    Sums may be reordered so that they vectorize. Arguments must be finite.
    """
    compiler = numba.njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
    return cast(Callable[P, R], compiler(function))


def lean(function: Callable[P, R]) -> Callable[P, R]:
    """Compile a `kernel` that makes no array, and so need not count references in its loops."""
    compiler = numba.njit(cache=True, nogil=True, fastmath=True, error_model="numpy", _nrt=False)
    return cast(Callable[P, R], compiler(function))


def inlined(function: Callable[P, R]) -> Callable[P, R]:
    """Make `function` part of each kernel that calls it, as one that takes vectors must be."""
    compiler = numba.njit(inline="always", fastmath=True, error_model="numpy")
    return cast(Callable[P, R], compiler(function))


@kernel
def aligned(count: int) -> Array:
    """Return uninitialized floats that begin at a cache line."""
    spare = np.empty(count + 16, np.float32)
    first = -(np.int64(spare.ctypes.data) // 4) % 16
    return spare[first : first + count]
