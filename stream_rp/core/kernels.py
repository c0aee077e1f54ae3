"""How the numerical kernels are compiled, and where the compiled code is kept.

Numba reuses a cached kernel for as long as the kernel's own file is unchanged. But the compiled
code also holds the functions and constants that the kernel takes from other files. So each module's
kernels are cached in a folder named by a digest of that module and of all that it imports from its
own package, directly or not. After an edit to any of them, the folder is a new one.
"""

import threading
import warnings
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import ParamSpec, TypeVar, cast

import numba
import numpy as np
from numba.core import event

from stream_rp.core.arrays import Array
from stream_rp.core.cache import claim, open_cache, source_digest, user_cache
from stream_rp.core.progress import COMPILER

P = ParamSpec("P")
R = TypeVar("R")

_CACHE_NAME = "stream-rp-kernels"
_CACHE_LINE_FLOATS = 16
"""The single-precision floats in the 64 bytes of a processor's cache line."""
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

    Numba counts references to a kernel's arrays, at the cost of atomic operations on each call,
    unless the kernel makes no array, calls only `inlined` functions, and has loops with one exit.
    Write those that run for every template in that way.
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


def inlined(function: Callable[P, R]) -> Callable[P, R]:
    """Make `function` part of each kernel that calls it, as one that takes vectors must be."""
    compiler = numba.njit(inline="always", fastmath=True, error_model="numpy")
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


@kernel
def aligned(count: int) -> Array:
    """Return `count` uninitialized floats that begin at a cache line."""
    spare = np.empty(count + _CACHE_LINE_FLOATS, np.float32)
    address_in_floats = np.int64(spare.ctypes.data) // 4
    first = -address_in_floats % _CACHE_LINE_FLOATS
    return spare[first : first + count]
