"""Giving freed memory back to the system."""

import asyncio
import ctypes

_TRIM_S = 5.0
"""A choice. A trim takes about 2 ms."""


async def give_back_memory() -> None:
    """Trim the heap now and then, for ever.

    glibc keeps the pages that a burst of work has freed, such as a sky map's or an update's. A
    service's size would then be that of its worst moment so far. Other C libraries have no trim.
    """
    trim = getattr(ctypes.CDLL(None), "malloc_trim", None)
    while True:
        await asyncio.sleep(_TRIM_S)
        if trim is not None:
            trim(0)
