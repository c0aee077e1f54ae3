"""The names that appear in a folder, at a cost that does not grow with those that stay there.

A large folder is listed only when it has changed and the expected names have stopped coming.
Notices from the kernel would not do, since a network's file system gives none.
"""

import os
import time
from collections.abc import Callable, Iterable
from pathlib import Path

# These are all choices.
_RESCAN_S = 0.2
"""How often a small folder is listed even if its time stamp has not changed."""
_FRESH_NS = 20_000_000
"""A folder's time stamp is coarse, so a change this soon after the last can go unmarked."""
_COARSEST_NS = 2_000_000_000
"""The same for any file system. A large folder has no rescan to make up for a miss."""
_LARGE = 1000
"""So many names take under a millisecond to list."""
_SHARE_OF_TIME = 0.01
_BURST = 4
"""Listing a large folder takes at most that share of a core, but for so many listings in a row."""
_APART_S = 1.0
"""The least time between two such listings, unless that share of a core pays for them sooner."""


class Listing:
    """Gives each name once, unless it is seen to have gone in between."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._names: set[str] = set()
        self._stamp = 0
        self._looked = 0.0
        self._listed_stamp: int | None = None
        """The stamp of the folder that the last listing is sure to have shown."""
        self._next_listing = 0.0
        self._paid_until = 0.0
        self._expected_came = 0.0

    def forget(self) -> None:
        """Give all names again."""
        self._names = set()
        self._looked = 0.0

    def new_names(self, expected: Callable[[], Iterable[str]], overdue_s: float) -> list[str]:
        """Return what has appeared. After `overdue_s` without an `expected` name, any may have."""
        now = time.monotonic()
        stamp = self._folder.stat().st_mtime_ns
        is_fresh = abs(time.time_ns() - stamp) < _FRESH_NS
        if not (is_fresh or stamp != self._stamp or now - self._looked > _RESCAN_S):
            return []
        self._stamp = stamp
        self._looked = now
        if len(self._names) < _LARGE:
            return self._list()
        unknown = (name for name in expected() if name not in self._names)
        if found := [name for name in unknown if (self._folder / name).exists()]:
            self._names.update(found)
            self._expected_came = now
        elif stamp != self._listed_stamp and now > max(
            self._next_listing, self._expected_came + overdue_s
        ):
            return self._list()
        return found

    def _list(self) -> list[str]:
        is_settled = abs(time.time_ns() - self._stamp) > _COARSEST_NS
        began_s = time.thread_time()
        names = set(os.listdir(self._folder))  # noqa: PTH208
        new = list(names - self._names)
        self._names = names
        self._listed_stamp = self._stamp if is_settled else None
        if len(names) >= _LARGE:
            now = time.monotonic()
            rest_s = (time.thread_time() - began_s) / _SHARE_OF_TIME
            self._paid_until = max(self._paid_until, now) + rest_s
            apart_s = min(_APART_S, rest_s)
            self._next_listing = max(now + apart_s, self._paid_until - _BURST * rest_s)
        return new
