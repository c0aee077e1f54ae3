"""How long work reports its progress, and the clock that leaves the compiler's time out of it."""

import logging
import random
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

from stream_rp.core.parallel import Mapper

_log = logging.getLogger(__name__)
T = TypeVar("T")
_NOTICEABLE_S = 1.0
"""A choice. Once compiling has taken this long, the log says what the wait is for."""


@dataclass(frozen=True)
class Work:
    """A job of `steps` steps, which together make `amount` of some `unit`."""

    label: str
    steps: int
    unit: str
    amount: float | None = None
    """By default, each step is one of the unit."""
    is_even: bool = True
    """Whether the first steps tell how long the rest will take."""
    earlier: float = 0.0
    """The amount that was done before these steps, and is not part of `amount`."""
    note: Callable[[], str] = str
    """Gives what else is to be shown at the moment."""


class Progress(Protocol):
    """Passes on one item for each step of some work, and shows how many have gone by."""

    def __call__(self, items: Iterable[T], work: Work) -> Iterable[T]: ...


def silent(items: Iterable[T], work: Work) -> Iterable[T]:
    """Show no progress."""
    return items


def roughly(seconds: float) -> str:
    """Put a time that is only an estimate into words."""
    if seconds < 90:
        step = 1 if seconds < 15 else 5
        return f"{max(step * round(seconds / step), 1)} s"
    return f"{seconds / 60:.0f} min" if seconds < 90 * 60 else f"{seconds / 3600:.1f} h"


def mixed_order(count: int) -> list[int]:
    """Return an order of work in which the first pieces are a fair sample of all."""
    return random.Random(0).sample(range(count), count)


def map_groups(
    label: str, function: Callable[..., T], *columns: Sequence[Any], by: Mapper, shown: Progress
) -> list[T]:
    """Apply a function to each group of templates, whose arguments are in `columns`.

    Groups come by chirp mass, and the light ones take longest. So they are worked on out of order.
    """
    order = mixed_order(len(columns[0]))
    results = by(function, *([column[number] for number in order] for column in columns))
    done = dict(zip(order, shown(results, Work(label, len(order), "groups")), strict=True))
    return [done[number] for number in range(len(order))]


class CompilerClock:
    """Times the compiling of kernels. Only one thread compiles at a time, but it may nest."""

    def __init__(self) -> None:
        self._depth = 0
        self._began = 0.0
        self._finished_s = 0.0
        self._announced = False

    @property
    def seconds(self) -> float:
        """The time that this process has spent on it."""
        return self._finished_s + (time.monotonic() - self._began if self._depth else 0.0)

    def start(self) -> None:
        """Note that a function is being compiled."""
        if self._depth == 0:
            self._began = time.monotonic()
        self._depth += 1
        if self.seconds > _NOTICEABLE_S and not self._announced:
            self._announced = True
            _log.info("compiling kernels for this processor; later runs find them in the cache")

    def stop(self) -> None:
        """Note that the latest one is done."""
        if self._depth == 1:
            self._finished_s = self.seconds
        self._depth -= 1


COMPILER = CompilerClock()
