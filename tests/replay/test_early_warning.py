"""Early warnings within the search for mergers."""

import h5py
import numpy as np
import pytest

import oracle
from helpers import GPS, bank_around, read_events, read_summary, scene_of, write_strain
from stream_rp.bank.table import chirp_mass
from stream_rp.io.banks import built_in_bank, write_bank
from stream_rp.simulation.scene import Simulator, write_frames
from stream_rp.simulation.signals import Injection
from stream_rp_services.cli.main import main, parse

MERGER_S = 170.4


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    folder = tmp_path_factory.mktemp("early")
    bank = built_in_bank("default")
    write_bank(
        folder / "bank.hdf", bank.take(abs(chirp_mass(bank.mass1, bank.mass2) - 1.219) < 0.004), {}
    )
    scene = scene_of(injections=[Injection(MERGER_S, 1.4, 1.4, snr=40)])
    write_frames(Simulator(scene), folder / "frames", 176, 176)
    search = "--bank", folder / "bank.hdf", "--psd", oracle.DESIGN, "--no-report", "--out", folder
    replay = "replay", "--posteriors", "--early-warning", folder / "frames"
    assert main(list(map(str, [*replay, *search]))) == 0
    return folder


def test_a_source_is_announced_as_it_grows_and_once_when_it_merges(out):
    significant = [event for event in read_events(out) if event["far_estimate_hz"] < 1 / 3600]
    events = sorted(significant, key=lambda event: -event["early_warning_seconds"])
    assert [event["early_warning_hz"] for event in events] == [29, 35, 44, 56, None]
    assert events[1]["early_warning_seconds"] > 33
    assert np.all(np.diff([event["network_snr"] for event in events]) > 0)
    assert events[0]["p_astro"] < events[2]["p_astro"] and events[-1]["p_astro"] > 0.99
    for number, event in enumerate(events):
        assert event["related"] == [earlier["id"] for earlier in events[:number]]
        assert event["gps_time"] == pytest.approx(GPS + MERGER_S, abs=0.5)
        assert event["template"]["id"] < read_summary(out)["templates"]
        assert event["classification"]["BNS"] > 0.9 * event["p_astro"]
        assert event["chirp_mass_interval"][1] == pytest.approx(1.2188, abs=0.002)
        assert (out / "candidates" / event["id"] / "skymap.fits").exists()


def test_each_cut_has_a_background_of_its_own(out):
    summary = read_summary(out)
    assert [own["cut_hz"] for own in summary["early_warning"]] == [29, 35, 44, 56]
    with h5py.File(out / "background.hdf") as file:
        parts = [*file["early_warning"].values(), file]
        assert all(part["tallies/H1,L1"].attrs["slid_s"] > 1000 for part in parts)
    # The strain is from the reference detectors, whatever the band.
    assert all(abs(event["sensitivity_offset"]) < 0.3 for event in read_events(out))


def test_a_bank_without_neutron_stars_cannot_warn(cli, tmp_path):
    write_bank(tmp_path / "bank.hdf", bank_around(20, 12), {})
    strain = write_strain(tmp_path / "h.h5", oracle.noise(16, 1))
    search = "replay", strain, "--bank", tmp_path / "bank.hdf", "--out", tmp_path
    assert "at 30 Hz has no template" in cli(*search, "--early-warning", 30, status=2)
    assert "early-warning is 21" in cli(*search, "--early-warning", "21,30", status=2)
    assert "'soon' is not a number" in cli(*search, "--early-warning", "soon", status=2)


@pytest.mark.parametrize(
    ("value", "cuts"),
    [("true", (29, 35, 44, 56)), ("[30, 40]", (30, 40)), ("'30,40'", (30, 40)), ("false", None)],
)
def test_the_configuration_file_takes_a_switch_or_a_list(tmp_path, value, cuts):
    (tmp_path / "own.toml").write_text(f"early-warning = {value}")
    assert parse(["replay", "--config", str(tmp_path / "own.toml")]).early_warning_hz == cuts
