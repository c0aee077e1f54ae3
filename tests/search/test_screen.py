"""The fast kernels against plain ones, and the screen against its absence."""

import numpy as np
import pytest

import oracle
from helpers import bank_around, factors_for, find_triggers
from stream_rp.core.transform import output_series, transform_plan
from stream_rp.core.vectors import LANES
from stream_rp.search import scan_plan


@pytest.mark.parametrize("samples", [384, 576, 768, 1152, 1536, 2304, 3072, 6144, 49152])
def test_the_transform_is_numpys_also_when_it_folds(samples):
    outputs = np.random.default_rng(0).standard_normal((2500, 32), np.float32)
    times = np.arange(-9, 300)
    expected = np.exp(-2j * np.pi * np.outer(times, np.arange(2500)) / samples) @ outputs.view(
        np.complex64
    )
    columns = np.ascontiguousarray(outputs.reshape(len(outputs), -1, LANES).swapaxes(0, 1))
    series = output_series(columns, transform_plan(samples), -9, len(times))
    np.testing.assert_allclose(series.view(np.complex64), expected, atol=2e-4)


@pytest.fixture(scope="module")
def search():
    bank = bank_around(6, 4, count=200, width=0.05)
    factors = factors_for(bank)
    strain = oracle.noise(256, 1) + oracle.signal(oracle.template(bank, 0, 256), 200.3, 45)
    return lambda **settings: find_triggers(factors, strain, snr_threshold=4.5, **settings)


def lost(found, wanted):
    keys = [t["template_id"] * 1e4 + (t["time_ns"] % 10**12) / 1e9 for t in (found, wanted)]
    return np.abs(np.subtract.outer(*keys)).min(axis=0) > 0.3


def test_the_screen_drops_no_more_than_it_is_allowed_and_nothing_loud(search):
    every = search(false_dismissal=0)
    assert len(every) > 1500
    missed = {share: lost(search(false_dismissal=share), every) for share in (0.01, 0.2)}
    assert missed[0.01].mean() < 0.01 < missed[0.2].mean() < 0.2
    loud = every["snr"] > 5
    assert loud.sum() > 100
    assert not missed[0.01][loud].any()


@pytest.mark.skipif(
    not scan_plan.HAS_DOT_PAIRS, reason="this processor has only the portable screen"
)
def test_the_integer_screen_gives_what_the_portable_one_does(search, monkeypatch):
    fast = search()
    monkeypatch.setattr(scan_plan, "HAS_DOT_PAIRS", False)
    portable = search()
    assert len(portable) > 1500
    assert len(np.intersect1d(fast, portable)) >= 0.998 * max(len(fast), len(portable))
