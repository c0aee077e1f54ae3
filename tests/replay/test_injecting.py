"""`inject`, on a catalogue of two replays whose strain has a veto."""

import json
import shutil

import h5py
import numpy as np
import pytest
from pycbc.detector import Detector
from pycbc.filter import sigma
from pycbc.waveform import get_fd_waveform

import oracle
from helpers import GPS, bank_around, read_events, write_strain
from oracle import RATE
from stream_rp import Results
from stream_rp.io.banks import write_bank
from stream_rp.results.reader import read_injections, read_volume_time
from stream_rp_services.cli.main import main

pytestmark = pytest.mark.slow

YEAR_S = 365.25 * 86400
DURATION_S = 160
VETO = 100, 132
POPULATION = "[one]\nrate = 1\nmass1 = [29, 31]\nmass2 = [29, 31]\nspin_width = 0.05\n"
DRAWING = "--population", "population.toml", "--hopeless-snr", 30, "--threads", 1
SEARCH = "--bank", "bank.hdf", "--vetoes", "vetoes.txt", "--threads", 1, "--no-report"


@pytest.fixture(scope="module")
def searched(tmp_path_factory):
    folder = tmp_path_factory.mktemp("searched")
    (folder / "strain").mkdir()
    for seed, name in enumerate(["H1", "L1"]):
        noise = oracle.noise(DURATION_S, seed=seed)
        write_strain(folder / "strain" / f"{name}.h5", noise, channel=f"{name}:STRAIN")
    write_bank(folder / "bank.hdf", bank_around(36, 36, count=40, width=0.18), {})
    (folder / "vetoes.txt").write_text("{} {}\n".format(*GPS + np.array(VETO)))
    (folder / "population.toml").write_text(POPULATION)
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        for command in (
            ("replay", "strain", *SEARCH, "--end", GPS + 64, "--out", "early"),
            ("replay", "strain", *SEARCH, "--start", GPS + 64, "--out", "late"),
            ("catalog", "early", "late", "--no-report", "--out", "catalogue"),
            ("inject", "catalogue", *DRAWING, "--out", "sensitivity"),
        ):
            assert main(list(map(str, command))) == 0
    return folder


@pytest.fixture
def folder(searched, monkeypatch):
    monkeypatch.chdir(searched)
    return searched


def rows_of(out):
    return read_injections(out / "found-and-missed.json")


def events_of(out):
    with h5py.File(out / "sensitivity.hdf") as file:
        return file["events"][()], dict(file.attrs)


def pycbc_snr(event, detector):
    names = [f"spin{body}{axis}" for body in "12" for axis in "xyz"] + ["inclination", "coa_phase"]
    plus, cross = get_fd_waveform(
        approximant="IMRPhenomXPHM",
        **{f"mass{n}": event[f"mass{n}_source"] * (1 + event["redshift"]) for n in "12"},
        **{name: event[name] for name in names},
        **{"f_lower": 20, "f_ref": 20, "f_final": RATE / 2, "delta_f": 0.25},
        distance=event["luminosity_distance"],
    )
    place = [event[name] for name in ("right_ascension", "declination", "polarization")]
    f_plus, f_cross = Detector(detector).antenna_pattern(*place, event["time_geocenter"])
    return sigma(f_plus * plus + f_cross * cross, oracle.psd_series(4), 20, 1000)


def test_injections_lie_in_the_searched_time_and_have_pycbcs_optimal_snr(folder):
    events, attributes = events_of(folder / "sensitivity")
    times = events["time_geocenter"] - GPS
    assert len(events) == 4 and not np.any((VETO[0] < times) & (times < VETO[1]))
    assert attributes["total_analysis_time"] == pytest.approx(DURATION_S - 32, abs=1)
    assert attributes["total_generated"] > len(events)
    for event, row in zip(events, rows_of(folder / "sensitivity"), strict=True):
        assert row["redshift"] == event["redshift"]
        for name in ("H1", "L1"):
            assert row[f"{name}_optimal_snr"] == pytest.approx(pycbc_snr(event, name), rel=0.06)
        assert row["optimal_snr"] == event["snr_net"]
    found = [row for row in rows_of(folder / "sensitivity") if row["found"]]
    assert len(found) >= 3
    for row in found:
        assert row["network_snr"] == pytest.approx(row["optimal_snr"], rel=0.2)


def test_a_replay_with_the_set_gives_its_candidates_their_rows_and_the_catalogues_rates(
    folder, cli, tmp_path
):
    cli(
        "replay",
        "strain",
        *SEARCH,
        "--injections",
        "sensitivity/sensitivity.hdf",
        "--out",
        tmp_path,
    )
    events, _ = events_of(tmp_path)
    rows = rows_of(tmp_path)
    matched = {own["injection"]: own for own in read_events(tmp_path)}
    matched.pop(None, None)
    assert len(matched) >= 3
    for number, candidate in matched.items():
        assert candidate["gps_time"] == pytest.approx(events["time_geocenter"][number], abs=0.1)
        assert rows[number]["far_final_hz"] == candidate["far_final_hz"]
        far, p_astro = (events[f"stream_rp_{name}"][number] for name in ("far", "p_astro"))
        assert far == pytest.approx(candidate["far_final_hz"] * YEAR_S, rel=1e-6, abs=0)
        assert p_astro == pytest.approx(candidate["p_astro_final"])
    volumes = read_volume_time(tmp_path / "found-and-missed.json")
    for volume in volumes:
        if volume["threshold"] == "far":
            assert volume["found"] == np.sum(events["stream_rp_far"] <= volume["far_hz"] * YEAR_S)
    for entry in json.loads((tmp_path / "found-and-missed.json").read_text())["sensitivity"]:
        for own, rate in ((entry, "far_hz"), (entry["estimated"], "far_estimate_hz")):
            assert own["found"] == sum(
                (one[rate] or 1) <= entry["far_hz"] for one in matched.values()
            )
    assert volumes[0]["found"] == np.sum(events["stream_rp_p_astro"] > 0.5)


def test_the_same_command_searches_nothing_again(folder, cli, tmp_path, monkeypatch):
    out = shutil.copytree(folder / "sensitivity", tmp_path / "out")
    monkeypatch.setattr("stream_rp.stages.worker.Worker.process", pytest.fail)
    assert "Volume-time" in cli("inject", "catalogue", *DRAWING, "--out", out)
    assert rows_of(out) == rows_of(folder / "sensitivity")
    assert len(Results(out).injections()) == 4


def test_a_further_pass_adds_to_those_that_are_stored(folder, cli, tmp_path):
    cli("inject", "early", *DRAWING, "--out", tmp_path)
    first = rows_of(tmp_path)
    # The catalogue has the same run, and judges it by a longer background.
    for own, joined in zip(first, rows_of(folder / "sensitivity")[:2], strict=True):
        assert own["ranking_statistic"] == joined["ranking_statistic"]
        assert own["far_final_hz"] != joined["far_final_hz"]
    cli("inject", "early", *DRAWING, "--passes", 2, "--out", tmp_path)
    rows = rows_of(tmp_path)
    assert rows[:2] == first and len({row["gps_time"] for row in rows}) == 4
    assert events_of(tmp_path)[1]["total_analysis_time"] == pytest.approx(64, abs=1)


def test_a_set_from_a_file_runs_in_strain_that_has_moved(folder, cli, tmp_path):
    moved = shutil.copytree(folder / "strain", tmp_path / "moved")
    given = "--injections", "sensitivity/sensitivity.hdf", "--strain", moved, "--threads", 1
    cli("inject", "early", *given, "--out", tmp_path / "out")
    recovery = json.loads((tmp_path / "out" / "found-and-missed.json").read_text())
    assert recovery["outside_the_data"] == 2
    for row, drawn in zip(rows_of(tmp_path / "out"), rows_of(folder / "sensitivity"), strict=False):
        assert row["ranking_statistic"] == pytest.approx(drawn["ranking_statistic"])

    write_strain(moved / "H1.h5", oracle.noise(DURATION_S, seed=9))
    error = cli("inject", "early", *given, "--out", tmp_path / "other", status=2)
    assert "the strain is not the one that it has searched" in error
    (moved / "H1.h5").unlink()
    error = cli("inject", "early", *given, "--out", tmp_path / "other", status=2)
    assert "there is none of H1" in error


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("catalogue --out sensitivity", "it holds other injections"),
        ("catalogue --out early", "it holds the results of a search"),
        ("catalogue --out catalogue --overwrite", "it is also the input"),
        ("strain", "no replay has finished in it"),
        ("sensitivity", "it holds the results of `stream-rp inject`"),
        ("catalogue --passes 0", "passes is 0"),
        ("catalogue --injections sensitivity/sensitivity.hdf --seed 1", "--seed is for"),
    ],
)
def test_what_cannot_be_done_is_refused(folder, cli, arguments, cause):
    assert cause in cli("inject", *arguments.split(), status=2)
