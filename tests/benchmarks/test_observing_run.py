"""The simulated run is the same in any pieces, and its checks fail a catalogue that is wrong."""

import numpy as np
import pytest
from astropy.table import Table

import observing_run_checks as checks
import verdict
from observing_run_strain import BLOCK_S, Run


def missed():
    with pytest.raises(SystemExit) as ending:
        verdict.conclude()
    return ending.value.code or ""


@pytest.mark.slow
@pytest.mark.usefixtures("data")
def test_pieces_agree_where_they_overlap():
    run = Run(("H1", "L1"), has_neutron_stars=False, rate_factor=3000, seed=1)
    whole = run.strain(BLOCK_S - 100, BLOCK_S + 40)
    part = run.strain(BLOCK_S - 37, BLOCK_S + 11)
    assert run.mergers(BLOCK_S - 37, BLOCK_S + 11) and np.isfinite(part["H1"]).all()
    for name, strain in part.items():
        np.testing.assert_allclose(strain, whole[name][63 * 2048 : 111 * 2048], atol=1e-30)


@pytest.mark.parametrize(("bias", "fails"), [(0, False), (0.1, True), (-0.1, True)])
def test_calibration_allows_for_chance_matches_and_sees_a_bias(bias, fails):
    rng = np.random.default_rng(0)
    p_astro = rng.random(20_000)
    is_signal = rng.random(20_000) < p_astro - bias
    checks.judge_p_astro(p_astro, is_signal | (rng.random(20_000) < 0.2), 0.2)
    assert ("from 0.4 to 0.5" in (lines := missed())) == bool(lines) == fails


@pytest.mark.parametrize(("excess", "fails"), [(1, False), (1.2, True), (0.8, True)])
def test_noise_must_lie_in_its_band(excess, fails):
    rng = np.random.default_rng(0)
    checks.judge_noise(rng.uniform(0, 0.01, rng.poisson(excess * 6000)), 600_000)
    assert bool(missed()) == fails


def test_a_wrong_rate_and_time_that_counts_twice_are_missed():
    checks.judge_rate({"factor": [2000, 2400, 2900], "confident": 50}, 3000)
    checks.judge_livetime({"detectors": {"H1": {"analysed_seconds": 1050}}}, {"H1": [[0, 1000]]})
    assert "fitted rate" in (lines := missed()) and "counts once" in lines


@pytest.mark.parametrize(
    ("times", "lacks"),
    [([10.01, 30, 49.9], ""), ([10.01, 30], "a BNS is among"), ([10, 10.02, 50], "stands twice")],
)
def test_the_table_must_hold_each_kind_and_no_event_twice(times, lacks):
    shares = dict.fromkeys(("p_astro_final", "p_BBH", "p_NSBH", "p_BNS"), np.ones(len(times)))
    kinds = np.array(["BBH", "BBH", "BNS"])
    checks.judge_events(Table({"GPS": times, **shares}), np.array([10, 20, 50]), kinds)
    assert lacks in (lines := missed()) and bool(lines) == bool(lacks)
