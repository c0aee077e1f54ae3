"""Drawn mergers, against Monte Carlo integrals, astropy's cosmology and PyCBC's SNRs."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.cosmology import FlatLambdaCDM
from pycbc.detector import Detector
from pycbc.filter import sigmasq
from pycbc.waveform import get_fd_waveform
from scipy import integrate, stats

import oracle
from helpers import GPS, psd
from oracle import RATE
from stream_rp import InputError
from stream_rp.bank.population import DEFAULT_POPULATION, Population, Sources
from stream_rp.core.time import Segment
from stream_rp.simulation.campaign import SPACING_S, Campaign, spread_times_s
from stream_rp.simulation.draws import Kind, Mixture, taken
from stream_rp.simulation.horizon import Horizon
from stream_rp.simulation.masses import CHIRP_EDGES, mass_bins
from stream_rp.simulation.mergers import as_injected, draw_mergers, kinds_within

UNIVERSE = FlatLambdaCDM(67.9, 0.3065)
LIGHT = Sources(20, (5, 30), (4, 20), -2.5, -1, 3, spin_mean=0.1, spin_width=0.4)
HEAVY = Sources(5, (15, 60), (10, 60), -1, 2, max_spin1=0.7, max_spin2=0.5)
POPULATION = Population((LIGHT, HEAVY), evolution=2)
SPINS = [f"spin{body}{axis}" for body in "12" for axis in "xyz"]


def network():
    return {"H1": psd(), "L1": psd()}


def volume_per_redshift(z, evolution):
    per_steradian = UNIVERSE.differential_comoving_volume(z).to_value("Gpc3/sr")
    return 4 * np.pi * per_steradian * (1 + np.minimum(z, 2)) ** evolution / (1 + z)


def pycbc_snr(injection, gps_time):
    names = ("mass1", "mass2", *SPINS, "distance", "inclination", "coa_phase", "f_ref", "f_lower")
    parameters = {name: getattr(injection, name) for name in (*names, "approximant")}
    plus, cross = get_fd_waveform(**parameters, delta_f=1 / 4, f_final=RATE / 2)
    direction = injection.ra, injection.dec, injection.polarization, gps_time
    patterns = [Detector(name).antenna_pattern(*direction) for name in network()]
    noise = oracle.psd_series(4)
    return np.sqrt(sum(sigmasq(a * plus + b * cross, noise, 20, 1000) for a, b in patterns))


@pytest.mark.parametrize("z_range", [(0.3, 0.6), (0.5, 1.0)], ids=["both kinds", "one kind"])
def test_the_density_measures_the_size_of_a_box(z_range):
    """The mean of 1 / density, over the draws in a region, is the region's volume."""
    kinds = [Kind(POPULATION, LIGHT, 0.6), Kind(POPULATION, HEAVY, 1.0)]
    mixture = Mixture(kinds, np.array([1.0, 2.0]))
    drawn = mixture.draw(300_000, np.random.default_rng(0))
    box = {"mass1_source": (20, 60), "mass2_source": (11, 20), "redshift": z_range}
    box |= {name: (-0.4, 0.4) if "1" in name else (-0.28, 0.28) for name in SPINS}
    inside = np.all([(a < drawn[name]) & (drawn[name] < b) for name, (a, b) in box.items()], axis=0)
    terms = inside / mixture.density(drawn)
    error = terms.std() / np.sqrt(len(terms))
    assert error < 0.08 * terms.mean()
    assert terms.mean() == pytest.approx(np.prod([b - a for a, b in box.values()]), abs=3 * error)


def test_redshifts_and_rates_follow_astropys_volumes():
    kind = Kind(POPULATION, LIGHT, 4)
    z = np.linspace(0, 4, 2001)
    below = integrate.cumulative_trapezoid(volume_per_redshift(z, 2), z, initial=0)
    drawn = kind.draw(50_000, np.random.default_rng(0))
    assert (
        stats.kstest(drawn["redshift"], lambda x: np.interp(x, z, below / below[-1])).pvalue > 0.01
    )
    assert kind.rate_hz * 365.25 * 86400 == pytest.approx(20 * below[-1], rel=1e-3)
    some = taken(drawn, slice(50))
    distances = UNIVERSE.luminosity_distance(some["redshift"]).value
    assert some["distance"] == pytest.approx(distances, rel=2e-4)


def test_the_draws_are_those_that_the_search_expects():
    kind = Kind(POPULATION, LIGHT, 1)
    drawn = kind.draw(100_000, np.random.default_rng(0))
    mass1, mass2, weights = LIGHT.grid
    for name, masses in (("mass1_source", mass1), ("mass2_source", mass2)):
        assert drawn[name].mean() == pytest.approx(np.average(masses, weights=weights), rel=0.005)
    aligned = stats.truncnorm(-1 / 0.4, 0.8 / 0.4, 0.1, 0.4)
    assert stats.kstest(drawn["spin1z"], aligned.cdf).pvalue > 0.01
    bins = mass_bins(drawn["mass1_source"], drawn["mass2_source"])
    counted = np.bincount(bins, minlength=len(CHIRP_EDGES) - 1) / len(bins)
    assert kind.masses.shares == pytest.approx(counted, abs=0.005)


def test_no_merger_is_louder_than_its_bound_or_heard_beyond_the_highest_redshift():
    horizon = Horizon(DEFAULT_POPULATION, network(), 20)
    rng = np.random.default_rng(0)
    for sources in DEFAULT_POPULATION.sources:
        highest = horizon.highest_redshift(sources, 5)
        drawn = Kind(DEFAULT_POPULATION, sources, 1.3 * highest).draw(40_000, rng)
        bounds = horizon.bounds(drawn)
        assert (bounds[drawn["redshift"] > highest] < 5).all()
        rows = np.flatnonzero(bounds > 3)[:250]
        assert 0.7 < np.max(horizon.snrs(taken(drawn, rows)) / bounds[rows]) < 1


@pytest.mark.slow
def test_the_snrs_of_the_cut_are_pycbcs():
    horizon = Horizon(POPULATION, network(), 20)
    drawn = Kind(POPULATION, HEAVY, 0.8).draw(8, np.random.default_rng(0))
    columns = as_injected(drawn, GPS + 9000.0 * np.arange(8), 20)
    rows = [np.rec.fromarrays([*columns.values()], names=[*columns])[row] for row in range(8)]
    expected = [pycbc_snr(row, row.time) for row in rows]
    assert horizon.snrs(drawn) == pytest.approx(expected, rel=0.02)


def test_a_realization_has_as_many_mergers_as_the_rate_says():
    population = Population((HEAVY,))
    horizon = Horizon(population, network(), 20)
    (kind,) = kinds_within(horizon, population, 8)
    drawn = kind.draw(3000, np.random.default_rng(1))
    expected = 30 * 86400 * 2 * kind.rate_hz * np.mean(horizon.snrs(drawn) > 8)
    mergers = draw_mergers(
        population, network(), GPS, 30 * 86400, seed=0, lowest_snr=8, rate_factor=2
    )
    assert expected > 150
    assert len(mergers) == pytest.approx(expected, rel=0.2)
    assert stats.kstest([own.time / 30 / 86400 for own in mergers], "uniform").pvalue > 0.01


def test_times_keep_apart_and_are_uniform_over_broken_strain():
    seconds = [(0, 7), (50, 150), (4000, 4040)]
    segments = [Segment(a * RATE, b * RATE) for a, b in seconds]
    sets = [spread_times_s(segments, SPACING_S, np.random.default_rng(n)) for n in range(500)]
    assert min(np.diff(own).min() for own in sets) > 0.6 * SPACING_S
    times = np.concatenate(sets)
    elapsed = sum(np.clip(times - a, 0, b - a) for a, b in seconds)
    assert all(any(a <= own < b for a, b in seconds) for own in times)
    assert stats.kstest(elapsed / 147, "uniform").pvalue > 0.01


def test_a_population_that_cannot_be_heard_or_made_is_refused():
    with pytest.raises(InputError, match="nothing to inject"):
        Campaign(Population((Sources(1, (5000, 9000), (5000, 9000)),)), network(), 20, 5)
    with pytest.raises(InputError, match="mass ratios up to 3000"):
        Campaign(Population((replace(HEAVY, mass1=(15, 300), mass2=(0.1, 60)),)), network(), 20, 5)
