"""Coincidence, ranking, clustering and false-alarm rates."""

from itertools import product

import numpy as np
import pytest
from pycbc.detector import Detector
from pycbc.events.ranking import newsnr

from helpers import GPS, bank_around, factors_for, pipeline_for, scene_of
from oracle import RATE
from stream_rp.core.time import Segment
from stream_rp.events import consistency
from stream_rp.events.background import Background, gaussian_density
from stream_rp.events.coincidence import TICK_NS, coincide
from stream_rp.events.consistency import light_travel_s
from stream_rp.events.ranking import (
    RANKED,
    rank_coincidences,
    rank_singles,
    rank_triggers,
    reweighted_snr,
)
from stream_rp.io.background_hdf import read_background, write_background
from stream_rp.search.correlator import Correlator
from stream_rp.search.triggers import TRIGGER, join
from stream_rp.settings import SearchSettings
from stream_rp.simulation.scene import Simulator
from stream_rp.simulation.signals import Glitch, Injection


@pytest.fixture(scope="module")
def factors():
    return factors_for(bank_around(20, 12, count=60, width=0.25))


def triggers(*rows, dtype=RANKED):
    """Make triggers from (seconds, template, snr)."""
    table = np.zeros(len(rows), RANKED)
    for trigger, (time, template, snr) in zip(table, rows, strict=True):
        trigger["time_ns"], trigger["template_id"] = GPS * 10**9 + round(time * 1e9), template
        trigger["snr"] = trigger["reweighted"] = snr
    table["chisq"], table["sigmasq"], table["error_ns"] = 1, 1, 5_000_000
    table["frequency_hz"], table["bandwidth_hz"] = 80, 50
    return table[list(dtype.names)].astype(dtype)


def members(**tables):
    found = coincide(tables, range(1))
    return [
        [name for name, index in zip(tables, row, strict=True) if index >= 0]
        for row in found.members
    ]


def search(factors, duration, detectors=("H1", "L1"), content=None, **settings):
    """Return a simulation's pipeline, its triggers in H1, and its final candidates."""
    simulator = Simulator(scene_of(detectors=detectors, **content or {}))
    settings = SearchSettings(refactorize=False, **settings)
    pipeline = pipeline_for(factors, settings, detectors)
    stride, results = round(settings.stride_s * RATE), []
    for start in range(GPS * RATE, (GPS + duration) * RATE, stride):
        segment = Segment(start, start + stride)
        results.append(
            pipeline.process({name: simulator.block(name, segment) for name in detectors})
        )
    final = [candidate for result in results for candidate in result.final]
    return pipeline, join(r.triggers["H1"] for r in results), final + pipeline.events.flush().final


def near(candidates, time):
    return [c for c in candidates if abs(c.time_ns / 1e9 - GPS - time) < 0.7]


def test_reweighting_matches_pycbc():
    table = triggers(*[(0, 0, 10)] * 4)
    table["chisq"] = [0.5, 1, 2, 30]
    np.testing.assert_allclose(reweighted_snr(table), newsnr(table["snr"], table["chisq"]), 1e-6)


def test_light_travel_times_match_pycbc():
    expected = Detector("H1").light_travel_time_to_detector(Detector("V1"))
    assert light_travel_s("H1", "V1") == pytest.approx(expected, abs=1e-8)


def test_a_coincidence_needs_the_same_template_and_the_same_time():
    hanford = triggers((1, 5, 9))
    assert members(H1=hanford, L1=triggers((0.2, 5, 6), (1.014, 5, 6))) == [["H1", "L1"]]
    assert members(H1=hanford, L1=triggers((1.016, 5, 6))) == []
    assert members(H1=hanford, L1=triggers((1, 4, 6), (1, 6, 6))) == []


def test_all_pairs_of_three_detectors_must_agree():
    virgo, hanford = triggers((1, 5, 9)), triggers((1.02, 5, 7))
    assert members(V1=virgo, H1=hanford, L1=triggers((1.01, 5, 6))) == [["V1", "H1", "L1"]]
    assert members(V1=virgo, H1=hanford, L1=triggers((0.98, 5, 6))) == [["V1", "H1"]]


def test_slides_find_what_shifting_the_triggers_finds():
    rng = np.random.default_rng(0)
    hanford, livingston = (
        triggers(*((rng.uniform(0, 30), rng.integers(5), 5) for _ in range(80))) for _ in range(2)
    )
    found = coincide({"H1": hanford, "L1": livingston}, range(8, 200))
    expected = {
        (a, k)
        for (a, first), second, k in product(
            enumerate(hanford.tolist()), livingston.tolist(), range(8, 200)
        )
        if first[1] == second[1] and abs(second[0] + k * TICK_NS - first[0]) <= 15_012_846
    }
    assert len(expected) > 50
    assert set(zip(found.members[:, 0], found.slides, strict=True)) == expected


def test_the_consistency_is_a_density_that_favours_what_pycbc_projects():
    rng, count = np.random.default_rng(0), 20_000
    first, second = triggers((1, 0, 8)).repeat(count), triggers((1, 0, 8)).repeat(count)
    second["time_ns"] += rng.integers(-15_000_000, 15_000_000, count)
    second["phase"] = rng.uniform(-np.pi, np.pi, count)
    second["sigmasq"] = np.exp(rng.uniform(-4, 4, count))
    noise = consistency.of_triggers(("H1", "L1"), first, second, 0)
    assert np.exp(noise).mean() * 0.03 * 4 == pytest.approx(1, rel=0.06)

    ra, polarization = rng.uniform(0, 2 * np.pi, (2, count))
    dec, cosine = np.arcsin(rng.uniform(-1, 1, count)), rng.uniform(-1, 1, count)
    sites = [Detector(name, reference_time=None) for name in ("H1", "L1")]
    for site in sites:
        site.gmst_estimate = lambda _: 0.0
    plus, cross = np.transpose(
        [s.antenna_pattern(ra, dec, polarization, 0) for s in sites], (1, 0, 2)
    )
    seen = plus * (1 + cosine**2) / 2 - 1j * cross * cosine
    delay = sites[1].time_delay_from_location(sites[0].location, ra, dec, 0)
    second["time_ns"] = first["time_ns"] + np.rint(delay * 1e9).astype(int)
    second["phase"], second["sigmasq"] = np.angle(seen[1] / seen[0]), np.abs(seen[0] / seen[1]) ** 2
    signal = consistency.of_triggers(("H1", "L1"), first, second, 0)
    assert np.average(signal, weights=np.abs(seen[0]) ** 3) > np.quantile(noise, 0.95)


def test_the_ranking_follows_sensitivity_and_measured_noise(factors):
    background = Background(factors, SearchSettings())
    rates, reference = background.rates_of("H1"), np.ones(60)

    def ranked(*rows, sigmasq=1):
        table = triggers(*rows, dtype=TRIGGER)
        table["sigmasq"] = sigmasq
        return rank_triggers(table, Correlator(factors, 1), rates, reference, 1000)

    order = np.argsort(factors.bank.mass1 * factors.bank.mass2)
    rows = [(1, order[0], 9), (1, order[-1], 9)]
    quiet = rank_singles(ranked(*rows))
    assert rank_singles(ranked(*rows, sigmasq=4)) - quiet == pytest.approx([3 * np.log(2)] * 2)
    rates.add(np.full(50, order[-1]), np.linspace(6, 12, 50), 1000)
    rates.refit(np.full(60, 50.0))
    after = rank_singles(ranked(*rows))
    assert after[0] == quiet[0] and after[1] < quiet[1] - 8
    assert np.all(
        np.diff(rank_singles(ranked(*((1, order[-1], snr) for snr in np.arange(4.5, 6, 0.1))))) > 0
    )
    pair = {"H1": ranked((1, 0, 6)), "L1": ranked((1.003, 0, 6))}
    assert rank_coincidences(coincide(pair, range(1))) > rank_singles(pair["H1"]) + 4


@pytest.fixture(scope="module")
def ten_minutes(factors):
    signals = [Injection(200.3, 20, 12, snr=25), Injection(500.3, 20, 12, snr=14)]
    glitches = [Glitch(t, "H1", 12, 70) for t in np.arange(15.7, 600, 30)]
    return search(factors, 600, content={"injections": signals, "glitches": glitches})


def test_gaussian_triggers_come_at_rices_rate(factors):
    _, found, _ = search(factors, 200, ["H1"], snr_threshold=4)
    snr = np.linspace(4, 8, 400)
    rate = np.trapezoid(gaussian_density(snr, factors.moments_hz[:, 1].mean()), snr)
    assert len(found) / 60 / 199 == pytest.approx(rate, rel=0.25)


def test_noise_candidates_come_as_often_as_their_rates_say(ten_minutes):
    rates = np.array([c.significance.far_hz or np.inf for c in ten_minutes[2]])
    for period_s in (6, 20, 60):
        expected = 600 / period_s + 2
        assert np.sum(rates <= 1 / period_s) == pytest.approx(expected, abs=3 * np.sqrt(expected))


def test_a_loud_signal_gets_an_upper_limit_and_stays_out_of_the_background(ten_minutes):
    pipeline, _, final = ten_minutes
    (loud,), (weaker,) = near(final, 200.3), near(final, 500.3)
    for candidate in (loud, weaker):
        assert candidate.significance.is_upper_limit and candidate.significance.published
    histogram = pipeline.events.background.histograms["H1", "L1"]
    assert 1 / histogram.slid_s < weaker.significance.far_hz < loud.significance.far_hz < 2e-5
    assert histogram.real_s == pytest.approx(600 - 1 - 2 * 2.125 - 5, abs=2.5)
    for glitch in (c for time in np.arange(75.7, 600, 30) for c in near(final, time)):
        assert glitch.significance.far_hz > 1e-4


def test_a_run_of_loud_signals_is_not_learnt_as_noise(factors):
    """The start of the data cuts the first one short, so that it passes for a glitch in both."""
    times = np.arange(1.35, 80, 5.1)
    _, _, final = search(
        factors, 84, content={"injections": [Injection(t, 20, 12, 22) for t in times]}
    )
    assert min(near(final, time)[0].ranking_statistic for time in times[1:]) > 12


def test_the_background_survives_its_file(ten_minutes, factors, tmp_path):
    old, new = ten_minutes[0].events.background, Background(factors, SearchSettings())
    write_background(tmp_path / "background.hdf", old)
    read_background(tmp_path / "background.hdf", new)
    np.testing.assert_equal(vars(new.histograms["H1", "L1"]), vars(old.histograms["H1", "L1"]))
    np.testing.assert_equal(new.rates["H1"].counts, old.rates["H1"].counts)
    with pytest.raises(
        ValueError, match=r"background\.hdf: it was measured with snr-threshold 4\.5, not 5"
    ):
        read_background(
            tmp_path / "background.hdf", Background(factors, SearchSettings(snr_threshold=5))
        )


def test_one_detector_alone_gets_a_rate_no_lower_than_its_time_allows(factors):
    _, _, final = search(factors, 130, ["H1"], {"injections": [Injection(120.3, 20, 12, snr=15)]})
    (signal,) = near(final, 120.3)
    assert signal.significance.is_upper_limit and signal.significance.published
    assert 1 / signal.significance.far_hz == pytest.approx(116, abs=4)


@pytest.mark.parametrize("stride_s", [1 / 16, 1 / 8, 1])
def test_a_signal_across_a_strides_edge_is_one_candidate_beside_a_glitch(factors, stride_s):
    """It reaches L1 before the edge at 12.5 s and H1 after it."""
    injection = Injection(12.5, 20, 12, snr=24)
    arrivals = Simulator(scene_of()).truth(injection)["detectors"]
    middle = np.mean([own["gps_time"] for own in arrivals.values()]) - GPS
    signal = Injection(25 - middle, 20, 12, snr=24)
    content = {"injections": [signal], "glitches": [Glitch(10.9, "L1", 3000)]}
    _, _, final = search(factors, 16, content=content, stride_s=stride_s)
    (candidate,) = (c for c in final if c.significance.published)
    assert sorted(candidate.triggers) == ["H1", "L1"] and candidate.template == 0
    _, _, usual = search(factors, 16, content=content)
    for name, trigger in near(usual, 12.5)[0].triggers.items():
        assert candidate.triggers[name]["snr"] == pytest.approx(trigger["snr"], rel=0.005)
