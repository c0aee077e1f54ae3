"""A local cluster whose tasks need more memory than a worker's share."""

import os
import time

import distributed.system
import pytest

from lab import until
from stream_rp.errors import InputError
from stream_rp.replay import cluster
from stream_rp.replay.cluster import dask_map

pytestmark = pytest.mark.slow
MB = 10**6


@pytest.fixture(autouse=True)
def _watched_closely(monkeypatch):
    monkeypatch.setitem(
        cluster._SELDOM_POLLED, "distributed.worker.memory.monitor-interval", "50ms"
    )


def holding():
    """Return a task, which travels by value so that no worker imports the tests."""

    def hold(megabytes):
        held = b"x" * (megabytes * MB)
        time.sleep(1 if megabytes else 0)
        return len(held) // MB

    return hold


def test_as_many_workers_as_fit_do_the_work(monkeypatch, caplog):
    monkeypatch.setattr(distributed.system, "MEMORY_LIMIT", 1100 * MB)
    with dask_map(None, 2) as mapper:
        begun = mapper(holding(), [0] * 8)
        assert next(begun) == 0
        assert list(mapper(holding(), [0, 600, 0])) == [0, 600, 0]
        assert list(begun) == [0] * 7
    assert "1 worker" in caplog.text


def test_a_task_that_fits_in_none_is_refused(monkeypatch):
    monkeypatch.setattr(distributed.system, "MEMORY_LIMIT", 400 * MB)
    with pytest.raises(InputError, match=r"memory.* 0\.4 GB"), dask_map(None, 64) as mapper:
        list(mapper(holding(), [500]))


def test_a_task_that_fails_or_ends_its_worker_costs_no_other():
    def work(number):
        if number == 1:
            os._exit(1)
        return 1 / (number - 2)

    with dask_map(None, 2) as mapper:
        outcomes = dict(mapper.each(work, range(4)))
        until(lambda: mapper._threads() == 2, "the worker is replaced")
    assert (outcomes[0], outcomes[3]) == (-0.5, 1)
    assert "ends its worker" in str(outcomes[1]) and isinstance(outcomes[2], ZeroDivisionError)
