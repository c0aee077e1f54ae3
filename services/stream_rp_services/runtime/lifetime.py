"""How a long-running process paces itself, learns that it is to stop, and keeps to itself."""

import asyncio
import fcntl
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Collection, Hashable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

from stream_rp.errors import InputError

T = TypeVar("T")
SUPERVISED = "STREAM_RP_SUPERVISED"
"""Set for the children of `stream-rp run`, to the descriptor that takes the cause of their end.

Their standard input closes when it is gone.
"""
LONGEST_CAUSE = 4096
_ORPHAN_S = 10.0
"""How long the service of a supervisor that was killed may take to end."""
_CANCELLATIONS = 8
_CANCELLATION_WAIT_S = 0.25
_MOST_KEYS = 1024
"""A choice. Keys may come from outside, so a `RateLimiter` must not keep them all."""


class Stop(asyncio.Event):
    """The request to end a process."""

    cause = ""

    def because(self, cause: str) -> None:
        """Make the request. The first cause counts."""
        self.cause = self.cause or cause
        self.set()


def stop_requested() -> Stop:
    """Return an event that is set on SIGTERM, SIGINT or SIGHUP, or when the supervisor has died."""
    loop = asyncio.get_running_loop()
    stop = Stop()
    numbers = [signal.SIGTERM, signal.SIGINT]
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # As it is under nohup.
        numbers.append(signal.SIGHUP)
    for number in numbers:
        loop.add_signal_handler(number, stop.because, f"it was sent {number.name}")

    def orphaned() -> None:
        loop.remove_reader(sys.stdin)
        stop.because("its supervisor is gone")

    if os.environ.get(SUPERVISED):
        loop.add_reader(sys.stdin, orphaned)
    return stop


def tell_supervisor(cause: str) -> bool:
    """Say why this process ends, and tell whether there is a supervisor to report it."""
    if not (descriptor := os.environ.get(SUPERVISED)):
        return False
    try:
        os.write(int(descriptor), cause.encode(errors="replace")[:LONGEST_CAUSE])
    except BrokenPipeError:
        return False
    return True


async def cancel(tasks: Collection[asyncio.Task[Any]]) -> None:
    """End tasks, and wait up to two seconds for that.

    Once is not enough: aiomqtt uses `asyncio.wait_for`, which before Python 3.12 loses a
    cancellation that comes together with the result.
    """
    for _ in range(_CANCELLATIONS):
        running = [task for task in tasks if not task.done()]
        if not running:
            return
        for task in running:
            task.cancel()
        await asyncio.wait(running, timeout=_CANCELLATION_WAIT_S)


async def in_background(work: Callable[[], T]) -> T:
    """Run long work in a thread that does not hold up the end of the process."""
    result: Future[T] = Future()

    def run() -> None:
        if result.set_running_or_notify_cancel():
            try:
                result.set_result(work())
            except BaseException as error:
                result.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return await asyncio.wrap_future(result)


@contextmanager
def sole_owner(state: Path, name: str) -> Iterator[None]:
    """Keep a second instance of a service away from the same output folder."""
    try:
        state.mkdir(parents=True, exist_ok=True)
        file = (state / f"{name}.lock").open("w")
    except OSError as error:
        raise InputError(f"{state.parent}: cannot be written: {error.strerror}") from error
    with file:
        deadline = time.monotonic() + (_ORPHAN_S if os.environ.get(SUPERVISED) else 0)
        while not _lock(file.fileno()):
            if time.monotonic() >= deadline:
                raise InputError(f"{state.parent}: another `stream-rp {name}` is using it")
            time.sleep(0.1)
        yield


def _lock(descriptor: int) -> bool:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


class RateLimiter:
    """Lets each kind of thing happen at most once in a period."""

    def __init__(self, period_s: float) -> None:
        self._period_s = period_s
        self._last: dict[Hashable, float] = {}

    def due(self, key: Hashable = None) -> bool:
        """Tell whether it may happen now, and note it if so."""
        now = time.monotonic()
        if key in self._last and now - self._last[key] < self._period_s:
            return False
        if len(self._last) >= _MOST_KEYS:
            self._last.clear()
        self._last[key] = now
        return True


async def until_set(event: asyncio.Event, longest_s: float) -> None:
    """Wait for an event or a time-out, and clear the event."""
    with suppress(TimeoutError):
        async with asyncio.timeout(longest_s):
            await event.wait()
    event.clear()
