"""Posteriors against Bilby's likelihood, a sum by brute force, and their own priors."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import signal, special, stats

from helpers import GPS
from inference.excerpts import search_for
from oracle import RATE
from stream_rp.coherent.draws import Arrivals, DistancePrior, draw_phase_and_distance
from stream_rp.core.time import Segment
from stream_rp.errors import InputError
from stream_rp.inference.coordinates import Binaries, axes_of
from stream_rp.inference.directions import Tiling, histogram, unit_vectors
from stream_rp.inference.posterior import sample_posterior
from stream_rp.inference.priors import LOG_DISTANCES, Priors, log_distance_prior
from stream_rp.inference.properties import properties
from stream_rp.inference.proposals import Mixture, Points, Proposal
from stream_rp.simulation.signals import Injection

PLACE = {"ra": 2, "dec": -0.4, "polarization": 0.7}
WHOLE = {"PhenomXHMThresholdMband": 0, "PhenomXPHMThresholdMband": 0}
"""By default LAL interpolates these waveforms."""
SOURCES = {
    # It is so heavy that all its modes lie within the excerpt, as they do in Bilby's strain.
    "precessing": Injection(
        20.3, 90, 28, snr=22, spin1x=0.5, inclination=2.0, approximant="IMRPhenomXPHM", **PLACE
    ),
    "aligned": Injection(20.3, 20, 12, snr=15, inclination=0.6, **PLACE),
    "tidal": Injection(
        28.3, 1.9, 1.7, snr=16, f_lower=45, approximant="IMRPhenomD_NRTidalv2", **PLACE
    ),
}


@cache
def searched(binary):
    options = {"width": 0.0003, "f_lower_hz": 48} if binary == "tidal" else {}
    harmonics = "none" if binary == "aligned" else "auto"
    return search_for(SOURCES[binary], ("H1", "L1", "V1"), harmonics=harmonics, **options)


@cache
def sampled(binary):
    return sample_posterior(searched(binary)[0], wanted=100)


def bilby_likelihood(excerpt, simulator, posterior):
    """Return Bilby's, of the unwhitened strain and with the whole waveform at every frequency."""
    import bilby

    start, length = excerpt.sample - 22 * RATE, 24 * RATE
    sections = signal.butter(8, 12, "highpass", fs=RATE, output="sos")
    low_hz = posterior.band_hz[0]
    detectors = bilby.gw.detector.InterferometerList(list(excerpt.stretches))
    for own in detectors:
        raw = simulator.block(own.name, Segment(start - 2 * RATE, start + length + 2 * RATE)).data
        strain = signal.sosfiltfilt(sections, raw)[2 * RATE : -2 * RATE]
        spectrum = np.fft.rfft(strain * signal.windows.tukey(length, 0.04)) / RATE
        own.set_strain_data_from_frequency_domain_strain(spectrum, RATE, 24, start / RATE)
        own.minimum_frequency, own.maximum_frequency = low_hz, 990
        stretch, f = excerpt.stretches[own.name], np.arange(20, 1000, 0.125)
        own.power_spectral_density = bilby.gw.detector.PowerSpectralDensity(
            frequency_array=f, psd_array=stretch.psd.at(f) * stretch.variance
        )
    is_tidal = posterior.priors.binary == "tidal"
    source, conversion = bilby.gw.source, bilby.gw.conversion
    generator = bilby.gw.WaveformGenerator(
        24,
        RATE,
        frequency_domain_source_model=(
            source.lal_binary_neutron_star if is_tidal else source.lal_binary_black_hole
        ),
        parameter_conversion=(
            conversion.convert_to_lal_binary_neutron_star_parameters
            if is_tidal
            else conversion.convert_to_lal_binary_black_hole_parameters
        ),
        waveform_arguments={
            "waveform_approximant": posterior.priors.approximant,
            "reference_frequency": 20,
            "minimum_frequency": low_hz,
            **(WHOLE if posterior.priors.binary == "precessing" else {}),
        },
    )
    return bilby.gw.likelihood.GravitationalWaveTransient(detectors, generator)


@pytest.mark.slow
@pytest.mark.parametrize("binary", SOURCES)
def test_each_sample_has_the_likelihood_that_bilby_gives_it(binary):
    posterior = sampled(binary)
    assert posterior.priors.binary == binary and posterior.effective_count >= 100
    likelihood = bilby_likelihood(*searched(binary), posterior)
    derived = ("source", "chirp", "ratio", "eff", "chi_p", "tilde", "redshift", "log_", "snr")
    names = [name for name in posterior.samples if not any(part in name for part in derived)]
    rows = [{name: posterior.samples[name][row] for name in names} for row in range(12)]
    theirs = np.array([likelihood.log_likelihood_ratio(row) for row in rows])
    errors = posterior.samples["log_likelihood"][:12] - theirs
    assert theirs.min() > 80 and np.std(theirs) > 1
    assert abs(errors.mean()) < 0.01 * theirs.mean() and errors.std() < 0.3


@pytest.mark.slow
@pytest.mark.parametrize("binary", SOURCES)
def test_the_samples_hold_the_truth_and_their_best_waveform_fits(binary):
    source, posterior = SOURCES[binary], sampled(binary)
    truth = {"mass_1": source.mass1, "mass_2": source.mass2, "geocent_time": GPS + source.time}
    truth |= {"chi_eff": 0, "network_optimal_snr": source.snr}
    for name, value in truth.items():
        values = posterior.samples[name]
        assert abs(np.median(values) - value) < 4 * values.std() + 0.002, name
    for fit in posterior.fits.values():
        assert stats.chi2.sf(fit.chisq, fit.dof) > 1e-3
    power = sum(fit.power for fit in posterior.fits.values())
    best = np.argmax(posterior.samples["log_likelihood"])
    assert power**0.5 == pytest.approx(posterior.samples["network_optimal_snr"][best], rel=0.01)


@pytest.mark.slow
def test_the_same_excerpt_gives_the_same_samples():
    again = sample_posterior(searched("aligned")[0], wanted=100)
    np.testing.assert_equal(again.samples, sampled("aligned").samples)


@pytest.mark.slow
def test_narrower_priors_give_the_part_of_the_posterior_that_they_hold():
    excerpt, whole = searched("aligned")[0], sampled("aligned")
    distances = sample_posterior(excerpt, whole.priors, 1000).samples["luminosity_distance"]
    limit_mpc = float(np.median(distances))
    near = sample_posterior(excerpt, replace(whole.priors, max_distance_mpc=limit_mpc), 500)
    test = stats.ks_2samp(near.samples["luminosity_distance"], distances[distances < limit_mpc])
    assert near.samples["luminosity_distance"].max() < limit_mpc and test.statistic < 0.09
    with pytest.raises(InputError, match="the priors hold no"):
        sample_posterior(excerpt, replace(whole.priors, min_mass=200.0), 100)


@pytest.mark.slow
def test_an_early_warning_has_the_wider_intervals_of_what_it_has_seen():
    source = replace(SOURCES["tidal"], snr=45)
    widths = []
    for cut_hz in None, 70:
        excerpt, _ = search_for(source, cut_hz=cut_hz, width=0.0003, f_lower_hz=48)
        samples = sample_posterior(excerpt, wanted=100).samples
        for name, true in ("chirp_mass", 1.56415), ("geocent_time", GPS + source.time):
            assert abs(np.median(samples[name]) - true) < 4 * samples[name].std() + 2e-5
        widths.append(samples["geocent_time"].std())
    assert widths[1] > 1.5 * widths[0]


def test_the_draws_of_phase_and_distance_add_up_to_a_sum_on_a_grid():
    """One detector has two orders that overlap, and the same SNR at all times."""
    rng, pattern, orders = np.random.default_rng(0), 0.3 + 0.6j, np.array([2, 3])
    parts = (rng.normal(size=(4, 9, 2)) @ [1, 1j]) * np.array([[900], [300], [300], [100]])
    strain = np.conj(pattern) * (parts[0] + parts[2]) / 380 + rng.normal(size=(9, 2)) @ [1, 1j]
    overlaps = np.repeat((parts.conj() @ strain).reshape(1, 2, 2, 1, 1), 8, axis=4)
    products = (parts.conj() @ parts.T).reshape(2, 2, 2, 2).transpose(0, 2, 1, 3)[None, ..., None]
    count = 40_000
    arrivals = Arrivals(np.full((1, count, 1), 3.3), np.full((1, count, 1), pattern, np.complex64))
    prior = DistancePrior(LOG_DISTANCES, log_distance_prior(), LOG_DISTANCES[None, [0, -1]], 4.0)
    arrays = (np.ascontiguousarray(own, np.complex64) for own in (overlaps, products))
    draws = draw_phase_and_distance(*arrays, orders, arrivals, prior, rng)

    phases, log_distances = np.linspace(0, 2 * np.pi, 720, endpoint=False), np.arange(3, 9, 0.002)
    for mirror, c in enumerate([[np.conj(pattern), pattern], [pattern, np.conj(pattern)]]):
        waveforms = np.kron(np.exp(1j * np.outer(phases, orders)), c) @ parts
        sigmas = np.linalg.norm(waveforms, axis=1)[:, None]
        snrs = sigmas / np.exp(log_distances)
        terms = (waveforms.conj() @ strain).real[:, None] / sigmas * snrs - snrs**2 / 2
        terms += np.interp(log_distances, LOG_DISTANCES, log_distance_prior())
        expected = special.logsumexp(terms[snrs > 4]) + np.log(0.002 / 720)
        found = special.logsumexp(draws.log_weights[0, :, mirror]) - np.log(count)
        assert found == pytest.approx(expected, abs=0.1 + 0.2 * mirror)


def test_the_coordinates_have_isotropic_spins_and_uniform_masses():
    rng, priors = np.random.default_rng(0), Priors()
    axes = axes_of(priors)
    points = rng.standard_normal((200_000, len(axes)))
    log_proposal = (
        -np.sum(np.delete(points, [axes.index("spin1"), axes.index("log_chirp")], 1) ** 2, 1) / 2
    )
    points[:, axes.index("spin1")] = rng.uniform(-0.99, 0.99, len(points))
    points[:, axes.index("log_chirp")] = rng.uniform(1.5, 4, len(points))
    binaries = Binaries(priors, points)
    weights = np.exp(binaries.log_prior() - log_proposal)
    weights *= (binaries.mass_1 > 20) & (binaries.mass_1 < 60) & (abs(binaries.mass_2 - 12) < 7)
    uniform = [(binaries.mass_1 - 20) / 40, (binaries.mass_2 - 5) / 14, np.cos(binaries.theta_jn)]
    for magnitude, tilt in map(binaries.spin, (1, 2)):
        uniform += [magnitude / 0.99, (1 + np.cos(tilt)) / 2]
    for values in uniform:
        counts = np.histogram(values, 5, (0, 1), weights=weights)[0]
        assert counts / weights.sum() == pytest.approx(0.2, abs=0.015)


def test_a_mixture_draws_as_its_density_says_and_finds_two_ridges():
    def terms(points, axis):
        return np.column_stack([np.ones(len(points)), *points.T[:axis]])

    rng = np.random.default_rng(0)
    x = rng.standard_normal(4000)
    values = np.column_stack([x, x + rng.choice([-1, 1], 4000) + 0.1 * rng.standard_normal(4000)])
    points, weights = Points.of(values, terms), np.ones(4000)
    mixture = Mixture([Proposal.fitted(points, weights)], np.ones(1))
    for _ in range(4):
        mixture = mixture.adapted(points, weights, 10)
    drawn = mixture.draw(rng, 20_000, terms)
    apart = np.abs(drawn[:, 1] - drawn[:, 0])
    target = stats.norm.pdf(drawn[:, 0]) * stats.norm.pdf(apart, 1, 0.1) / 2
    ratios = target / np.exp(mixture.log_density(Points.of(drawn, terms)))
    assert ratios.mean() == pytest.approx(1, abs=0.02) and ratios.std() < 0.6


@pytest.mark.parametrize("width", [0.5, 0.02])
def test_a_histogram_of_weighted_directions_has_the_area_of_their_density(width):
    rng = np.random.default_rng(0)
    sky = Tiling.isotropic()
    for _ in range(4):
        directions = sky.draw(rng, 60_000)
        along = unit_vectors(directions) @ [0.6, 0.48, 0.64]
        weights = np.exp((along - 1) / width**2) / sky.density(directions)
        found, (means,) = histogram(directions, weights, 80, along[None])
        sky = found.tempered(0.7)
    assert found.probability.sum() == pytest.approx(1) and found.shares.sum() == pytest.approx(1)
    order = np.argsort(-found.probability / found.shares)
    area = np.interp(0.9, *np.cumsum([found.probability[order], found.shares[order]], axis=1))
    assert area == pytest.approx(width**2 * np.log(10) / 2, rel=0.07)
    assert 1 - found.probability @ means == pytest.approx(width**2, rel=0.2)


@pytest.mark.parametrize(
    ("masses", "spin", "expected"),
    [
        ((1.5, 1.3), 0, (1, 1, 0)),
        ((5.7, 1.5), -0.2, (1, 0, 0)),  # GW200115 left nothing.
        ((4.5, 1.3), 0.9, (1, 1, 1)),
        ((23, 3.2), 0.9, (0, 0, 1)),
        ((36, 29), 0, (0, 0, 0)),
    ],
)
def test_the_properties_of_known_kinds_of_binary(masses, spin, expected):
    found = properties(*np.array([[*masses, spin, 1.0]]).T)
    assert found == dict(zip(("HasNS", "HasRemnant", "HasMassGap"), expected, strict=True))
