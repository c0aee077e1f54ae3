"""How signals and glitches rank, in whole searches of simulated strain."""

import numpy as np
import pytest
from searching import near, ranking_at, search

from helpers import GPS, bank_around, factors_for, scene_of
from stream_rp.events.background import GlitchRate
from stream_rp.io.banks import built_in_bank
from stream_rp.simulation.scene import Simulator
from stream_rp.simulation.signals import Glitch, Injection

LIGO = ("H1", "L1")


@pytest.fixture(scope="module")
def heavy():
    """The default bank's heaviest templates, which glitches mimic best."""
    bank = built_in_bank("bbh")
    return factors_for(bank.take(bank.mass1 * bank.mass2 > 30**2))


@pytest.mark.parametrize("detectors", [("H1",), LIGO, (*LIGO, "V1")], ids=",".join)
@pytest.mark.parametrize("masses", [(45, 38), (110, 90)], ids=str)
def test_a_louder_signal_ranks_higher(heavy, detectors, masses):
    def ranking(snr):
        content = {"injections": [Injection(9.3, *masses, snr)]}
        return ranking_at(search(11, detectors, content, heavy)[1], 9.3)

    rankings = [ranking(snr) for snr in (9, 11, 14, 18, 25, 40, 70)]
    assert np.all(np.diff(rankings) > 0), rankings


def test_the_terms_add_up_and_a_second_detector_confirms():
    content = {"injections": [Injection(9.3, 20, 12, snr=12)]}
    (candidate,) = near(search(11, LIGO, content)[1], 9.3)
    terms = candidate.ranking_terms
    assert list(terms) == ["snr", "prior", "glitch", "network"]
    loudest = max(trigger["snr"] for trigger in candidate.detectors.values())
    assert terms["snr"] == pytest.approx(loudest**2 / 2, rel=0.1)
    assert terms["glitch"] < 0 < 8 < terms["network"]


def test_a_detector_below_threshold_counts():
    """V1 has an SNR of about 4 in these signals, which alone would make no trigger."""
    times = np.arange(6.3, 60, 3)
    truth = Simulator(scene_of(detectors=(*LIGO, "V1"))).truth
    rng, signals = np.random.default_rng(0), []
    while len(signals) < len(times):
        angles = {"ra": rng.uniform(0, 6), "dec": rng.uniform(-1, 1)}
        signal = Injection(times[len(signals)], 20, 12, snr=10, **angles)
        seen = truth(signal)
        if 3.7 < seen["detectors"]["V1"]["snr"] < 4.3:
            signals.append(Injection(signal.time, 20, 12, distance=seen["distance"], **angles))
    two, three = (search(62, d, {"injections": signals})[1] for d in (LIGO, (*LIGO, "V1")))
    assert np.median([ranking_at(three, t) - ranking_at(two, t) for t in times]) > 1.5


def test_glitches_rank_below_a_signal_of_half_their_snr(heavy):
    shapes = [(f, q, snr) for f in (35, 60, 120) for q in (2, 6, 20) for snr in (20, 60)]
    glitches = [Glitch(20.3 + 3 * n, "H1", snr, f, q) for n, (f, q, snr) in enumerate(shapes)]
    content = {"glitches": glitches, "injections": [Injection(80.3, 45, 38, snr=10)]}
    _, final = search(82, ("H1",), content, heavy)
    rankings = [ranking_at(final, glitch.time) for glitch in glitches]
    assert max(rankings) < 8 < ranking_at(final, 80.3)


def test_a_huge_glitch_that_is_not_gated_ranks_below_gaussian_noise(heavy):
    content = {"glitches": [Glitch(9.3, "H1", 3000, 60, 2), Glitch(12.3, "H1", 400, 40, 4)]}
    _, final = search(15, ("H1",), content, heavy, gate_threshold=np.inf)
    assert max(t["snr"] for c in final for t in c.detectors.values()) > 1000
    assert max(c.ranking_statistic for c in final if c.detectors["H1"]["snr"] > 20) < 5


def test_a_glitch_beside_a_signal_does_not_hide_it():
    content = {"injections": [Injection(9.3, 20, 12, 16)], "glitches": [Glitch(9.15, "L1", 30)]}
    assert ranking_at(search(12, LIGO, content)[1], 9.3) > 12


@pytest.mark.parametrize("snr", [20, 50, 100])
@pytest.mark.parametrize(
    "source",
    [
        {"mass1": 60, "mass2": 15, "inclination": 1.2},
        {"mass1": 50, "mass2": 35, "spin1x": 0.8, "spin2y": 0.6, "inclination": 1.4},
        {"mass1": 120, "mass2": 40, "spin1x": 0.7, "inclination": 1.0},
    ],
    ids=["higher modes", "precession", "both"],
)
def test_what_the_templates_lack_vetoes_no_signal(heavy, source, snr):
    signal = Injection(9.3, snr=snr, approximant="IMRPhenomXPHM", **source)
    assert ranking_at(search(12, LIGO, {"injections": [signal]}, heavy)[1], 9.3) > 12


def test_a_run_of_signals_is_not_learnt_as_noise():
    last = Injection(150.3, 20, 12, snr=9.5)
    others = [Injection(t, 20, 12, snr=8 + t % 7) for t in np.arange(3.3, 145, 5.1)]
    alone, crowded = (
        search(152, LIGO, {"injections": [*earlier, last]})[1] for earlier in ([], others)
    )
    assert ranking_at(crowded, 150.3) == pytest.approx(ranking_at(alone, 150.3), abs=0.7)


def test_the_glitch_rate_starts_cautious_and_forgets_a_burst():
    def after(seconds, rate, every_s=np.inf):
        for second in range(1, seconds + 1):
            if second % every_s == 0:
                rate.add_glitch()
            rate.add_time(1)
        return rate

    assert GlitchRate().rate_hz > 1 / 40
    quiet_hz = after(7200, GlitchRate()).rate_hz
    assert quiet_hz < 1 / 600
    assert after(7200, GlitchRate(), every_s=60).rate_hz == pytest.approx(2 / 40, rel=0.1)
    burst = after(30, after(7200, GlitchRate()), every_s=1)
    assert burst.rate_hz < 4 * quiet_hz
    assert after(7200, burst).rate_hz == pytest.approx(quiet_hz, rel=0.1)


@pytest.mark.parametrize("stride_s", [1 / 16, 1 / 8, 1])
def test_a_signal_across_a_strides_edge_is_one_candidate_beside_a_glitch(stride_s):
    """It reaches L1 before the edge at 12.5 s and H1 after it."""
    injection = Injection(12.5, 20, 12, snr=24)
    arrivals = Simulator(scene_of()).truth(injection)["detectors"]
    middle = np.mean([own["gps_time"] for own in arrivals.values()]) - GPS
    signal = Injection(25 - middle, 20, 12, snr=24)
    content = {"injections": [signal], "glitches": [Glitch(10.9, "L1", 3000)]}
    (candidate,) = (
        c for c in search(16, LIGO, content, stride_s=stride_s)[1] if c.significance.published
    )
    assert candidate.template == 0 and candidate.ranking_terms["network"] > 15
    (usual,) = near(search(16, LIGO, content)[1], 12.5)
    for name in LIGO:
        snr = usual.detectors[name]["snr"]
        assert candidate.detectors[name]["snr"] == pytest.approx(snr, rel=0.005)


def test_a_light_signal_is_found_in_its_own_template():
    factors = factors_for(bank_around(3, 2.5, count=12, width=0.002), f_lower_hz=20)
    content = {"injections": [Injection(70.3, 3, 2.5, snr=13)]}
    (candidate,) = near(search(72, LIGO, content, factors)[1], 70.3)
    assert candidate.template == 0 and candidate.ranking_statistic > 18
