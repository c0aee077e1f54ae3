"""A significant candidate's files, in the readers of Bilby and PESummary and in a browser."""

import shutil
from unittest import mock

import numpy as np
import pytest
from astropy.time import Time
from ligo.skymap.io import read_sky_map
from ligo.skymap.postprocess import crossmatch, posterior_max
from playwright.sync_api import expect

from browser import chromium, new_page
from helpers import bank_around, psd, read_events, scene_of
from notices import read_notice
from oracle import DESIGN
from stream_rp.inference import posterior
from stream_rp.io.banks import write_bank
from stream_rp.simulation.scene import Simulator, write_frames
from stream_rp.simulation.signals import Injection
from stream_rp_services.cli.main import main

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("posterior files")]


@pytest.fixture(scope="module")
def found(tmp_path_factory):
    """The record and the folder of a replay's signal."""
    out = tmp_path_factory.mktemp("posterior")
    signal = Injection(20.3, 33, 12, snr=18, inclination=0.5)
    write_frames(Simulator(scene_of(injections=[signal])), out / "frames", 32, 32)
    write_bank(out / "bank.hdf", bank_around(33, 12, count=40, width=0.05), {})
    search = "replay", out / "frames", "--bank", out / "bank.hdf", "--psd", DESIGN, "--out", out
    with mock.patch.object(posterior, "SAMPLES", 1000):
        assert main([*map(str, search), "--posteriors"]) == 0
    event = max(read_events(out), key=lambda own: own["ranking_statistic"])
    return event, out / "candidates" / event["id"]


def table(folder):
    return np.genfromtxt(folder / "posterior.csv", delimiter=",", names=True)


def test_the_record_and_the_map_are_views_of_the_samples(found):
    from astropy.coordinates import SkyCoord

    event, folder = found
    samples = table(folder)
    assert event["effective_samples"] >= 1000 and len(samples) == 2000
    for field, name in (
        ("chirp_mass_interval", "chirp_mass"),
        ("distance_interval_mpc", "luminosity_distance"),
    ):
        assert event[field] == pytest.approx(np.quantile(samples[name], [0.05, 0.5, 0.95]))
    assert event["properties"] == {"HasNS": 0, "HasRemnant": 0, "HasMassGap": 0}
    sky_map = read_sky_map(folder / "skymap.fits", moc=True)
    places = SkyCoord(samples["ra"], samples["dec"], unit="rad")
    matched = crossmatch(sky_map["UNIQ", "PROBDENSITY"], places, contours=[0.9])
    assert np.mean(matched.searched_prob < 0.9) == pytest.approx(0.9, abs=0.03)
    assert event["sky_area_90_deg2"] == pytest.approx(matched.contour_areas[0], rel=0.02)
    peak = posterior_max(read_sky_map(folder / "skymap.fits", nest=True)[0], nest=True)
    assert peak.separation(SkyCoord(*event["sky_peak_deg"], unit="deg")).deg < 2


def test_bilby_opens_the_result_with_its_priors_and_the_psds(found):
    import bilby

    _, folder = found
    result = bilby.gw.result.CBCResult.from_json(folder / "posterior.json")
    assert len(bilby.core.result.read_in_result(folder / "posterior.json").posterior) == 2000
    np.testing.assert_allclose(result.posterior["chirp_mass"], table(folder)["chirp_mass"], 1e-7)
    assert (
        result.waveform_approximant == "IMRPhenomXPHM" and len(result.search_parameter_keys) == 15
    )
    theirs = sum(
        result.priors[name].ln_prob(result.posterior[name].to_numpy())
        for name in result.search_parameter_keys
    )
    assert np.std(theirs - result.posterior["log_prior"]) < 0.02 < np.std(theirs) / 10
    noise = bilby.gw.detector.PowerSpectralDensity(psd_file=str(folder / "psd-L1.txt"))
    ratio = noise.power_spectral_density_interpolated(100.0) / psd().at(np.array([100.0]))
    assert ratio == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("name", ["posterior.json", "posterior.csv"])
def test_pesummary_opens_both(found, name):
    from pesummary.io import read

    _, folder = found
    samples = read(str(folder / name)).samples_dict
    np.testing.assert_allclose(samples["mass_1_source"], table(folder)["mass_1_source"], 1e-7)


def test_the_alert_is_an_update_until_it_is_retracted(cli, found, tmp_path):
    event, folder = found
    notice = read_notice((folder / "alert.json").read_bytes())
    own = notice["event"]
    assert notice["alert_type"] == "UPDATE" and notice["superevent_id"].endswith(event["id"])
    assert Time(own["time"].rstrip("Z")).gps == pytest.approx(event["gps_time"], abs=0.002)
    assert (own["far"], own["instruments"]) == (event["far_final_hz"], ["H1", "L1"])
    assert own["classification"]["BBH"] == pytest.approx(event["p_astro_final"])
    assert len(own["skymap"]) == len(read_sky_map(folder / "skymap.fits", moc=True))

    copy = shutil.copytree(folder, tmp_path / folder.name)
    assert "It is not sent" in cli("retract", copy)
    after = read_notice((copy / "alert.json").read_bytes())
    assert after["alert_type"] == "RETRACTION" and after["superevent_id"] == notice["superevent_id"]
    assert "no notice to retract" in cli("retract", tmp_path, status=2)


def test_infer_repeats_the_samples_from_the_excerpt_alone(cli, found, tmp_path):
    _, folder = found
    shutil.copy(folder / "excerpt.hdf", tmp_path)
    assert "IMRPhenomXPHM" in cli("infer", tmp_path, "--samples", 1000)
    assert (tmp_path / "posterior.csv").read_bytes() == (folder / "posterior.csv").read_bytes()


def test_infer_takes_other_priors_and_refuses_bad_input(cli, found, tmp_path):
    _, folder = found
    cli(
        "infer",
        folder,
        "--binary",
        "aligned",
        "--max-spin",
        0.1,
        "--samples",
        60,
        "--out",
        tmp_path,
    )
    assert len(table(tmp_path)) == 120 and np.abs(table(tmp_path)["chi_1"]).max() < 0.1
    assert len(table(folder)) == 2000
    assert "has no excerpt.hdf" in cli("infer", tmp_path, status=2)
    assert "max-spin" in cli("infer", folder, "--max-spin", 2, status=2)
    assert "samples" in cli("infer", folder, "--samples", 10**9, status=2)
    assert "--binary tidal" in cli("infer", folder, "--max-lambda", 100, status=2)
    (tmp_path / "excerpt.hdf").write_bytes((folder / "excerpt.hdf").read_bytes()[:9000])
    assert "excerpt.hdf" in cli("infer", tmp_path, status=2)


def test_the_report_shows_the_posterior_and_the_harmonics(found):
    _, folder = found
    with chromium() as browser:
        page = new_page(browser)
        page.goto((folder.parents[1] / "report.html").as_uri())
        expect(page.locator("#best .posterior img")).to_have_js_property("naturalWidth", 1200)
        expect(page.locator("#best .source")).to_contain_text("effective samples")
        expect(page.locator("#best .facts")).to_contain_text("SNR in further harmonics: 33")


def test_a_catalogue_takes_the_posterior_over(cli, found, tmp_path):
    event, folder = found
    cli("catalog", folder.parents[1], "--no-report", "--out", tmp_path)
    taken = tmp_path / "candidates" / event["id"] / "posterior.csv"
    assert taken.read_bytes() == (folder / "posterior.csv").read_bytes()
