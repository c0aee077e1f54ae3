"""Progress bars, in the work's own units and with an estimate that can be believed."""

import shutil
import sys
import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

from tqdm import tqdm

from stream_rp.core.progress import COMPILER, Work, roughly
from stream_rp_services.cli.display import release_warnings

T = TypeVar("T")
_LONG_WORK_S = 10
"""A choice. Work that lasts this long shows its warnings, and in a log a line at this interval."""
_FEWEST_STEPS = 4
_SHORTEST_S = 1.0
"""Choices too. An estimate waits for this many steps, and for this much time."""
_BAR = "{desc}: {percentage:3.0f}%|{bar:10}| {n:,.0f} of {total:,.0f} {unit}{postfix}"


def progress(items: Iterable[T], work: Work) -> Iterator[T]:
    """Show a bar on a terminal. In a log, show a line now and then once the work proves long."""
    amount = work.steps if work.amount is None else work.amount
    total = work.earlier + amount
    forecast = Forecast(work)
    began = time.monotonic()
    on_terminal = sys.stderr.isatty()
    with tqdm(
        desc=work.label,
        total=total,
        initial=work.earlier,
        unit=work.unit,
        bar_format=_BAR,
        # tqdm draws nothing on a terminal that does not tell its size.
        ncols=(shutil.get_terminal_size().columns or 80) - 1,
        nrows=24,
        leave=False,
        miniters=0,
        delay=0.5,
        mininterval=0.2,
        disable=not on_terminal,
    ) as bar:
        next_line = began + _LONG_WORK_S
        for done, item in enumerate(items, 1):
            yield item
            now = time.monotonic()
            left = forecast.after(done, working_s=now - COMPILER.seconds)
            news = ", ".join(filter(None, [left, work.note()]))
            reached = work.earlier + amount * (done / work.steps)
            if now - began > _LONG_WORK_S:
                release_warnings()
            if on_terminal:
                bar.set_postfix_str(news, refresh=False)
                bar.update(reached - bar.n)
            elif now >= next_line:
                next_line = now + _LONG_WORK_S
                count = f"{work.label}: {reached:,.0f} of {total:,.0f} {work.unit}"
                count += f" ({reached / (total or 1):.0%})"
                print(f"{count}, {news}" if news else count, file=sys.stderr, flush=True)


class Forecast:
    """Says how long work will go on. The first step, which sets much up, does not count."""

    def __init__(self, work: Work) -> None:
        self._work = work
        self._first_s = 0.0

    def after(self, done: int, working_s: float) -> str:
        """Return the time left in words, or nothing if it is too early to tell.

        `working_s` is from a clock that stands still while kernels are compiled.
        """
        if done == 1:
            self._first_s = working_s
        taken_s = working_s - self._first_s
        if not self._work.is_even or done <= _FEWEST_STEPS or taken_s < _SHORTEST_S:
            return ""
        return f"about {roughly(taken_s / (done - 1) * (self._work.steps - done))} left"
