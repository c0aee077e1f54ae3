"""The livetime and the range of each day of UTC."""

import datetime
import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from stream_rp.core.gps import parse_time, utc_text
from stream_rp.core.time import RATE_HZ, Segment, coalesce, to_samples
from stream_rp.events.slides import Slides
from stream_rp.report.board import Board

_RANGE_STEP = 0.002
"""Ranges are counted in steps of this in their logarithm, so a day's median takes little memory."""


@dataclass
class _Day:
    samples: Counter[str] = field(default_factory=Counter)
    """By the set of detectors that was searched, as "H1,L1"."""
    ranges: dict[str, Counter[int]] = field(default_factory=lambda: defaultdict(Counter))


class Days:
    """Adds up chunks, which may come in any order, and lie years apart."""

    def __init__(self) -> None:
        self._days: dict[str, _Day] = defaultdict(_Day)

    def add(self, slides: Iterable[Slides], board: Board) -> None:
        """Take a chunk's slides, which hold its searched time, and its trends."""
        for part in slides:
            if part.warning_hz is None:
                for segment in coalesce(map(Segment._make, part.livetime[:, :2].tolist())):
                    for date, samples in _split_at_midnight(segment):
                        self._days[date].samples[",".join(part.live)] += samples
        for detector, trend in board.trends.get("range", {}).items():
            for gps_time, range_mpc in zip(trend.times, trend.values, strict=True):
                if range_mpc > 0:
                    step = round(math.log(range_mpc) / _RANGE_STEP)
                    self._days[_date(gps_time)].ranges[detector][step] += 1

    def summary(self) -> list[dict[str, Any]]:
        """Return the entry `days` of summary.json: those with searched time, in their order."""
        return [
            {
                "date": date,
                "seconds": {live: count / RATE_HZ for live, count in sorted(day.samples.items())},
                "range_mpc": {name: _median(own) for name, own in sorted(day.ranges.items())},
            }
            for date, day in sorted(self._days.items())
            if day.samples
        ]


def _date(gps_time: float) -> str:
    return utc_text(gps_time // 1)[:10]


def _end_of(date: str) -> int:
    """Return the sample of the midnight after a date. A day may have a leap second."""
    following = datetime.date.fromisoformat(date) + datetime.timedelta(days=1)
    return to_samples(parse_time(following.isoformat()))


def _split_at_midnight(segment: Segment) -> Iterator[tuple[str, int]]:
    """Yield each date of a segment, with its number of samples."""
    start = segment.start
    while start < segment.end:
        date = _date(start / RATE_HZ)
        end = min(segment.end, _end_of(date))
        yield date, end - start
        start = end


def _median(counts: Counter[int]) -> float:
    step = np.quantile(list(counts), 0.5, weights=list(counts.values()), method="inverted_cdf")
    return float(f"{math.exp(step * _RANGE_STEP):.3g}")
