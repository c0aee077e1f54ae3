"""What the terminal shows of long work."""

import io
import os
import subprocess
import sys

import pytest

from stream_rp.core import progress as core
from stream_rp.core.progress import CompilerClock, Work, map_groups, silent
from stream_rp_services.cli import progress as bars
from stream_rp_services.cli.progress import Forecast, progress


class Clock:
    now = 0.0

    def monotonic(self):
        return self.now


@pytest.fixture
def clock(monkeypatch):
    clock = Clock()
    for module in (core, bars):
        monkeypatch.setattr(module, "time", clock)
    monkeypatch.setattr(bars, "COMPILER", CompilerClock())
    return clock


def test_the_estimate_leaves_out_the_first_step_and_the_compiler(clock, capsys):
    for step in progress(range(100), Work("searching", 100, "s of strain", amount=50)):
        if step == 2:
            bars.COMPILER.start()
            clock.now += 1
            bars.COMPILER.start()
            clock.now += 4
            bars.COMPILER.stop()
            bars.COMPILER.stop()
        clock.now += 3 if step == 0 else 0.25
    # Ten seconds have passed after nine steps, and 91 are left.
    lines = capsys.readouterr().err.splitlines()
    assert lines[0] == "searching: 4 of 50 s of strain (9%), about 25 s left"
    assert lines[1] == "searching: 24 of 50 s of strain (49%), about 13 s left"


def test_uneven_work_and_a_few_steps_get_no_estimate():
    assert Forecast(Work("placing", 100, "ranges", is_even=False)).after(50, 100.0) == ""
    assert Forecast(Work("matching", 100, "binaries")).after(3, 100.0) == ""
    assert Forecast(Work("matching", 100, "binaries")).after(11, 100.0) == "about 15 min left"


def test_a_terminal_gets_a_bar_with_the_unit(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setattr(sys, "stderr", Terminal())
    monkeypatch.setattr("tqdm.std.time", iter(range(10**6)).__next__)
    assert list(progress("abcd", Work("grouping", 4, "templates", amount=4000))) == list("abcd")
    assert "| 2,000 of 4,000 templates" in sys.stderr.getvalue()


def test_groups_are_worked_on_out_of_order_and_come_back_in_order():
    seen = []

    def work(a, b):
        seen.append(a)
        return a + b

    results = map_groups("adding", work, range(200), range(200), by=map, shown=silent)
    assert results == list(range(0, 400, 2))
    assert 70 < sum(seen[:40]) / 40 < 130


def test_compiling_is_announced_once_and_loading_from_the_cache_is_not(tmp_path):
    code = (
        "import logging; logging.basicConfig(level=logging.INFO)\n"
        "import numpy; from stream_rp.core import progress; from stream_rp.coherent import peaks\n"
        "progress._NOTICEABLE_S = 0\n"
        "peaks.peak_heights(numpy.ones((1, 1), 'c8'))\n"
    )
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    for expected in (1, 0):
        ran = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True)
        assert ran.returncode == 0 and ran.stderr.count(b"compiling kernels") == expected
