"""Threads over independent pieces of work, and the reporting of their progress."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, Protocol, TypeVar

from threadpoolctl import threadpool_limits

T = TypeVar("T")
Mapper = Callable[..., Iterator[Any]]
"""Something that works like the built-in `map`."""


class Progress(Protocol):
    """Passes `items` through while it shows how many of `total` have gone by."""

    def __call__(self, items: Iterable[T], total: int | None, label: str) -> Iterable[T]: ...


def silent(items: Iterable[T], total: int | None, label: str) -> Iterable[T]:
    """Show no progress."""
    return items


def available_cores() -> int:
    """Return the number of cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@contextmanager
def thread_map(threads: int) -> Iterator[Mapper]:
    """Yield a `map` that runs on `threads` threads, with BLAS held to one thread in each."""
    # threadpoolctl limits only the libraries that are loaded, and the kernels use scipy's BLAS.
    import scipy.linalg  # noqa: F401

    with threadpool_limits(1):
        if threads == 1:
            yield map
            return
        pool = ThreadPoolExecutor(threads)
        try:
            yield pool.map
        finally:
            # After an error, the work that has not begun is dropped.
            pool.shutdown(cancel_futures=True)
