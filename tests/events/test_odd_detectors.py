"""Detectors that hear nothing, that share their noise, or that are alone."""

import numpy as np
import pytest
from replaying import Replays, at, glitch, merger, noise, snrs
from scipy import signal

from helpers import GPS, bank_around, read_events, read_summary
from oracle import RATE

pytestmark = pytest.mark.slow

BANK = bank_around(36, 29, count=30, width=0.3)
HEAVY = bank_around(88, 76, count=30, width=0.3)


@pytest.fixture
def replay(cli, tmp_path):
    return Replays(cli, tmp_path)


def verdicts(events):
    keys = "gps_time", "ranking_statistic", "p_astro"
    return np.array([[own[k] for k in keys] + [np.log(own["far_estimate_hz"])] for own in events])


@pytest.mark.parametrize(("snr", "noisier"), [(400, 80), (400, 25), (12, 80), (12, 500)], ids=str)
def test_a_detector_that_hears_nothing_changes_nothing(replay, snr, noisier):
    h1 = noise(0) + merger(HEAVY, 20.3, snr)
    k1 = noisier * (noise(1) + glitch(12.2, 30, 50, 0.3)) + merger(HEAVY, 20.31, snr / 4)
    alone, both = replay(HEAVY, psd=None, H1=h1), replay(HEAVY, psd=None, H1=h1, K1=k1)
    assert snrs(at(both, 20.3)[0])["H1"] == pytest.approx(snr, rel=0.2)
    np.testing.assert_allclose(verdicts(both), verdicts(alone), rtol=0, atol=0.01)


def test_a_gated_signal_is_found_beside_a_detector_in_whose_blind_spot_it_lies(replay):
    h1 = noise(0) + merger(HEAVY, 20.3, 400)
    (event,) = at(replay(HEAVY, psd=None, H1=h1, V1=5 * noise(1)), 20.3)
    assert snrs(event)["H1"] > 300 and event["ranking_statistic"] > 12


def low_passed(strain):
    return signal.sosfiltfilt(signal.butter(8, 100, fs=RATE, output="sos"), strain)


SHARED = {
    "the same": lambda h1, other: h1,
    "turned": lambda h1, other: -h1,
    "scaled and 5 ms later": lambda h1, other: 1.5 * np.roll(h1, 10),
    "a quarter of the power": lambda h1, other: -0.5 * h1 + 0.75**0.5 * other,
    "below 100 Hz": lambda h1, other: other - low_passed(other) - low_passed(h1),
}


@pytest.mark.parametrize("kind", SHARED)
def test_noise_that_two_detectors_share_is_searched_once(replay, caplog, kind):
    h1 = noise(2, 64) + merger(BANK, 50.3, 12, duration=64)
    l1 = SHARED[kind](h1, noise(3, 64))
    events = replay(BANK, "--far-threshold", 10, psd=None, H1=h1, L1=l1)
    assert caplog.text.count("H1 and L1 share their noise") == 1
    l1_time = read_summary(replay.out)["detectors"]["L1"]
    assert l1_time["analysed_seconds"] < 10 and "shared" in l1_time["gap_reasons"]
    settled = 0 if kind in list(SHARED)[:3] else 10
    later = [event for event in events if event["gps_time"] > GPS + settled]
    assert {tuple(event["detectors"]) for event in later} == {("H1",)}
    assert [event for event in events if event["ranking_statistic"] > 11] == at(events, 50.3)


def test_a_third_detector_still_confirms_one_of_two_copies(replay):
    h1, v1 = noise(2) + merger(BANK, 20.3, 10), noise(3) + merger(BANK, 20.31, 10)
    (event,) = at(replay(BANK, H1=h1, L1=h1, V1=v1), 20.3)
    assert list(event["detectors"]) == ["H1", "V1"] and event["ranking_terms"]["network"] > 10


@pytest.mark.parametrize("kind", ["no noise", "a run of like signals", "a loud inspiral"])
def test_signals_are_not_taken_for_shared_noise(replay, caplog, kind):
    bank = bank_around(2.5, 2.5, count=4, width=0.001) if kind == "a loud inspiral" else BANK
    if kind == "a loud inspiral":
        both = merger(bank, 60.3, 200, duration=64)
    else:
        both = sum(merger(bank, time, 20, duration=64) for time in np.arange(60.3, 2, -2))
    level = kind != "no noise"
    events = replay(bank, H1=level * noise(4, 64) + both, L1=level * noise(5, 64) - both)
    assert "share their noise" not in caplog.text
    assert at(events, 60.3)[0]["ranking_terms"]["network"] > 10


@pytest.mark.parametrize(("bank", "snr"), [(HEAVY, 400), (HEAVY, 3000), (BANK, 700)])
def test_a_lone_detector_finds_a_gated_signal_and_no_gated_glitch(replay, bank, snr):
    glitches = glitch(8.3, 400, 150, 0.5) + glitch(14.3, 500, 50, 0.4) + glitch(26.1, 900, 70, 0.6)
    events = replay(bank, H1=noise(6) + merger(bank, 20.3, snr) + glitches)
    (event,) = (own for own in events if own["network_snr"] > 10)
    assert event["gps_time"] == pytest.approx(GPS + 20.3, abs=0.002) and event["p_astro"] > 0.5
    assert event["network_snr"] == pytest.approx(snr, rel=0.05)
    summary = read_summary(replay.out)["detectors"]["H1"]
    assert len(summary["gates"]) == 4 and [own["lifted"] for own in summary["loud_gates"]] == [True]


def test_gw250114_is_a_signal_in_one_detector(cli, data, tmp_path):
    files = (data / "real" / "strain").glob("*-142087*")
    cli("replay", *files, "--bank", "bbh", "--no-report", "--out", tmp_path)
    event = max(read_events(tmp_path), key=lambda own: own["network_snr"])
    assert list(event["detectors"]) == ["H1"] and event["network_snr"] > 50
    assert event["p_astro"] > 0.9 and event["p_astro_final"] > 0.9


def test_a_short_background_makes_a_lone_signals_p_astro_a_lower_limit(cli, data, tmp_path):
    files = (data / "real" / "strain").glob("L-*-126287*")
    cli("replay", *files, "--bank", "bbh", "--no-report", "--no-posteriors", "--out", tmp_path)
    event = max(read_events(tmp_path), key=lambda own: own["network_snr"])
    assert event["gps_time"] == pytest.approx(1262879936.09, abs=0.02)  # GW200112
    assert event["p_astro"] > 0.5 and event["p_astro_is_lower_limit"]


def test_a_p_astro_that_the_slides_have_measured_is_no_limit(replay):
    events = replay(BANK, "--far-threshold", 10, H1=noise(7), L1=noise(8))
    assert events and not any(event["p_astro_is_lower_limit"] for event in events)
