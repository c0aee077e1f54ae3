"""Neutron stars' groups look ahead less than the others, and so report sooner."""

from types import SimpleNamespace

import numpy as np
import pytest

import oracle
from helpers import OneDetector, bank_around, blocks_of, factors_for, near
from stream_rp.bank.table import COLUMNS, Bank
from stream_rp.core.time import SERIES_STEP
from stream_rp.events.site import Site
from stream_rp.settings import SearchSettings

STRIDE_S = 1 / 16
MERGER = 50.3


@pytest.fixture(scope="module")
def bank():
    parts = bank_around(2.9, 2.5, count=200, width=0.002), bank_around(30, 25, count=200, width=0.1)
    columns = {name: np.concatenate([getattr(own, name) for own in parts]) for name in COLUMNS}
    return Bank.from_columns(columns)


def reports(factors, strain, row):
    """Return a template's triggers at the merger, each with the number of its stride."""
    detector = OneDetector(factors, SearchSettings(refactorize=False, stride_s=STRIDE_S))
    by_stride = (detector.triggers(block) for block in blocks_of(strain, STRIDE_S))
    return [(n, one) for n, own in enumerate(by_stride) for one in near(own, MERGER, row)]


@pytest.mark.parametrize(("row", "strides_sooner"), [(0, 3), (200, 0)])
def test_only_light_templates_report_sooner_and_with_the_same_snr(bank, row, strides_sooner):
    strain = oracle.noise(64, seed=1) + oracle.signal(oracle.template(bank, row, 64), MERGER, 20)
    ((late, expected),) = reports(factors_for(bank, stars_look_ahead_less=False), strain, row)
    ((early, trigger),) = reports(factors_for(bank, stars_look_ahead_less=True), strain, row)
    assert late - early == strides_sooner
    assert trigger["snr"] == pytest.approx(expected["snr"], rel=0.005)
    assert abs(trigger["time_ns"] - expected["time_ns"]) < 50_000


def test_slides_do_not_know_a_glitch_that_zero_lag_has_yet_to_meet(bank):
    factors = factors_for(bank, stars_look_ahead_less=True)
    detector = OneDetector(factors, SearchSettings(refactorize=False))
    for block in blocks_of(oracle.noise(16, seed=2), 1):
        detector.triggers(block)
    site = Site(detector.source, expected=None)
    end = detector.source.owned.end // SERIES_STEP

    def cluster(row, sample):
        values = {"snr": 9.0, "log_noise": 5.0, "highest_snr": 9.0, "is_loud_glitch": True}
        return SimpleNamespace(trigger={"template_id": row}, sample=sample, **values)

    heavy, light, past = 200, 0, end - 3000
    site.add([cluster(heavy, past)])
    slide = np.array([past + 20])
    for own, is_seen in [
        (cluster(heavy, end - 10), True),
        (cluster(light, end - 500), True),
        (cluster(light, end + 100), False),
    ]:
        horizon = site.horizon(own)
        assert site.clusters_at(slide, horizon)[:, 0].any() == is_seen
        assert site.disturbed(slide, horizon)[0] == is_seen
