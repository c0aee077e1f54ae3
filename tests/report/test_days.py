from types import SimpleNamespace

import numpy as np
import pytest
from astropy.time import Time

from stream_rp.core.time import RATE_HZ
from stream_rp.report.board import Board
from stream_rp.report.days import Days


def gps(utc):
    return round(Time(utc).gps)


def searched(live, start, end, warning_hz=None):
    livetime = RATE_HZ * np.array([[start, start + 1, 0, 0, 0], [start + 1, end, 0, 0, 0]])
    return SimpleNamespace(live=live, warning_hz=warning_hz, livetime=livetime)


def test_time_is_split_at_midnight_of_utc_and_chunks_come_in_any_order():
    days = Days()
    days.add([searched(("L1",), gps("2025-01-14 08:22"), gps("2025-01-14 08:23"))], Board())
    start, end = gps("2016-12-30 23:50"), gps("2017-01-01 00:05")
    days.add([searched(("H1", "L1"), start, end), searched(("H1", "L1"), start, end, 30)], Board())
    days.add([searched(("H1",), end, end + 7)], Board())
    assert [(day["date"], day["seconds"]) for day in days.summary()] == [
        ("2016-12-30", {"H1,L1": 600}),
        ("2016-12-31", {"H1,L1": 86401}),
        ("2017-01-01", {"H1": 7, "H1,L1": 300}),
        ("2025-01-14", {"L1": 60}),
    ]


def test_the_range_is_the_median_of_all_of_a_day_s_chunks():
    start = gps("2019-05-21 03:00")
    ranges_mpc = np.random.default_rng(0).lognormal(4.6, 0.5, 301)
    days = Days()
    for steps in np.array_split(np.arange(301), [20, 250]):
        board = Board()
        for step in steps.tolist():
            board.add("range", "H1", start + 16 * step, ranges_mpc[step])
        days.add([searched(("H1",), start + 16 * steps[0], start + 16 * steps[-1])], board)
    (day,) = days.summary()
    assert day["range_mpc"] == {"H1": pytest.approx(np.median(ranges_mpc), rel=0.006)}
