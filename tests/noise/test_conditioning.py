"""Resampling, whitening, gating and the PSD estimate."""

import h5py
import numpy as np
import pytest
from scipy import signal

import oracle
from helpers import GPS, bank_around, blocks_of, factors_for, find_triggers, near, psd, seconds
from oracle import RATE
from stream_rp.noise import conditioning, resampling
from stream_rp.noise.blocks import INPUT_RATES_HZ
from stream_rp.noise.estimation import PsdTracker
from stream_rp.noise.psd import FREQUENCIES_HZ, Psd
from stream_rp.noise.quality import QualityControl
from stream_rp.noise.whitening import Whitening
from stream_rp.settings import SearchSettings


def whiten(strain, stride_s=1.0, curve=None):
    """Return the whitened strain on the same samples as `strain`, and the gates in seconds."""
    conditioner = conditioning.Conditioner(
        Whitening.design(curve or psd(), 20), SearchSettings(stride_s=stride_s), 8
    )
    blocks = [conditioner.process(block) for block in blocks_of(strain, stride_s)]
    gates = np.array([gate for block in blocks for gate in block.gates]) / RATE - GPS
    return np.concatenate([b.data for b in blocks])[conditioning.DELAY :][: len(strain)], gates


def estimate(strain):
    quality, tracker = QualityControl(20, SearchSettings(), 8 * RATE), PsdTracker(20)
    for block in blocks_of(strain):
        quality.append(block)
        tracker.update(quality.history)
    return tracker.estimate().psd


def blip(duration, time, height):
    t = np.arange(duration * RATE) / RATE - time
    return height * np.exp(-((t / 0.004) ** 2)) * np.sin(2 * np.pi * 90 * t)


def with_lines(duration, seed):
    t = np.arange(duration * RATE) / RATE
    lines = sum(3e-22 * np.sin(2 * np.pi * f * t) for f in (36.7, 60.0, 331.9))
    return oracle.noise(duration, seed) + lines


@pytest.mark.parametrize("rate", INPUT_RATES_HZ)
@pytest.mark.parametrize("offset", [0, 0.37, -0.5])
def test_resampling_keeps_a_tone_on_time_and_stops_aliases(rate, offset):
    offset_ns = round(offset / rate * 1e9)
    t = np.arange(4 * rate) / rate + offset_ns / 1e9
    tones = np.sin(2 * np.pi * 411 * t + 1) + (rate > RATE) * np.sin(2 * np.pi * 1900 * t)
    resampler = resampling.Resampler()
    output = np.concatenate([resampler.process(b) for b in blocks_of(tones, 0.5, rate, offset_ns)])
    expected = np.sin(2 * np.pi * 411 * np.arange(4 * RATE) / RATE + 1)
    inner = slice(resampling.DELAY, 4 * RATE - resampling.DELAY)
    np.testing.assert_allclose(output[resampling.DELAY :][inner], expected[inner], atol=1e-4)


def test_whitened_noise_is_white():
    whitened, gates = whiten(oracle.noise(256, seed=1))
    f, power = signal.welch(whitened[4 * RATE :], RATE, nperseg=RATE // 8)
    np.testing.assert_allclose(power[(f > 30) & (f < 960)] * RATE / 2, 1, atol=0.1)
    assert len(gates) == 0


def test_whitening_reads_no_further_ahead_than_it_says():
    strain = oracle.noise(16, seed=2)
    changed = strain + np.where(np.arange(len(strain)) >= 10 * RATE, 1e-19, 0)
    differs = np.flatnonzero(np.abs(whiten(strain)[0] - whiten(changed)[0]) > 1e-5)
    assert 10 * RATE - conditioning.DELAY <= differs[0] < 10 * RATE


@pytest.mark.parametrize("stride_s", [0.0625, 0.5, 8.0])
def test_the_cut_into_blocks_does_not_change_the_whitened_strain(stride_s):
    strain = oracle.noise(24, seed=3) + blip(24, 8.0, 1e-19) + blip(24, 15.9, 3e-20)
    strain[round(11.3 * RATE) : round(11.4 * RATE)] = np.nan
    np.testing.assert_allclose(whiten(strain, stride_s)[0], whiten(strain)[0], atol=2e-3)


@pytest.mark.parametrize("time", [9.5, 9.85, 9.999, 10.0])
def test_a_glitch_is_gated_whole_and_the_notches_do_not_ring(time):
    strain = with_lines(32, seed=4)
    whitened, gates = whiten(strain + blip(32, time, 1e-18), curve=estimate(strain))
    assert gates.min() < time - 0.03 and time + 0.03 < gates.max() < time + 0.7
    assert np.abs(whitened[6 * RATE :]).max() < 5.5
    assert np.std(whitened[round((time + 0.7) * RATE) :][:RATE]) == pytest.approx(1, abs=0.07)


@pytest.mark.parametrize("delay", [-1.0, 1.0, 3.0])
def test_a_signal_beside_a_glitch_is_found(delay):
    bank = bank_around(36, 29)
    strain = oracle.noise(32, 5) + oracle.signal(oracle.template(bank, 0, 32), 20 + delay, snr=12)
    factors = factors_for(bank)
    triggers = find_triggers(factors, strain + blip(32, 20, 1e-18))
    clean = near(find_triggers(factors, strain), 20 + delay)
    assert near(triggers, 20 + delay)["snr"] == pytest.approx(clean["snr"], rel=0.05)
    assert triggers["snr"][np.abs(seconds(triggers) - 20 - delay) > 0.3].max(initial=0) < 6.5


def test_a_very_loud_signal_is_not_gated():
    waveform = oracle.template(bank_around(36, 29), 0, 32)
    assert len(whiten(oracle.noise(32, 6) + oracle.signal(waveform, 20, snr=150))[1]) == 0


@pytest.mark.parametrize("filler", [np.nan, np.inf, 0.0])
def test_missing_data_are_a_gap_and_leave_no_transient(filler):
    t = np.arange(32 * RATE) / RATE
    strain = oracle.noise(32, seed=7) + 1e-18 * np.sin(2 * np.pi * 4.3 * t) + 1e-17
    strain[: 3 * RATE] = strain[15 * RATE : 15 * RATE + 2] = filler
    whitened, gates = whiten(strain)
    assert not whitened[: 4 * RATE].any() and not whitened[15 * RATE : 16 * RATE].any()
    assert np.std(whitened[round(16.2 * RATE) : 17 * RATE]) == pytest.approx(1, abs=0.1)
    assert np.abs(whitened).max() < 5.5 and len(gates) == 0


@pytest.mark.parametrize(("duration", "scatter"), [(24, 0.09), (132, 0.04)])
def test_the_estimate_is_unbiased_and_smooth(duration, scatter):
    band = (FREQUENCIES_HZ >= 20) & (FREQUENCIES_HZ < 950)
    ratio = (estimate(oracle.noise(duration, seed=8)).values[band]) / psd().values[band]
    assert np.mean(ratio) == pytest.approx(1, abs=scatter / 4)
    assert np.sqrt(np.average((ratio - 1) ** 2, weights=1 / FREQUENCIES_HZ[band])) < scatter


def test_the_estimate_keeps_the_power_of_a_line():
    values = estimate(with_lines(64, seed=9)).values
    power = np.sum(values[np.abs(FREQUENCIES_HZ - 60) < 1]) * FREQUENCIES_HZ[1]
    assert power == pytest.approx((3e-22) ** 2 / 2, rel=0.1, abs=0)


def test_a_loud_glitch_and_a_signal_barely_move_the_estimate():
    strain, band = oracle.noise(128, seed=10), (FREQUENCIES_HZ >= 20) & (FREQUENCIES_HZ < 950)
    loud = oracle.signal(oracle.template(bank_around(36, 29), 0, 128), 90, snr=40)
    ratio = (
        estimate(strain + blip(128, 40, 1e-18) + loud).values[band] / estimate(strain).values[band]
    )
    assert np.quantile(np.abs(ratio - 1), 0.99) < 0.04


def test_bins_without_a_value_carry_no_weight():
    values = psd().values.copy()
    values[FREQUENCIES_HZ < 30] = 0
    values[(FREQUENCIES_HZ > 100) & (FREQUENCIES_HZ < 110)] = np.inf
    values[(FREQUENCIES_HZ > 200) & (FREQUENCIES_HZ < 210)] = np.nan
    whitening = Whitening.design(Psd.from_samples(FREQUENCIES_HZ, values), 20)
    assert whitening.band_hz == (30, 1000)
    f = np.array([50, 105, 150, 205])
    relative = np.abs(whitening.response(f)) ** 2 * psd().values[8 * f] / 4
    np.testing.assert_allclose(relative, [1, 0, 1, 0], atol=5e-3)


def test_a_part_of_the_band_with_no_power_is_not_taken_for_sensitivity():
    f = np.fft.rfftfreq(64 * RATE, 1 / RATE)
    strain = np.fft.irfft(np.fft.rfft(oracle.noise(64, seed=11)) * ((f > 30) & (f < 512)))
    estimated = estimate(strain)
    low, high = estimated.band_hz(20)
    assert 30 <= low < 32 and 495 < high <= 512
    band = np.isfinite(estimated.values)
    np.testing.assert_allclose(estimated.values[band], psd().values[band], rtol=0.35)


@pytest.mark.parametrize(
    ("kind", "edges_hz"),
    [("bandstop", (25, 27)), ("bandstop", (93, 95.5)), ("bandstop", (140, 146)), ("highpass", 35)],
    ids=["low notch", "notch", "wide notch", "roll-off"],
)
def test_filtered_strain_keeps_the_snr_that_the_filter_has_left(kind, edges_hz):
    sections = signal.butter(8, edges_hz, kind, fs=RATE, output="sos")
    estimated = estimate(signal.sosfiltfilt(sections, oracle.noise(128, seed=12)))
    gain = np.abs(signal.sosfreqz(sections, FREQUENCIES_HZ, fs=RATE)[1]) ** 2
    band = (FREQUENCIES_HZ >= 20) & (FREQUENCIES_HZ < 500)
    power, gain, true = FREQUENCIES_HZ[band] ** (-7 / 3), gain[band], psd().values[band]
    weight = 1 / estimated.values[band]
    snr = np.sum(power * weight * gain) / np.sqrt(np.sum(power * weight**2 * gain**2 * true))
    assert snr > 0.97 * np.sqrt(np.sum(power * (gain > 0.5) / true))
    # The range, and so the rate of signals, rests on this sum.
    assert np.sum(power * weight) < 1.1 * np.sum(power / true)


def test_cleaned_real_strain_is_nowhere_far_quieter_than_in_its_bucket(data):
    """One has a notch at 22 Hz, and the other a stop band below 30 Hz and notches near 100 Hz."""
    for gps in (1266238089, 1180922435):
        with h5py.File(data / "real" / "strain" / f"H-H1_STRAIN-{gps}-119.hdf5") as file:
            (strain,) = (signal.resample_poly(own[()].astype(float), 2, 1) for own in file.values())
        values = estimate(strain).values
        bucket = np.median(values[(FREQUENCIES_HZ > 100) & (FREQUENCIES_HZ < 200)])
        assert values[(FREQUENCIES_HZ >= 20) & (FREQUENCIES_HZ < 30)].min() > bucket
        assert np.isfinite(values[(FREQUENCIES_HZ > 35) & (FREQUENCIES_HZ < 400)]).all()
