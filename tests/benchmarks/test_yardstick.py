"""The scenes and the volumes of the sensitivity benchmark, against independent answers."""

from dataclasses import replace

import numpy as np
import pycbc.psd
import pytest
from pycbc.detector import Detector
from pycbc.filter import matched_filter, sigma
from pycbc.types import TimeSeries
from pycbc.waveform import get_fd_waveform
from scipy import signal, stats

import glitches
import scenes
import volume
from scenes import LIGO, RATE_HZ, START_GPS, Scene
from volume import Result


def o3_psd(length_s):
    size = length_s * RATE_HZ // 2 + 1
    psd = pycbc.psd.from_string("aLIGOaLIGOO3LowT1800545", size, 1 / length_s, 10)
    psd.data[psd.data == 0] = np.inf
    return psd


def template(approximant, length_s, f_lower, **parameters):
    plus, _ = get_fd_waveform(
        approximant=approximant, delta_f=1 / length_s, f_lower=f_lower, f_final=1024, **parameters
    )
    plus.resize(length_s * RATE_HZ // 2 + 1)
    return plus


def intrinsic(source):
    return {name: getattr(source, name) for name in ("mass1", "mass2", "spin1z", "spin2z")}


@pytest.mark.parametrize(("detector", "power"), [("H1", 1), ("V1", 9)])
def test_gaussian_noise_has_the_o3_spectrum(detector, power):
    strain = scenes.noise_strain(Scene.of("bbh", "gaussian", 1, 5), detector)
    _, measured = signal.welch(strain, RATE_HZ, nperseg=4 * RATE_HZ)
    ratio = measured / o3_psd(4).numpy()
    for low_hz, high_hz in [(20, 60), (60, 200), (200, 900)]:
        assert ratio[4 * low_hz : 4 * high_hz].mean() == pytest.approx(power, rel=0.03)


def test_detectors_and_seeds_have_independent_noise():
    scene = Scene.of("bbh", "gaussian", 1, 0)
    strain = scenes.noise_strain(scene, "H1")
    for other in (
        scenes.noise_strain(scene, "L1"),
        scenes.noise_strain(replace(scene, seed=2), "H1"),
    ):
        assert abs(np.corrcoef(np.diff(strain, 2), np.diff(other, 2))[0, 1]) < 0.01


@pytest.mark.parametrize("kind", glitches.KINDS)
def test_a_glitch_has_its_snr_and_its_time(kind):
    asd = scenes.o3_asd(glitches.LENGTH_S)
    strain = glitches.glitch_strain(kind(np.random.default_rng(3)), 30, asd)
    series = TimeSeries(strain, delta_t=1 / RATE_HZ)
    assert sigma(series, o3_psd(glitches.LENGTH_S), 12) == pytest.approx(30, rel=1e-3)
    assert abs(np.argmax(np.abs(strain)) / RATE_HZ - glitches.LENGTH_S / 2) < 4.5


def test_glitches_have_their_rate_and_their_density_of_snr():
    snrs = [snr for *_, snr in glitches.draw_glitches(np.random.default_rng(0), 10_000)]
    assert abs(len(snrs) - 400) < 3 * np.sqrt(400)
    assert stats.kstest(snrs, stats.truncpareto(1, 500 / 6, scale=6).cdf).pvalue > 0.01


@pytest.mark.parametrize("population", ["bbh", "bns"])
def test_pycbc_finds_a_signal_with_its_snr_time_and_phase_in_each_detector(population):
    scene = Scene.of(population, "gaussian", 1, 1)
    (source,) = scenes.sources(scene)
    model = scenes.POPULATIONS[population]
    length_s = scene.duration_s
    face_on = template(
        model.approximant, length_s, model.f_lower_hz, distance=1, **intrinsic(source)
    )
    psd = o3_psd(length_s)
    sky = (source.ra, source.dec)
    gps_time = START_GPS + source.time_s
    cosine = np.cos(source.inclination)
    measured = []
    expected = []
    for name in LIGO:
        strain = np.zeros(length_s * RATE_HZ)
        scenes.add_signals(scene, name, strain)
        series = TimeSeries(strain, delta_t=1 / RATE_HZ)
        snr = matched_filter(face_on, series, psd, model.f_lower_hz).numpy()
        detector = Detector(name, reference_time=None)
        arrival_s = source.time_s + detector.time_delay_from_earth_center(*sky, gps_time)
        assert abs(np.argmax(np.abs(snr)) - arrival_s * RATE_HZ) <= 1
        measured.append(np.interp(arrival_s * RATE_HZ, np.arange(len(snr)), snr))
        plus, cross = detector.antenna_pattern(*sky, source.polarization, gps_time)
        expected.append(plus * (1 + cosine**2) / 2 - 1j * cross * cosine)
    assert np.linalg.norm(measured) == pytest.approx(source.snr, rel=0.03)
    assert measured[0] / measured[1] == pytest.approx(expected[0] / expected[1], rel=0.03)
    at_one_mpc = sigma(face_on, psd, model.f_lower_hz) * np.linalg.norm(expected)
    assert at_one_mpc / source.distance_mpc == pytest.approx(source.snr, rel=0.01)


def test_the_weights_give_the_volume_of_a_plain_monte_carlo():
    """A search that finds all above SNR 8 sees each source out to sigma / 8."""
    rng = np.random.default_rng(0)
    psd = o3_psd(1)
    edges = np.geomspace(10, 80, 13)
    masses = np.sqrt(edges[1:] * edges[:-1])
    face_on = [
        sigma(template("IMRPhenomD", 1, 20, mass1=one, mass2=other, distance=1), psd, 20)
        for one in masses
        for other in masses
    ]
    ra, polarization = rng.uniform(0, 2 * np.pi, (2, 50_000))
    sine, cosine = rng.uniform(-1, 1, (2, 50_000))
    squares = 0
    for name in LIGO:
        detector = Detector(name, reference_time=None)
        plus, cross = detector.antenna_pattern(ra, np.arcsin(sine), polarization, START_GPS)
        squares += (plus * (1 + cosine**2) / 2) ** 2 + (cross * cosine) ** 2
    expected = 4 / 3 * np.pi * np.mean(np.power(face_on, 3)) * np.mean(squares**1.5) / 8**3

    sources = scenes.sources(Scene.of("bbh", "gaussian", 1, 2000))
    weights = np.array([source.volume_mpc3 for source in sources])
    estimate, error = volume.volume(weights, np.array([source.snr > 8 for source in sources]))
    assert error < 0.05 * estimate
    assert abs(estimate - expected) < 3 * error


def test_the_fingerprint_survives_rounding_and_notices_a_signal():
    scene = Scene.of("bbh", "glitchy", 1, 3)
    strain = scenes.noise_strain(scene, "H1")
    before = scenes.fingerprint(strain)
    rounding = 1 + 1e-12 * np.random.default_rng(0).standard_normal(len(strain))
    assert scenes.fingerprint(strain * rounding) == before
    scenes.add_signals(scene, "H1", strain)
    assert scenes.checksum(scene, scenes.fingerprint(strain)) != scenes.checksum(scene, before)


def test_the_threshold_is_that_of_an_exponential_background():
    """With one noise candidate in 10 s, the rate above x is exp(-x) / 10."""
    rankings = np.random.default_rng(0).exponential(size=2_000_000)
    result = Result([-np.inf, 5.0, 7.0, np.inf], *volume.background_curve(rankings, slid_s=2e7))
    assert result.threshold(1 / 3600) == pytest.approx(np.log(360), abs=0.05)
    assert result.threshold(1 / 86400) == pytest.approx(np.log(8640), abs=0.2)
    assert result.found(1 / 3600).tolist() == [0, 0, 1, 1]
    assert np.isnan(result.found(1e-8)).all()


def test_a_candidate_counts_only_for_the_injection_at_its_time():
    best = volume.best_near([10, 27], [9.95, 10.1, 11, 27.2], [3, 4, 50, 60])
    assert best == [4, -np.inf]


def test_the_bootstrap_error_is_the_scatter_of_repeated_experiments():
    """Where the density of SNR is snr^-4, thresholds of 7 and 8 give a ratio of (8/7)^3."""
    rng = np.random.default_rng(0)
    experiments = 5 * rng.random((400, 600)) ** -0.5
    ratios = [(1 / snr)[snr > 7].sum() / (1 / snr)[snr > 8].sum() for snr in experiments]
    snr = experiments[0]
    ratio, error = volume.ratio(1 / snr, snr > 7, snr > 8)
    assert error == pytest.approx(np.std(ratios), rel=0.25)
    assert abs(ratio - (8 / 7) ** 3) < 3 * error
    assert volume.ratio(1 / snr, snr > 8, snr > 8) == (1, 0)
