"""Threads and processes over independent pieces of work."""

import os
import signal
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits

T = TypeVar("T")
R = TypeVar("R")

_WORTH_PROCESSES = 150_000
"""So many of LAL's waveforms take several times as long as processes do to start."""
_IDLE_S = 20
"""A process that has no work ends after this long, even if its parent was killed."""
Mapper = Callable[..., Iterator[Any]]
"""Something that works like the built-in `map`."""


def available_cores() -> int:
    """Return the number of cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@dataclass(frozen=True)
class _ThreadMap:
    pool: ThreadPoolExecutor
    threads: int

    def __call__(self, *work: Any) -> Iterator[Any]:
        return self.pool.map(*work)


def thread_count(mapper: Mapper) -> int:
    """Return on how many threads of this process a `map` runs."""
    return mapper.threads if isinstance(mapper, _ThreadMap) else 1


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
            yield _ThreadMap(pool, threads)
        finally:
            # After an error, the work that has not begun is dropped.
            pool.shutdown(cancel_futures=True)


@contextmanager
def running_ahead(
    mapper: Mapper, work: Callable[[T], R], items: Iterable[T]
) -> Iterator[Iterable[R]]:
    """Do `work` on items in order. If `mapper` has threads, that goes on beside the caller."""
    if thread_count(mapper) == 1:
        yield list(map(work, items))
        return
    ahead = ThreadPoolExecutor(1)
    try:
        yield ahead.map(work, items)
    finally:
        ahead.shutdown(cancel_futures=True)


@contextmanager
def waveform_map(mapper: Mapper, waveforms: int) -> Iterator[Mapper]:
    """Yield a `map` for work that makes waveforms, with as many processes as `mapper` has threads.

    LAL holds the interpreter's lock, so threads would take turns.
    """
    if thread_count(mapper) == 1 or waveforms < _WORTH_PROCESSES:
        yield mapper
        return
    with process_pool(thread_count(mapper)) as pool:
        yield pool.map


@contextmanager
def process_pool(processes: int) -> Iterator[Executor]:
    """Yield processes. Unlike the standard library's, loky's do not run the user's script again."""
    from loky import ProcessPoolExecutor

    one_thread = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
    pool = ProcessPoolExecutor(
        processes,
        timeout=_IDLE_S,
        initializer=signal.signal,
        initargs=(signal.SIGINT, signal.SIG_IGN),
        env=one_thread,
    )
    try:
        yield pool
    finally:
        pool.shutdown(kill_workers=True)
