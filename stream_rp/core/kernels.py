"""How the numerical kernels are compiled, and where the compiled code is kept.

Numba reuses a cached kernel for as long as the kernel's own file is unchanged. But the compiled
code also holds the functions and constants that the kernel takes from other files. So each module's
kernels are cached in a folder named by a digest of that module and of all that it imports from its
own package, directly or not. After an edit to any of them, the folder is a new one.
"""

import math
import threading
import warnings
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import ParamSpec, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numba.extending import register_jitable

from stream_rp.core.arrays import Array
from stream_rp.core.cache import claim, open_cache, source_digest, user_cache
from stream_rp.core.progress import COMPILER

P = ParamSpec("P")
R = TypeVar("R")

_CACHE_NAME = "stream-rp-kernels"
_CACHE_LINE = 64
"""Its bytes. A vector that lies across two is twice as slow to read."""
_CONFIG_LOCK = threading.Lock()


class _Timing(event.Listener):  # type: ignore[misc]
    """Tells the clock when Numba compiles. Loading from the cache does not count."""

    def on_start(self, _: object) -> None:
        COMPILER.start()

    def on_end(self, _: object) -> None:
        COMPILER.stop()


event.register("numba:compile", _Timing())


def kernel(function: Callable[P, R]) -> Callable[P, R]:
    """Compile `function` on first use, cache it on disk, and release the GIL while it runs.

    Sums may be reordered so that they vectorize. Arguments must be finite.

    A user waits for the compiler at the first start. So a kernel holds plain loops, and its caller
    makes its arrays: each NumPy function that it calls has to be compiled too.
    """
    folder = _cache_folder(function.__module__, Path(function.__code__.co_filename))
    compiler = numba.njit(cache=folder is not None, nogil=True, fastmath=True, error_model="numpy")
    # Numba reads its setting when it wraps a function. Other packages' functions keep their folder.
    with _CONFIG_LOCK:
        usual = numba.config.CACHE_DIR
        numba.config.CACHE_DIR = str(folder) if folder else usual
        try:
            return cast(Callable[P, R], compiler(function))
        finally:
            numba.config.CACHE_DIR = usual


def helper(function: Callable[P, R]) -> Callable[P, R]:
    """Let kernels call `function`. It is compiled with them, and cannot be called from Python."""
    return cast(Callable[P, R], register_jitable(fastmath=True, error_model="numpy")(function))


def inlined(function: Callable[P, R]) -> Callable[P, R]:
    """Make a helper part of each of its callers, as one in an inner loop must be."""
    compiler = register_jitable(fastmath=True, error_model="numpy", forceinline=True)
    return cast(Callable[P, R], compiler(function))


@cache
def _cache_folder(module: str, source: Path) -> Path | None:
    """Return the folder for the kernels of `module`, or None if they cannot be cached."""
    root = _cache_root()
    if root is None or not source.is_file():
        return None
    folder = root / source_digest(module, source)
    try:
        claim(folder)
    except OSError as error:
        warnings.warn(f"the kernels of {module} cannot be cached: {error}", stacklevel=1)
        return None
    return folder


@cache
def _cache_root() -> Path | None:
    """Return the first place that can be written: $NUMBA_CACHE_DIR, or the user's cache folder."""
    for place in filter(None, [numba.config.CACHE_DIR, user_cache()]):
        try:
            return open_cache(place, _CACHE_NAME)
        except OSError as error:
            warnings.warn(
                f"compiled kernels cannot be kept in {place} ({error}); "
                "set NUMBA_CACHE_DIR to a folder that can be written",
                stacklevel=1,
            )
    return None


def aligned(*shape: int) -> Array:
    """Return uninitialized single-precision floats that begin at a cache line."""
    size = 4 * math.prod(shape)
    spare = np.empty(size + _CACHE_LINE, np.uint8)
    return np.ndarray(shape, np.float32, spare, -_address(spare) % _CACHE_LINE)


class Addresses:
    """Tells where arrays lie, for a `vectors.pointer`, and keeps them alive as long as it lives."""

    def __init__(self) -> None:
        self._arrays: list[Array] = []

    def of(self, array: Array) -> int:
        """Return the address of a contiguous array."""
        if not array.flags.c_contiguous:
            raise ValueError("a kernel cannot point to an array that is not contiguous")
        self._arrays.append(array)
        return _address(array)

    def of_rows(self, array: Array) -> Array:
        """Return that of each of its rows."""
        return np.asarray(self.of(array) + np.arange(len(array)) * array.strides[0])


def _address(array: Array) -> int:
    return int(array.__array_interface__["data"][0])
