"""What is said of a candidate's source, against BAYESTAR, PyCBC's filter and what was injected."""

import gc
import weakref
from functools import cache

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.cosmology import Planck15
from ligo.skymap import distance, moc
from ligo.skymap.io import read_sky_map
from ligo.skymap.postprocess import crossmatch
from scipy.signal import resample, windows

import oracle
from coherent.brute_force import all_over_the_sky, terms
from helpers import GPS, bank_around, blocks_of, factors_for, pipeline_for, read_events, scene_of
from stream_rp.bank.population import Population, Sources
from stream_rp.bank.table import chirp_mass
from stream_rp.core.time import Segment
from stream_rp.inference.coherent_sum import CoherentSum
from stream_rp.inference.observation import observe
from stream_rp.inference.rough import guess_source
from stream_rp.io.banks import built_in_bank, write_bank
from stream_rp.settings import SearchSettings
from stream_rp.simulation.scene import Simulator, write_frames
from stream_rp.simulation.signals import Glitch, Injection

SITES = ("H1", "L1", "V1")


@cache
def rows_near(chirp, width):
    bank = built_in_bank("default")
    return bank.take(np.abs(chirp_mass(bank.mass1, bank.mass2) / chirp - 1) < width)


def binary(mass1, mass2, spin1z=0.0):
    return bank_around(mass1, mass2, 1, spin1z=spin1z).starting_from(20)


def first_final(factors, strain, time):
    """Search H1 until the candidate at a time is final. Return it and the sources of SNR."""
    pipeline = pipeline_for(factors, SearchSettings(refactorize=False), ["H1"])
    for block in blocks_of(strain):
        for candidate in pipeline.process({"H1": block}).ranked.final:
            if abs(candidate.time_ns / 1e9 - GPS - time) < 0.1:
                return candidate.description, pipeline.events.sources
    raise AssertionError("the signal was not found")


def over_all_sources(names, snrs):
    """Return ln of the coherent likelihood of equally sensitive detectors, up to a constant."""
    fine = [resample(snr * windows.tukey(len(snr)), 8 * len(snr)) for snr in snrs]
    amplitudes, delays_s = (own[:, : 2**15] for own in all_over_the_sky(names))
    delays = np.rint(delays_s * 8 * 2048).astype(int)
    summed = 0
    for time in np.argmax(np.abs(fine[0])) + np.arange(-30, 31, 2):
        arriving = [own[time + delay] for own, delay in zip(fine, delays, strict=True)]
        summed += terms(amplitudes, arriving)[0].sum()
    return np.log(summed)


@pytest.mark.parametrize("snr", [11, 25])
def test_two_detectors_give_binaries_the_likelihood_of_a_sum_over_all_sources(snr):
    injection = Injection(10.3, 20, 12, snr=snr, ra=2, dec=-0.4, inclination=0.5)
    simulator = Simulator(scene_of(detectors=SITES[:2], injections=[injection]))
    factors = factors_for(bank_around(20, 12, count=60, width=0.05))
    pipeline = pipeline_for(factors, SearchSettings(refactorize=False))
    for start in range(GPS * 2048, (GPS + 16) * 2048, 2048):
        blocks = {name: simulator.block(name, Segment(start, start + 2048)) for name in SITES[:2]}
        final = pipeline.process(blocks).ranked.final
        if found := [one for one in final if abs(one.time_ns / 1e9 - GPS - 10.3) < 0.1]:
            break
    sources = pipeline.events.sources
    observation = observe(found[0].description, sources)

    near, names = observation.near, tuple(observation.excerpt.series)
    binaries = near.templates.take(np.argsort(-near.log_posterior)[:24:4])
    by = CoherentSum(
        names,
        snrs=[own["snr"] for own in observation.triggers],
        sigmas=np.ones(2),
        bandwidth_hz=observation.excerpt.bandwidth_hz,
        allowance=observation.softening,
    )
    sample = round(found[0].time_ns * 2048e-9)
    expected, series = [], []
    for mass1 in binaries.mass1:
        template = np.flatnonzero(factors.bank.mass1 == mass1)
        snrs = [sources[d].series(template, Segment(sample - 256, sample + 256))[0] for d in names]
        expected.append(over_all_sources(names, observation.softening * np.array(snrs)))
        series.append(np.array(snrs)[:, 256 + by.samples])
    errors = by.log_likelihood(np.stack(series, axis=1), 48) - expected
    assert np.ptp(expected) > 2
    # What softening takes is put back from the peaks alone, without their phases.
    assert errors - errors.mean() == pytest.approx(0, abs=0.1 + 0.01 * np.ptp(expected))


def test_the_class_goes_by_the_masses_in_the_source_frame():
    """Masses of 3.1 are a black hole's nearby, and a neutron star's at a redshift of 0.1."""
    factors = factors_for(rows_near(2.699, 0.003), f_lower_hz=30)
    waveform = oracle.template(binary(3.1, 3.1), 0, 64)
    alike = Population((Sources(10, (2, 4), (2, 4), 0, 0, 1.03, 0.05, 0.05),))
    noise = oracle.noise(64, 2)
    # The masses differ by at most 3%. A body is a neutron star beyond the redshift mass / 3 - 1.
    lightest, middle, heaviest = Planck15.luminosity_distance(np.array([3.054, 3.1, 3.147]) / 3 - 1)
    for snr, expected in ((10, "BNS"), (100, "BBH")):
        strain = noise + oracle.signal(waveform, 58.3, snr)
        source = guess_source(observe(*first_final(factors, strain, 58.3)), alike)
        assert source.classes[expected] > 0.6
        assert source.chirp_masses[1] == pytest.approx(2.6987, abs=0.006)  # It is a first guess.

        limits = [own.value for own in (lightest, middle, heaviest)]
        nearer = distance.marginal_cdf(limits, source.sky_map.probability, *source.sky_map.ansatz())
        assert nearer[0] - 0.03 < source.classes["BBH"] < nearer[1] + 0.03
        assert nearer[1] - 0.03 < 1 - source.classes["BNS"] < nearer[2] + 0.03


def test_a_source_can_wait_for_the_end_and_keeps_no_factors_alive():
    factors = factors_for(rows_near(8.49, 0.05))
    strain = oracle.noise(64, 1) + oracle.signal(oracle.template(binary(12, 8), 0, 64), 16.4, 12)
    pipeline = pipeline_for(factors, SearchSettings(refactorize=False), ["H1"])
    for block in blocks_of(strain):
        pipeline.process({"H1": block})
        for judged in pipeline.final:
            if judged.significance.published:
                at_once = pipeline.events.details(pipeline.events.capture(judged.candidate))
                waiting = pipeline.events.capture(judged.candidate)
    later = pipeline.events.details(waiting)
    assert later.source.classes == at_once.source.classes
    np.testing.assert_array_equal(later.source.chirp_masses, at_once.source.chirp_masses)
    np.testing.assert_array_equal(later.sky_map.probability, at_once.sky_map.probability)

    alive = weakref.ref(factors)
    del factors, pipeline
    gc.collect()
    assert waiting.observation is not None and alive() is None


@pytest.fixture
def replay(cli, tmp_path):
    def run(*options, detectors=SITES, **content):
        scene = scene_of(detectors=detectors, **content)
        write_frames(Simulator(scene), tmp_path / "frames", 32, 32)
        write_bank(tmp_path / "bank.hdf", rows_near(13.4, 0.15), {})
        search = "--bank", tmp_path / "bank.hdf", "--psd", oracle.DESIGN, "--no-report"
        cli("replay", tmp_path / "frames", *search, "--out", tmp_path, "--overwrite", *options)
        event = max(read_events(tmp_path), key=lambda event: event["ranking_statistic"])
        return event, tmp_path / "candidates" / event["id"]

    return run


def on_the_sky(sky_map, ra, dec):
    return crossmatch(sky_map["UNIQ", "PROBDENSITY"], SkyCoord(ra, dec, unit="rad"), contours=[0.9])


def test_the_sky_map_is_bayestars(replay):
    from ligo.skymap import bayestar
    from ligo.skymap.io import events

    signal = Injection(20.3, 20, 12, distance=1100, ra=2, dec=-0.4, inclination=2.3, polarization=1)
    event, folder = replay("--posteriors", "--harmonics", "none", injections=[signal])
    ours = read_sky_map(folder / "skymap.fits", moc=True)
    path = str(folder / "coinc.xml.gz")
    (coinc,) = events.ligolw.open(path, psd_file=path).values()
    theirs = bayestar.localize(coinc, waveform="IMRPhenomD", f_low=20, rescale_loglikelihood=1)

    flat = [np.asarray(moc.rasterize(own, order=7)["PROBDENSITY"]) for own in (ours, theirs)]
    assert np.minimum(*flat).mean() * 4 * np.pi > 0.85
    assert on_the_sky(ours, 2, -0.4).searched_prob < 0.99
    assert ours.meta["distmean"] == pytest.approx(theirs.meta["distmean"], rel=0.1)
    assert ours.meta["gps_time"] == pytest.approx(event["gps_time"], abs=0.01)
    assert ours.meta["instruments"] == set(SITES) and ours.meta["objid"] == event["id"]

    for sky_map in (ours, theirs):
        probability = np.asarray(sky_map["PROBDENSITY"] * moc.uniq2pixarea(sky_map["UNIQ"]))
        columns = [np.asarray(sky_map[name]) for name in ("DISTMU", "DISTSIGMA", "DISTNORM")]
        levels = distance.marginal_cdf(event["distance_interval_mpc"], probability, *columns)
        error = 0.07 if sky_map is ours else 0.15  # BAYESTAR's prior has no cosmology.
        np.testing.assert_allclose(levels, [0.05, 0.5, 0.95], atol=error)
    assert (
        event["classification"]["BBH"] == pytest.approx(event["p_astro"])
        and event["p_astro"] > 0.99
    )
    assert event["chirp_mass_interval"][1] == pytest.approx(13.40, abs=0.3)


def test_a_gated_detector_is_left_out_of_the_map(replay):
    signal = Injection(20.3, 20, 12, snr=25, ra=2, dec=-0.4)
    _, folder = replay(injections=[signal], glitches=[Glitch(20.25, "V1", 3000)])
    sky_map = read_sky_map(folder / "skymap.fits", moc=True)
    assert sky_map.meta["instruments"] == {"H1", "L1"}
    assert on_the_sky(sky_map, 2, -0.4).searched_prob < 0.99


def test_the_best_of_mere_noise_is_terrestrial_and_has_a_map(replay):
    event, folder = replay(detectors=SITES[:2])
    assert event["p_astro"] < 0.1 and (folder / "skymap.fits").exists()


def test_in_noise_the_highest_and_the_rarest_have_a_map(replay, tmp_path):
    highest, folder = replay("--far-threshold", 1, detectors=SITES[:2], seed=3)
    events = read_events(tmp_path)
    rarest = min(events, key=lambda event: event["far_final_hz"])
    assert rarest["far_final_hz"] > 1 / 3600 and len(events) > 3
    mapped = {path.parent.name for path in folder.parent.glob("*/skymap.fits")}
    assert mapped == {highest["id"], rarest["id"]}


def test_the_odds_go_with_the_populations_rate(replay, tmp_path):
    odds = []
    for rate in (10, 1000):
        text = f"[holes]\nrate = {rate}\nmass1 = [8, 25]\nmass2 = [8, 25]"
        (tmp_path / "own.toml").write_text(text)
        event, _ = replay("--population", tmp_path / "own.toml", detectors=SITES[:2])
        odds.append(event["p_astro"] / (1 - event["p_astro"]))
    assert odds[1] / odds[0] == pytest.approx(100, rel=0.01)
