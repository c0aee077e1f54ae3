"""Replays that are joined give what one replay gives, and what cannot be added is refused."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from helpers import GPS, bank_around, read_events, read_summary, read_triggers, scene_of
from oracle import DESIGN
from stream_rp.io.background_hdf import read_background
from stream_rp.io.banks import write_bank
from stream_rp.io.layout import INDEX, chunk_files
from stream_rp.replay import candidates
from stream_rp.replay.glitch_tests import stored_tests
from stream_rp.replay.stored import read_index, write_index
from stream_rp.simulation.scene import Simulator, write_frames
from stream_rp.simulation.signals import Injection
from stream_rp_services.cli.main import main

pytestmark = pytest.mark.slow
STORED = Path(__file__).parents[1] / "stored"
MERGERS = (20.3, 48.0, 50.4, 81.7)
"""One is on the seam of the halves, and one right after it."""
SEARCH = "--bank", "bank.hdf", "--psd", DESIGN, "--no-report", "--threads", 1
REPLAYS = {
    "whole": ["frames", "--span", 32],
    "first": ["frames", "--end", GPS + 48],
    "second": ["frames", "--start", GPS + 48],
    "early": [f"frames/*/*-{GPS + start}-16.gwf" for start in (0, 16, 32, 48)],
    "late": [f"frames/*/*-{GPS + start}-16.gwf" for start in (32, 48, 64, 80)],
    "alone": ["frames/H1"],
}


def run(*words):
    assert main(list(map(str, words))) == 0


@pytest.fixture(scope="module")
def replays(tmp_path_factory):
    """A folder with the results of `REPLAYS`, and the strain and the bank in `inputs`."""
    folder = tmp_path_factory.mktemp("replays")
    (inputs := folder / "inputs").mkdir()
    scene = scene_of(injections=[Injection(time, 30, 20, snr=13) for time in MERGERS])
    write_frames(Simulator(scene), inputs / "frames", 96, 16)
    write_bank(inputs / "bank.hdf", bank_around(30, 20, count=12, width=0.2), {})
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(inputs)
        for name, words in REPLAYS.items():
            run("replay", *words, *SEARCH, "--out", folder / name)
    return folder


@pytest.fixture(autouse=True)
def _on_another_machine(replays, tmp_path, monkeypatch):
    """There is neither strain nor bank."""
    copy = shutil.copytree(replays, tmp_path / "copy", ignore=shutil.ignore_patterns("inputs"))
    monkeypatch.chdir(copy)


def joined(*folders, out="joined"):
    run("catalog", *folders, "--no-report", "--out", out)
    return Path(out)


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def signals(out):
    return [event for event in read_events(out) if event["p_astro_final"] > 0.5]


def livetimes(out):
    return {name: own["analysed_seconds"] for name, own in read_summary(out)["detectors"].items()}


def slides(out):
    return read_background(out / "background.hdf").of(None, ("H1", "L1"))


def assert_same(out, expected):
    assert read_events(out) == read_events(expected)
    assert livetimes(out) == livetimes(expected)
    assert read_summary(out)["background"] == read_summary(expected)["background"]
    for name in livetimes(expected):
        times = (read_triggers(own, name)["end_time"] for own in (out, expected))
        np.testing.assert_array_equal(*map(np.sort, times))


def test_a_catalogue_of_one_replay_is_that_replay_and_harms_nothing(cli):
    before = contents("whole")
    printed = cli("catalog", "whole", "--out", "joined")
    assert_same(Path("joined"), Path("whole"))
    assert contents("whole") == before and "Report: joined/report.html" in printed
    for path in (Path("whole/catalog.csv"), *Path("whole").glob("candidates/*/*")):
        assert Path("joined", path.relative_to("whole")).exists()
    assert [round(event["gps_time"] - GPS, 1) for event in signals(Path("joined"))] == [*MERGERS]


@pytest.mark.parametrize(
    "folders",
    [
        ("second", "first"),
        ("whole", "whole", "second", "first"),
        ("alone", "late", "whole", "early"),
    ],
)
def test_halves_and_repeated_time_give_one_replay(folders):
    assert_same(joined(*folders), Path("whole"))


def test_overlapping_sets_of_files_count_once():
    out, whole = joined("late", "early"), Path("whole")
    assert livetimes(out) == livetimes(whole)
    assert slides(out).real_s == pytest.approx(slides(whole).real_s, abs=0.01)
    assert slides(out).counts.sum() == pytest.approx(slides(whole).counts.sum(), rel=0.25)
    rankings = ([event["ranking_statistic"] for event in signals(own)] for own in (out, whole))
    np.testing.assert_allclose(*rankings, rtol=0.05)
    times = np.column_stack([read_triggers(out, "H1")[key] for key in ("end_time", "template_id")])
    assert len(np.unique(times.round(2), axis=0)) > 0.98 * len(times)


def test_the_tests_for_a_glitch_model_count_each_time_once():
    def read(*folders):
        stored = stored_tests([Path(name) for name in folders])
        signals = [own.gps_time - GPS for own in stored.records if own.network_snr > 10]
        return np.sort(stored.tests["H1"]["time_ns"]) / 1e9 - GPS, signals

    whole, _ = read("whole")
    assert all(np.abs(whole - time).min() < 0.1 for time in MERGERS)
    for folders in (("second", "first"), ("early", "second"), ("late", "whole", "alone")):
        times, signals = read(*folders)
        np.testing.assert_allclose(times, whole, atol=0.01)
        np.testing.assert_allclose(signals, MERGERS, atol=0.1)


def test_one_detector_counts_only_where_two_were_not_searched():
    out = joined("alone", "second")
    assert livetimes(out) == {
        "H1": livetimes(Path("alone"))["H1"],
        "L1": livetimes(Path("second"))["L1"],
    }
    assert [len(event["detectors"]) for event in signals(out) if event["gps_time"] > GPS + 49] == [
        2,
        2,
    ]
    assert np.diff([event["gps_time"] for event in read_events(out)]).min() > 0.5


def test_catalogues_join_again_without_their_inputs(cli):
    joined("early", "second", out="one")
    joined("first", "alone", out="two")
    expected = joined("alone", "early", "first", "second", out="all")
    for name in REPLAYS:
        shutil.rmtree(name)
    assert_same(joined("two", "one"), expected)
    joined("one", "two")  # The same catalogue may be made again.
    assert "a catalogue of other replays" in cli("catalog", "two", "--out", "joined", status=2)


def test_a_background_that_was_given_counts_once(replays, monkeypatch):
    here = Path.cwd()
    with monkeypatch.context() as patch:
        patch.chdir(replays / "inputs")
        given = "--background", here / "first" / "background.hdf"
        run("replay", *REPLAYS["second"], *SEARCH, *given, "--out", here / "added")
    assert slides(Path("added")).real_s > slides(Path("second")).real_s + 30
    assert_same(joined("added", "first"), Path("whole"))
    assert_same(joined("added", out="only"), Path("added"))


def test_only_the_best_minor_candidates_get_folders(monkeypatch):
    lax = {"far_threshold_hz": 10, "ranking_threshold": -100}
    change("whole", lambda search: replace(search, settings=replace(search.settings, **lax)))
    monkeypatch.setattr(candidates, "MINOR_FOLDERS", 2)
    events = read_events(joined("whole"))
    significant = [
        own
        for own in events
        if min(own["far_estimate_hz"], own["far_final_hz"]) <= 1 / 3600
        or own["p_astro_final"] > 0.5
    ]
    minor = sorted(
        (own for own in events if own not in significant), key=lambda own: -own["ranking_statistic"]
    )
    folders = {path.name for path in Path("joined/candidates").iterdir()}
    assert len(minor) > 2 and folders == {own["id"] for own in significant + minor[:2]}


def change(folder, how):
    index = read_index(Path(folder))
    entries = [replace(entry, search=how(entry.search)) for entry in index.replays]
    write_index(Path(folder, INDEX), replace(index, replays=entries))


def with_conditions(**changed):
    return lambda search: replace(search, conditions=search.conditions | changed)


@pytest.mark.parametrize(
    ("how", "cause"),
    [
        (with_conditions(population="0"), "different populations"),
        (with_conditions(ranking="1"), "another release, with ranking version 1"),
        (lambda own: replace(own, injections="0"), "only the second has --injections"),
        (lambda own: replace(own, is_simulated=False), "only the first is of simulated strain"),
        (
            lambda own: replace(own, settings=replace(own.settings, gate_threshold=20)),
            "--gate-threshold is 50.0 and 20",
        ),
    ],
)
def test_other_searches_are_refused(cli, how, cause):
    change("second", how)
    assert cause in cli("catalog", "first", "second", "--out", "joined", status=2)
    assert not Path("joined").exists()


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["frames/L1", "--end", GPS + 32], "only the second has"),
        (["frames/H1", "--end", GPS + 16, "--bank", "other.hdf"], "different banks"),
        (
            ["frames/H1", "--end", GPS + 16, "--snr-threshold", 7],
            "--snr-threshold is by group and 7",
        ),
        (["other"], "other strain for H1 at the same time"),
    ],
)
def test_other_replays_are_refused(cli, replays, words, cause):
    for name in ("frames", "bank.hdf"):
        Path(name).symlink_to(replays / "inputs" / name)
    write_bank(Path("other.hdf"), bank_around(20, 12, count=2), {})
    if words == ["other"]:
        loud = [Injection(time, 30, 20, snr=9) for time in range(5, 40, 4)]
        write_frames(
            Simulator(scene_of(detectors=["H1"], seed=77, injections=loud)), Path("other"), 40, 40
        )
    cli("replay", *SEARCH, *words, "--out", "odd")
    assert cause in cli("catalog", "alone", "odd", "--out", "joined", status=2)


def test_folders_without_whole_chunks_are_refused_with_what_they_are(cli):
    def refusal(folder):
        return cli("catalog", "first", folder, "--out", "joined", status=2)

    assert "no such folder" in refusal("absent") and "no folder" in refusal("first/events.jsonl")
    assert "`stream-rp run`" in refusal(STORED / "0.2" / "run")
    shutil.rmtree("alone/.spans")
    assert "with the hidden .spans" in refusal("alone")
    Path("alone/summary.json").write_text(json.dumps({"schema": 1, "stream_rp_version": "0.2.0"}))
    assert "0.2.0, which kept no chunks" in refusal("alone")
    for name in (INDEX, "summary.json"):
        Path("early", name).unlink()
    assert "unfinished" in refusal("early")
    chunk = chunk_files(Path("whole"))[1]
    content = bytearray(chunk.read_bytes())
    content[len(content) // 2] ^= 1
    chunk.write_bytes(content)
    assert chunk.name in refusal("whole")
    shutil.copy("late/triggers.hdf", "second")
    assert "second/triggers.hdf: it is not the file" in refusal("second")
    assert not list(Path().glob("joined/**/*.*"))


def test_no_input_and_no_other_result_is_written_over(cli):
    before = contents(".")
    assert "also an input" in cli("catalog", "first", "--out", "first", "--overwrite", status=2)
    assert "another search" in cli("catalog", "first", "--out", "second", status=2)
    assert contents(".") == before
    cli("catalog", "first", "--out", "second", "--overwrite", "--no-report")
    assert_same(Path("second"), Path("first"))
    assert [own.name for own in chunk_files(Path("second"))] == [
        own.name for own in chunk_files(Path("first"))
    ]
