"""Real detector data, against the times and SNRs of the 4-OGC catalogue."""

import numpy as np
import pytest

from helpers import read_events, read_summary
from oracle import DESIGN
from stream_rp.bank.table import chirp_mass
from stream_rp.io.banks import built_in_bank, write_bank

YEAR_S = 365.25 * 86400
EVENTS = {
    "GW150914": ("*_4_V2*.hdf5", 1126259462.426, (19.9, 13.0)),
    "GW151226": ("*", 1135136350.649, (10.5, 7.4)),
    "GW190513": ("*", 1241816086.742, (8.8, 7.7, 4.0)),
    "GW190521": ("*", 1242442967.442, (8.4, 12.0)),
    "GW191204": ("*", 1259514944.090, (9.2, 13.3)),
    "GW200112": ("*", 1262879936.091, (18.6,)),
}


def own_scale(event):
    """Return the ranking that the same triggers would have in reference detectors."""
    return event["ranking_statistic"] - event["sensitivity_offset"]


@pytest.fixture(scope="module")
def heavier_bank(tmp_path_factory):
    """The bank bbh without its many light templates. benchmarks/real_events.py runs the default."""
    bank, path = built_in_bank("bbh"), tmp_path_factory.mktemp("bank") / "bank.hdf"
    write_bank(path, bank.take(chirp_mass(bank.mass1, bank.mass2) > 9), {})
    return path


@pytest.fixture
def search(cli, data, heavier_bank, tmp_path):
    def run(folder, pattern, *options):
        files = (data / "strain" / folder).glob(pattern)
        out = "--no-report", "--overwrite", "--out", tmp_path
        cli("replay", *files, *options, "--bank", heavier_bank, *out)
        return sorted(read_events(tmp_path), key=lambda event: -event["ranking_statistic"])

    return run


@pytest.mark.parametrize("name", EVENTS)
def test_the_event_is_the_only_loud_candidate(search, name, tmp_path):
    pattern, time, snrs = EVENTS[name]
    event, *others = search(name, pattern)
    assert own_scale(event) > 12 > max([0, *map(own_scale, others)])
    assert event["far_estimate_hz"] < (1 / YEAR_S if name == "GW150914" else 1 / 86400)
    assert event["gps_time"] == pytest.approx(time, abs=0.05)
    assert event["network_snr"] == pytest.approx(np.linalg.norm(snrs), rel=0.1)
    for livetime in read_summary(tmp_path)["detectors"].values():
        assert set(livetime["gap_reasons"]) <= {"missing"}


def test_gw190425_has_the_snr_of_its_last_16_seconds(cli, data, tmp_path):
    bank = built_in_bank("default")
    near = np.abs(chirp_mass(bank.mass1, bank.mass2) - 1.487) < 0.02
    write_bank(tmp_path / "bank.hdf", bank.take(near), {})
    files = (data / "strain" / "GW190425").glob("*.gwf")
    options = "--bank", tmp_path / "bank.hdf", "--posteriors", "--no-report"
    cli("replay", *files, *options, "--out", tmp_path)
    event = max(read_events(tmp_path), key=lambda event: event["ranking_statistic"])
    assert event["gps_time"] == pytest.approx(1240215503.019, abs=0.02)
    assert 10.7 < event["network_snr"] < 11.5  # PyCBC finds 11.1 in this file.
    assert event["classification"]["BNS"] > 0.9 * event["p_astro"]
    assert event["distance_interval_mpc"][0] < 160 < event["distance_interval_mpc"][2]


@pytest.mark.parametrize("frozen", [(), ("--no-refactorize",)], ids=["following", "frozen"])
def test_gw150914_is_found_with_a_design_psd(search, caplog, frozen):
    event, *others = search("GW150914", EVENTS["GW150914"][0], "--psd", DESIGN, *frozen)
    assert "H1: the PSD does not fit" in caplog.text
    assert all(other["network_snr"] < 9 for other in others)
    if frozen:  # The filter then lets the seismic wall and the lines through.
        assert event["network_snr"] < 24
    else:
        assert event["gps_time"] == pytest.approx(EVENTS["GW150914"][1], abs=0.05)
        assert event["network_snr"] == pytest.approx(23.8, rel=0.05)


def test_the_glitch_is_gated_and_makes_no_loud_candidate(search, tmp_path):
    best, *_ = search("O3b-glitch", "*")
    assert own_scale(best) < 12
    ((start, end),) = read_summary(tmp_path)["detectors"]["H1"]["gates"]
    assert start < 1266281982.66 < end


def test_real_glitches_rank_below_every_event_in_its_loudest_detector(search):
    """The glitches are searched without gates, and all that is not the event counts as one."""
    events, glitches = [], []
    for name, (pattern, time, snrs) in EVENTS.items():
        site = "L" if name == "GW200112" else "HLV"[np.argmax(snrs)]
        event, *_ = search(name, site + pattern)
        assert event["gps_time"] == pytest.approx(time, abs=0.05)
        events.append(own_scale(event))
    for name, pattern in (("O3b-glitch", "*"), ("GW191204", "H*"), ("GW191204", "L*")):
        found = search(name, pattern, "--gate-threshold", "inf", "--ranking-threshold", 0)
        others = (e for e in found if abs(e["gps_time"] - EVENTS["GW191204"][1]) > 0.1)
        glitches.append(max(map(own_scale, others)))
    assert max(glitches) < min(events)


def test_all_copies_of_one_event_agree(search):
    patterns = ("H-*_4_V2*.hdf5", "H-*.gwf", "H-*_16_*.hdf5", "H-*.txt")
    events = [search("GW150914", pattern)[0] for pattern in patterns]
    assert [e["network_snr"] for e in events] == pytest.approx([events[0]["network_snr"]] * 4, 0.02)
    assert [e["gps_time"] for e in events] == pytest.approx([events[0]["gps_time"]] * 4, abs=0.003)


def test_frames_without_strain_are_refused(cli, data):
    error = cli("replay", data / "frames" / "H-H1_O2_llhoft-1216577976-4.gwf", status=2)
    assert "holds no strain" in error and "H1:GDS-CALIB_STATE_VECTOR at 16 Hz" in error
