"""How the numerical kernels are compiled, and where the compiled code is kept.

Numba reuses a cached kernel for as long as the kernel's own file is unchanged. But the compiled
code also holds the functions and constants that the kernel takes from other files. So each module's
kernels are cached in a folder named by a digest of that module and of all that it imports from its
own package, directly or not. After an edit to any of them, the folder is a new one.
"""

import ast
import hashlib
import os
import shutil
import tempfile
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import ParamSpec, TypeVar, cast

import numba
import numpy as np

from stream_rp.core.arrays import Array

P = ParamSpec("P")
R = TypeVar("R")

_CACHE_NAME = "stream-rp-kernels"
_UNUSED_S = 30 * 86400
"""A cache folder that no process has opened for this long is deleted. A month is a choice."""
_CACHE_LINE_FLOATS = 16
"""The single-precision floats in the 64 bytes of a processor's cache line."""
_CONFIG_LOCK = threading.Lock()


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
    folder = root / _digest(module, source)
    try:
        _claim(folder)
    except OSError as error:
        warnings.warn(f"the kernels of {module} cannot be cached: {error}", stacklevel=1)
        return None
    return folder


@cache
def _cache_root() -> Path | None:
    """Return the first place that can be written: $NUMBA_CACHE_DIR, or the user's cache folder."""
    places = [numba.config.CACHE_DIR, os.environ.get("XDG_CACHE_HOME") or "~/.cache"]
    for place in filter(None, places):
        try:
            root = Path(place).expanduser().absolute() / _CACHE_NAME
            _claim(root)
        except (OSError, RuntimeError) as error:  # The second is for a user with no home folder.
            warnings.warn(
                f"compiled kernels cannot be kept in {place} ({error}); "
                "set NUMBA_CACHE_DIR to a folder that can be written",
                stacklevel=1,
            )
        else:
            _delete_unused(root)
            return root
    return None


def _claim(folder: Path) -> None:
    """Make `folder` and write in it, which also marks it as used. Raise OSError if that fails."""
    folder.mkdir(parents=True, exist_ok=True)
    tempfile.NamedTemporaryFile(dir=folder).close()


def _delete_unused(root: Path) -> None:
    """Delete the folders of sources long gone. Numba makes one again if it is still needed."""
    for folder in root.iterdir():
        # Another process may be deleting the same folder, or another user may own it.
        with suppress(OSError):
            if time.time() - folder.stat().st_mtime > _UNUSED_S:
                shutil.rmtree(folder)


def _digest(module: str, source: Path) -> str:
    """Return a digest of a module's source, and of all in its package that the source imports."""
    package = module.partition(".")[0]
    import_root = source.parents[module.count(".")]
    sources = [source]
    for path in sources:  # The list grows as it is read.
        for name in _imported_names(path):
            if name.partition(".")[0] == package:
                stem = import_root.joinpath(*name.split("."))
                files = [stem.with_suffix(".py"), stem / "__init__.py"]
                sources += [file for file in files if file.is_file() and file not in sources]
    digest = hashlib.sha256()
    for path in sources:
        digest.update(hashlib.sha256(path.read_bytes()).digest())
    return digest.hexdigest()[:16]


@cache
def _imported_names(source: Path) -> list[str]:
    """Return the dotted names that a file imports at its top level. Imports must be absolute."""
    return [name for node in ast.parse(source.read_bytes()).body for name in _names_in(node)]


def _names_in(statement: ast.stmt) -> Iterator[str]:
    if isinstance(statement, ast.Import):
        yield from (alias.name for alias in statement.names)
    elif isinstance(statement, ast.ImportFrom) and statement.module:
        yield statement.module
        yield from (f"{statement.module}.{alias.name}" for alias in statement.names)


@kernel
def aligned(count: int) -> Array:
    """Return `count` uninitialized floats that begin at a cache line."""
    spare = np.empty(count + _CACHE_LINE_FLOATS, np.float32)
    address_in_floats = np.int64(spare.ctypes.data) // 4
    first = -address_in_floats % _CACHE_LINE_FLOATS
    return spare[first : first + count]
