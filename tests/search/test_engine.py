"""The whole way from strain to triggers, against PyCBC's direct matched filter."""

import numpy as np
import pytest
from pycbc import vetoes
from pycbc.types import TimeSeries

import oracle
from helpers import OneDetector, bank_around, blocks_of, factors_for, find_triggers, near, seconds
from stream_rp.core.parallel import thread_map
from stream_rp.noise import conditioning
from stream_rp.search import scan_plan
from stream_rp.search.correlator import Correlator
from stream_rp.search.snr_source import SnrSource
from stream_rp.settings import SearchSettings

SOURCES = {
    "heavy": (bank_around(140, 110, width=0.1, spin1z=-0.5), 32),
    "black holes": (bank_around(36, 29, width=0.1, spin1z=0.3, spin2z=-0.6), 32),
    "mixed": (bank_around(9, 1.4, width=0.002, spin1z=0.7), 64),
    "inspiral only": (bank_around(9, 2, width=0.002, approximant="TaylorF2", f_lower=27.3), 32),
    "neutron stars": (bank_around(1.4, 1.3, width=0.0003, lambda1=280, lambda2=300), 256),
}


@pytest.fixture(scope="module")
def black_holes():
    bank = bank_around(20, 15, count=200, width=0.25)
    return bank, factors_for(bank)


def assert_agrees(trigger, waveform, strain, time, name=oracle.DESIGN):
    true_time, z = oracle.peak(oracle.snr_series(waveform, strain, name), time)
    assert trigger["snr"] == pytest.approx(abs(z), rel=0.01)
    assert seconds(trigger) == pytest.approx(true_time, abs=1e-4)
    assert np.angle(z * np.exp(-1j * trigger["phase"])) == pytest.approx(0, abs=0.06)
    assert trigger["sigmasq"] == pytest.approx(oracle.sigma(waveform, name) ** 2, rel=0.01)


@pytest.mark.parametrize("source", SOURCES)
def test_snr_time_and_phase_agree_with_direct_filtering(source):
    bank, duration = SOURCES[source]
    waveform, time = oracle.template(bank, 0, duration), duration - 9.6789
    strain = oracle.noise(duration, seed=1) + oracle.signal(waveform, time, snr=20, phase=1.0)
    (trigger,) = near(find_triggers(factors_for(bank), strain), time)
    assert_agrees(trigger, waveform, strain, time)
    assert trigger["chisq"] < 2


@pytest.mark.parametrize("rate", [1024, 4096, 16384])
def test_every_input_rate_gives_the_direct_snr(black_holes, rate):
    bank, factors = black_holes
    waveform = oracle.template(bank, 0, 32, rate)
    strain = oracle.noise(32, seed=2, rate=rate) + oracle.signal(waveform, 20.3, snr=25)
    (trigger,) = near(find_triggers(factors, strain, rate), 20.3)
    assert_agrees(trigger, waveform, strain, 20.3)


def test_a_real_noise_curve_with_lines_gives_the_direct_snr(data):
    name = str(data / "psd" / "L1_O3_asd.txt")
    bank, _ = SOURCES["black holes"]
    waveform = oracle.template(bank, 0, 32)
    strain = oracle.noise(32, 3, name) + oracle.signal(waveform, 20.3, 25, name=name)
    (trigger,) = near(find_triggers(factors_for(bank, name), strain), 20.3)
    assert_agrees(trigger, waveform, strain, 20.3, name)


@pytest.mark.parametrize("stride_s", [0.0625, 0.25, 4.0])
def test_the_stride_does_not_change_a_trigger(black_holes, stride_s):
    bank, factors = black_holes
    strain = oracle.noise(32, seed=4) + oracle.signal(oracle.template(bank, 0, 32), 20.3, snr=20)
    (expected,) = near(find_triggers(factors, strain), 20.3)
    own = factors if stride_s < 1 else factors_for(bank, stride_s=4)
    (trigger,) = near(find_triggers(own, strain, stride_s=stride_s), 20.3)
    assert trigger["snr"] == pytest.approx(expected["snr"], rel=0.005)
    assert trigger["chisq"] == pytest.approx(expected["chisq"], abs=0.15)
    assert abs(trigger["time_ns"] - expected["time_ns"]) < 50_000


def test_a_peak_on_the_edge_of_a_stride_makes_one_trigger(black_holes):
    bank, factors = black_holes
    edge = 1 - (conditioning.DELAY + Correlator(factors, 1).delay) / oracle.RATE
    offsets = [-0.03, -4e-3, -2e-3, -3e-4, -1e-6, 0, 1e-6, 3e-4, 2e-3, 4e-3, 0.02]
    times = 10 + 4 * np.arange(len(offsets)) + edge + offsets
    waveform = oracle.template(bank, 0, 64)
    strain = sum(oracle.signal(waveform, time, snr=30) for time in times)
    triggers = find_triggers(factors, strain + 1e-3 * oracle.noise(64, seed=5), noiseless=True)
    for time in times:
        (trigger,) = near(triggers, time, within=0.5)
        assert trigger["snr"] == pytest.approx(30, rel=0.004)
        assert seconds(trigger) == pytest.approx(time, abs=2e-5)
        assert trigger["phase"] == pytest.approx(0, abs=0.01)
        assert trigger["chisq"] < 0.15


def test_a_signal_next_to_a_gap_makes_one_trigger(black_holes):
    bank, factors = black_holes
    waveform = oracle.template(bank, 0, 32)
    strain = oracle.noise(32, seed=6) + sum(oracle.signal(waveform, t, 25) for t in (11.85, 17.5))
    strain[12 * oracle.RATE : 15 * oracle.RATE] = np.nan
    triggers = find_triggers(factors, strain)
    assert [len(near(triggers, time, within=0.5)) for time in (11.85, 17.5)] == [1, 1]
    assert near(triggers, 11.85)["snr"] > 22 and near(triggers, 17.5)["snr"] > 20
    assert not np.any((seconds(triggers) > 12) & (seconds(triggers) < 16))


@pytest.mark.parametrize("source", ["heavy", "black holes", "mixed"])
def test_snr_squared_has_a_mean_of_two_in_noise(source):
    factors = factors_for(SOURCES[source][0])
    conditioner = conditioning.Conditioner(factors.whitening, SearchSettings(), 10)
    correlator, powers = Correlator(factors, 1), []
    for block in blocks_of(oracle.noise(1024, seed=7)):
        correlator.push(conditioner.process(block))
        snr = SnrSource(correlator).series(np.array([0]), correlator.owned)
        powers.append(np.mean(np.abs(snr) ** 2))
    assert np.mean(powers[64:-2]) == pytest.approx(2, rel=0.015)


@pytest.mark.parametrize("source", ["heavy", "black holes", "mixed"])
def test_reduced_chisq_has_a_mean_of_one_in_noise(source):
    strain = oracle.noise(1024, seed=8)
    triggers = find_triggers(factors_for(SOURCES[source][0]), strain, snr_threshold=3.5)
    assert np.mean(triggers["chisq"][seconds(triggers) > 64]) == pytest.approx(1, abs=0.05)


@pytest.mark.filterwarnings("ignore:invalid value")  # PyCBC divides by the PSD below its cutoff.
def test_chisq_of_a_mismatched_signal_agrees_with_pycbc(black_holes):
    bank, factors = black_holes
    strain = oracle.noise(32, seed=9) + oracle.signal(oracle.template(bank, 0, 32), 20.3, snr=60)
    triggers = find_triggers(factors, strain)
    mismatched = triggers[(np.abs(seconds(triggers) - 20.3) < 0.1) & (triggers["chisq"] > 8)][:8]
    assert len(mismatched) == 8
    for trigger in mismatched:
        waveform = oracle.template(bank, trigger["template_id"], 32)
        series = TimeSeries(strain, delta_t=1 / oracle.RATE)
        direct = vetoes.power_chisq(waveform, series, 16, oracle.psd_series(32), 20, 1000).numpy()
        expected = np.interp(seconds(trigger) * oracle.RATE, np.arange(len(direct)), direct)
        assert trigger["chisq"] * trigger["chisq_dof"] == pytest.approx(expected, rel=0.06)


def test_the_scan_misses_no_peak_that_direct_filtering_finds(black_holes):
    bank, factors = black_holes
    strain = oracle.noise(256, seed=10)
    triggers = find_triggers(factors, strain, snr_threshold=4)
    differences, missed = [], 0
    for row in range(0, len(bank), 5):
        series = oracle.snr_series(oracle.template(bank, row, 256), strain)
        # From the middle of each second to the next is what one stride reports.
        strides = np.abs(series.numpy())[1024:-1024].reshape(255, -1)
        for second in np.flatnonzero(strides.max(axis=1) > 4.2):
            time = second + 0.5 + strides[second].argmax() / oracle.RATE
            if 16 < time < 250:
                found = near(triggers, time, row, within=1)["snr"]
                missed += not np.any(found > strides[second].max() - 0.25)
                same = near(triggers, time, row, within=0.001)["snr"]
                differences += list(same - abs(oracle.peak(series, time)[1]))
    assert len(differences) > 300
    assert missed <= 0.01 * len(differences)
    assert np.sqrt(np.mean(np.square(differences))) < 0.08


@pytest.mark.parametrize("scale", [0.5, 1.3, 30.0])
def test_a_wrong_noise_level_is_divided_out(black_holes, scale):
    bank, factors = black_holes
    waveform = oracle.template(bank, 0, 128)
    strain = oracle.noise(128, seed=11) + oracle.signal(waveform, 110.3, snr=40)
    (expected,) = near(find_triggers(factors, strain), 110.3)
    (trigger,) = near(find_triggers(factors, strain * scale), 110.3)
    assert trigger["snr"] == pytest.approx(expected["snr"], rel=0.015)
    assert trigger["sigmasq"] == pytest.approx(expected["sigmasq"] / scale**2, rel=0.03)


def test_loud_signals_do_not_raise_the_tracked_variance(black_holes):
    bank, factors = black_holes
    waveform, times = oracle.template(bank, 0, 64), (20.3, 26.3, 32.3)
    strain = oracle.noise(64, seed=12) + sum(oracle.signal(waveform, t, snr=60) for t in times)
    triggers = find_triggers(factors, strain)
    for time in times:
        assert_agrees(near(triggers, time)[0], waveform, strain, time)


def test_a_glitch_gives_few_triggers_and_costs_no_signal_beside_it(monkeypatch):
    bank = bank_around(8, 1.4, count=256, width=0.002)
    factors, waveform = factors_for(bank), oracle.template(bank, 0, 96)
    signals = {50.3: 6.5, 58.9: 12, 66.5: 60, 79.3: 8, 82.4: 12, 85.1: 9}
    strain = oracle.noise(96, seed=9) + sum(
        oracle.signal(waveform, *pair) for pair in signals.items()
    )
    t = np.arange(len(strain)) / oracle.RATE - 80
    strain += 2.5e-21 * np.sin(2 * np.pi * 70 * t) * np.exp(-((t / 0.01) ** 2))
    every = find_triggers(factors, strain)
    monkeypatch.setattr(scan_plan, "_MOST_TRIGGERS", 8)  # As if the bank were 1,000 times larger.
    kept = find_triggers(factors, strain)

    rung = [np.sum((seconds(own) > 80) & (seconds(own) < 82)) for own in (every, kept)]
    assert rung[0] > 300 and rung[1] < 0.3 * rung[0]
    np.testing.assert_array_equal(kept[seconds(kept) < 50], every[seconds(every) < 50])
    for time in signals:
        best = [own["snr"][np.abs(seconds(own) - time) < 0.05].max() for own in (every, kept)]
        assert best[1] == pytest.approx(best[0], rel=0.002)


def test_threads_do_not_change_the_triggers():
    factors = factors_for(bank_around(20, 15, count=200, width=0.25), group_size=8)
    strain = oracle.noise(32, seed=13)
    with thread_map(3) as mapper:
        detector = OneDetector(factors, SearchSettings(), mapper)
        threaded = np.concatenate([detector.triggers(block) for block in blocks_of(strain)])
    assert len(threaded) > 20
    np.testing.assert_array_equal(threaded, find_triggers(factors, strain))
