"""Results are replaced only by the same search, or when the user asks."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import oracle
from helpers import GPS, bank_around, read_events, to_rounding, write_strain
from oracle import DESIGN, RATE
from stream_rp import InputError, Results, find_candidates
from stream_rp.io.banks import write_bank
from stream_rp.io.triggers_hdf import TriggerWriter
from stream_rp_services.cli.main import main

BANK = bank_around(30, 20, count=4)
STORED = Path(__file__).parents[1] / "stored"
SEARCH = "--bank", "bank.hdf", "--psd", DESIGN, "--no-report"
RUN = "run", "--simulate", "--bank", "bank.hdf", "--broker-port", 0, "--http", "127.0.0.1:0"


def strain(merger):
    return oracle.noise(16, 1) + oracle.signal(oracle.template(BANK, 0, 16), merger, snr=18)


@pytest.fixture(scope="module")
def prepared(tmp_path_factory):
    """A folder with a bank, two strain files, and in `out` the results of a.h5."""
    folder = tmp_path_factory.mktemp("prepared")
    write_bank(folder / "bank.hdf", BANK, {})
    write_bank(folder / "other.hdf", bank_around(20, 12, count=4), {})
    write_strain(folder / "a.h5", strain(12.3))
    write_strain(folder / "b.h5", strain(9.6))
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        assert main(["replay", "a.h5", *SEARCH, "--out", "out"]) == 0
    return folder


@pytest.fixture(autouse=True)
def _in_a_copy(prepared, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(prepared, tmp_path / "work"))


def contents(folder="out"):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def mergers(folder="out"):
    return [round(event["gps_time"] - GPS, 1) for event in read_events(Path(folder))]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("b.h5", "other strain"),
        (f"a.h5 --end {GPS + 11}", "other strain"),
        ("a.h5 --vetoes vetoes.txt", "other strain"),
        ("a.h5 --bank other.hdf", "another bank"),
        ("a.h5 --psd H1=AdvVirgo", "other PSDs"),
        ("a.h5 --snr-threshold 30", "other options"),
        ("a.h5 --alert-far 1e-12", "a higher --alert-far"),
    ],
)
def test_another_search_leaves_earlier_results(cli, line, cause):
    Path("vetoes.txt").write_text(f"{GPS + 12} {GPS + 13}\n")
    before = contents()
    error = cli("replay", *SEARCH, *line.split(), "--out", "out", status=2)
    assert cause in error and "--overwrite" in error
    assert contents() == before


def test_strain_that_has_changed_under_the_same_name_size_and_time_is_other_strain(cli):
    shutil.copystat("a.h5", "b.h5")
    Path("b.h5").replace("a.h5")
    assert "other strain" in cli("replay", "a.h5", *SEARCH, "--out", "out", status=2)


def test_the_same_search_goes_again_and_another_when_asked(cli):
    before = read_events(Path("out"))
    cli("replay", Path("a.h5").rename("moved.h5"), *SEARCH, "--threads", 1, "--out", "out")
    assert read_events(Path("out")) == to_rounding(before)
    cli("replay", "b.h5", *SEARCH, "--out", "out", "--overwrite")
    assert mergers() == [9.6] and len(list(Path("out/candidates").iterdir())) == 1


def test_without_out_each_search_has_a_folder_of_its_own(cli, caplog):
    before = contents(Path("out").rename("stream-rp-out"))
    for _ in range(2):
        assert "Results are in stream-rp-out-2" in cli("replay", "b.h5", *SEARCH)
    assert "other strain, so these results go to stream-rp-out-2" in caplog.text
    assert contents("stream-rp-out") == before and mergers("stream-rp-out-2") == [9.6]


def test_python_keeps_earlier_results_too():
    search = {"bank": "bank.hdf", "psd": DESIGN, "out": "out"}
    other = {"H1": (strain(9.6), GPS, RATE)}
    with pytest.raises(InputError, match=r"other strain.*overwrite=True"):
        find_candidates(other, **search)
    assert mergers() == [12.3]
    find_candidates(other, **search, overwrite=True)
    find_candidates(other, **search)
    assert mergers() == [9.6]


@pytest.mark.parametrize("summary", ["released", "cut short", "deleted"])
def test_results_of_unknown_origin_are_kept(cli, summary):
    path = Path("out/summary.json")
    released = json.loads(path.read_text())
    released.pop("identity", None)
    path.write_text(json.dumps(released)[: 99 if summary == "cut short" else None])
    if summary == "deleted":
        path.unlink()
    assert "do not say which search" in cli("replay", "b.h5", *SEARCH, "--out", "out", status=2)
    assert mergers() == [12.3]


def test_a_replay_takes_the_daemons_folder_only_when_asked(cli):
    before = contents(shutil.copytree(STORED / "0.2" / "run", "live"))
    assert "--overwrite" in cli("replay", "a.h5", *SEARCH, "--out", "live", status=2)
    assert contents("live") == before
    cli("replay", "a.h5", *SEARCH, "--out", "live", "--overwrite")
    assert {p.relative_to("live") for p in contents("live") if ".spans" not in p.parts} == {
        p.relative_to("out") for p in contents() if ".spans" not in p.parts
    }
    assert Results("live").triggers()["end_time"].max() < GPS + 16


@pytest.mark.parametrize("command", [RUN, ("events",), ("refactorizer", "--bank", "bank.hdf")])
def test_the_daemon_leaves_a_replays_folder(cli, command, monkeypatch):
    monkeypatch.setattr("asyncio.run", lambda _: pytest.fail("it has started"))
    before = contents()
    assert "the results of a replay" in cli(*command, "--out", "out", status=2)
    assert contents() == before and not Path("out/state").exists()


@pytest.mark.parametrize("second", [("replay", "a.h5", *SEARCH, "--overwrite"), RUN])
def test_a_folder_in_use_is_refused(cli, second, monkeypatch):
    refusals = []

    def start_the_second(*_):
        if not refusals:
            refusals.append(cli(*second, "--out", "busy", status=2))

    monkeypatch.setattr("asyncio.run", lambda _: pytest.fail("it has started"))
    monkeypatch.setattr(TriggerWriter, "add", start_the_second)
    cli("replay", "a.h5", *SEARCH, "--out", "busy")
    assert "another stream-rp is using it" in refusals[0] and mergers("busy") == [12.3]


def test_a_damaged_chunk_is_searched_again(cli, monkeypatch, caplog):
    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(TriggerWriter, "label", interrupt)
        cli("replay", "a.h5", *SEARCH, status=130)
    (chunk,) = Path("stream-rp-out/.spans").glob("*.hdf")
    assert "Results are in stream-rp-out-2" in cli("replay", "b.h5", *SEARCH)
    os.truncate(chunk, chunk.stat().st_size // 2)
    cli("replay", "a.h5", *SEARCH)
    assert "its strain is searched again" in caplog.text
    assert mergers("stream-rp-out") == [12.3]


@pytest.mark.slow
@pytest.mark.parametrize("unbuffered", ["", "1"])
def test_a_replay_whose_output_is_not_read_writes_all_its_files(unbuffered):
    reading, writing = os.pipe()
    os.close(reading)
    line = "replay a.h5 --bank bank.hdf --seed 1 --seed 2 --out piped"
    with Path("errors").open("w") as errors:
        done = subprocess.run(
            [sys.executable, "-m", "stream_rp_services", *line.split()],
            stdout=writing,
            stderr=writing if unbuffered else errors,
            env=os.environ | {"PYTHONUNBUFFERED": unbuffered},
        )
    os.close(writing)
    assert done.returncode == 0 and "Broken" not in Path("errors").read_text()
    assert Path("piped/report.html").exists()


@pytest.mark.parametrize(
    "line",
    [
        f"factorize bank.hdf --psd {DESIGN} --out bank.hdf",
        "factorize bank.hdf --psd psd.txt --out ./psd.txt",
        "bank place --min-mass 100 --uncovered 0.5 --psd psd.txt --out psd.txt",
    ],
)
def test_no_command_writes_over_its_own_input(cli, line):
    frequencies = np.arange(5, 1025)
    np.savetxt("psd.txt", np.column_stack([frequencies, 1e-46 * (1 + (50 / frequencies) ** 4)]))
    before = contents(".")
    assert "is also an input" in cli(*line.split(), status=2)
    assert contents(".") == before


def test_two_simulations_are_not_mixed(cli, caplog):
    simulate = "simulate", "--detectors", "H1", "--start", GPS, "--out", "frames"
    cli(*simulate, "--duration", 4)
    cli(*simulate, "--duration", 4)
    before = contents("frames")
    assert "--overwrite" in cli(*simulate, "--duration", 2, "--seed", 1, status=2)
    assert contents("frames") == before
    cli(*simulate, "--duration", 2, "--seed", 1, "--overwrite")
    assert [path.name for path in Path("frames/H1").iterdir()] == [f"H-H1_SIM-{GPS}-2.gwf"]
    assert not caplog.text
    cli(*simulate[:3], "--start", GPS + 2, "--duration", 2, "--out", "frames")
    assert "injections.json will not list their signals" in caplog.text


def test_a_quick_reproduction_leaves_an_earlier_table(cli):
    Path("paper").mkdir()
    Path("paper/table.md").write_text("hours of work")
    command = "reproduce", "--quick", "--only", "overlaps", "--out", "paper"
    assert "--overwrite" in cli(*command, status=2)
    assert Path("paper/table.md").read_text() == "hours of work"


def test_strain_that_the_daemon_would_skip_is_another_search(cli, monkeypatch, caplog):
    monkeypatch.setattr("asyncio.run", lambda supervision: supervision.close())
    before = contents(shutil.copytree(STORED / "0.2" / "run", "stream-rp-out"))
    play = "run", *RUN[2:], "--bank", STORED / "0.2" / "bank.hdf", "--play"
    # A folder of 0.2 has not noted its strain, so this may be the command that made it.
    cli(*play, "a.h5", "--out", shutil.copytree("stream-rp-out", "unnoted"))
    assert set(contents("unnoted").values()) >= set(before.values())
    assert "earlier strain is skipped" in caplog.text
    caplog.clear()
    write_strain("later.h5", strain(9.6), GPS + 75)
    assert "Results are in stream-rp-out." in cli(*play, "later.h5")
    assert "earlier strain is skipped" in caplog.text
    assert "would skip all" in cli(*play, "a.h5", "--out", "stream-rp-out", status=2)
    assert "Results are in stream-rp-out-2" in cli(*play, "a.h5")
    cli(*play, "later.h5", "--overwrite")
    assert contents("stream-rp-out").items() >= before.items()
    cli(*play, "a.h5", "--overwrite")
    assert not contents("stream-rp-out").keys() & before.keys()
