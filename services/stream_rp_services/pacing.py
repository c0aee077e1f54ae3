"""Small helpers for things that depend on time."""

import asyncio
import time
from collections.abc import Hashable
from contextlib import suppress

_MOST_KEYS = 1024


class Seldom:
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
