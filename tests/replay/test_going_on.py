"""A replay repeats no finished chunk, and one chunk's failure costs no other."""

import json
import os
import shutil
import signal
import subprocess
import sys
from dataclasses import asdict, replace
from pathlib import Path

import h5py
import numpy as np
import pytest

import oracle
from helpers import GPS, bank_around, read_events, read_triggers, to_rounding
from oracle import DESIGN, RATE
from stream_rp.events.glitch_model import DEFAULT_GLITCH_MODEL
from stream_rp.io.banks import write_bank
from stream_rp.io.layout import chunk_files
from stream_rp.replay import identity, ranking
from stream_rp_services.cli.main import main

pytestmark = pytest.mark.slow
BANK = bank_around(30, 20, count=4)
COMMAND = "replay", "strain", "--bank", "bank.hdf", "--psd", DESIGN, "--no-report", "--span", 32
MERGERS = (20.3, 50.6, 110.2)


def write(number, strain):
    """Write a file whose damage shows only when its samples are read."""
    path = Path(f"strain/H-X-{GPS + 32 * number}-32.h5")
    with h5py.File(path, "w") as file:
        own = strain[32 * RATE * number :][: 32 * RATE]
        dataset = file.create_dataset("H1:STRAIN", data=own, chunks=(RATE,), fletcher32=True)
        dataset.attrs.update(x0=GPS + 32 * number, dx=1 / RATE)


@pytest.fixture(scope="module")
def prepared(tmp_path_factory):
    """A folder with a bank, four strain files, and their results in `expected`."""
    folder = tmp_path_factory.mktemp("going_on")
    template = oracle.template(BANK, 0, 128)
    strain = oracle.noise(128, 1) + sum(oracle.signal(template, time, snr=18) for time in MERGERS)
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        Path("strain").mkdir()
        write_bank(Path("bank.hdf"), BANK, {})
        for number in range(4):
            write(number, strain)
        assert main([*map(str, COMMAND), "--out", "expected"]) == 0
    return folder


@pytest.fixture(autouse=True)
def _in_a_copy(prepared, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(prepared, tmp_path / "work"))


@pytest.fixture
def searched(monkeypatch):
    """The chunks that are searched in this process, by their seconds from the beginning."""
    starts, head = [], ranking._Gathered.head

    def noting(self, chunk):
        starts.append(chunk.start // RATE - GPS)
        return head(self, chunk)

    monkeypatch.setattr(ranking._Gathered, "head", noting)
    return starts


def assert_as_expected(out):
    assert read_events(Path(out)) == to_rounding(read_events(Path("expected")))
    times = (read_triggers(Path(own), "H1")["end_time"] for own in (out, "expected"))
    np.testing.assert_allclose(*times, rtol=0, atol=1e-4)


def test_a_finished_replay_searches_nothing_again_and_has_its_triggers_once(cli, searched):
    shutil.copytree("expected", "out")
    for path in Path("strain").iterdir():
        os.utime(path)
    cli(*COMMAND, "--span", 64, "--out", "out")
    assert searched == [] and not list(Path("out/.spans").glob("*triggers*"))
    assert_as_expected("out")
    Path("out/triggers.hdf").unlink()
    cli(*COMMAND, "--out", "out")
    assert searched == [0, 32, 64, 96]
    assert_as_expected("out")


KILLED_IN_THE_THIRD_CHUNK = f"""
import os, signal, sys
from stream_rp.replay import ranking
from stream_rp_services.cli.main import main

def add(self, findings, add=ranking._Gathered.add):
    if any(own.block.start > {(GPS + 80) * RATE} for own in findings.strides.values()):
        os.kill(os.getpid(), signal.SIGKILL)
    add(self, findings)

ranking._Gathered.add = add
main(sys.argv[1:])
"""


def test_a_replay_that_is_killed_goes_on_and_leaves_nothing_half_written(cli, searched):
    command = *map(str, COMMAND), "--out", "out"
    killed = subprocess.run([sys.executable, "-c", KILLED_IN_THE_THIRD_CHUNK, *command])
    assert killed.returncode == -signal.SIGKILL and list(Path("out").rglob(".*partial*"))
    progress = json.loads(Path("out/progress.json").read_text())
    assert (progress["stored_chunks"], progress["chunks"]) == (2, 4)
    assert progress["seconds_left"] is not None
    cli(*command)
    assert searched == [64, 96] and not list(Path("out").rglob(".*partial*"))
    assert_as_expected("out")


def test_without_posteriors_nothing_is_sampled_until_they_are_asked_for(cli, searched):
    cli(*COMMAND, "--no-posteriors", "--out", "out")
    cli("catalog", "out", "--no-report", "--out", "joined")
    rough = read_events(Path("out"))
    assert not list(Path().glob("*/candidates/*/posterior.csv"))
    searched.clear()
    cli(*COMMAND, "--posteriors", "--out", "out")
    sampled = read_events(Path("out"))
    assert searched == [] and any("effective_samples" in own for own in sampled)
    for key in ("id", "ranking_statistic", "far_final_hz", "p_astro_final"):
        assert [own[key] for own in rough] == [own[key] for own in sampled]


def test_another_glitch_model_is_another_search(cli):
    model = replace(DEFAULT_GLITCH_MODEL, look_alikes=100 * DEFAULT_GLITCH_MODEL.look_alikes)
    lines = [f"{name} = {json.dumps(value)}" for name, value in asdict(model).items()]
    head = 'format = "stream-rp glitch model"', "version = 1"
    Path("model.toml").write_text("\n".join([*head, *lines]))
    command = *COMMAND, "--glitch-model", "model.toml"
    assert "another glitch model" in cli(*command, "--out", "expected", status=2)
    cli(*command, "--out", "out")
    best = (
        max(own["ranking_statistic"] for own in read_events(Path(out)))
        for out in ("out", "expected")
    )
    assert next(best) < next(best) - 1
    assert "different glitch models" in cli("catalog", "out", "expected", "--out", "both", status=2)


def test_an_interrupt_within_a_kernel_ends_the_replay(searched, monkeypatch, capfd):
    def interrupted(*_):
        raise SystemError("a kernel returned a result with an error set") from KeyboardInterrupt()

    monkeypatch.setattr(ranking._Gathered, "add", interrupted)
    assert main([*map(str, COMMAND), "--out", "out"]) not in (0, 3)
    assert "interrupted" in capfd.readouterr().err and searched == []


def test_an_exception_costs_one_chunk(cli, searched, monkeypatch, capfd, caplog):
    add = ranking._Gathered.add

    def failing(self, findings):
        if any(own.block.start // RATE == GPS + 45 for own in findings.strides.values()):
            raise ZeroDivisionError("a bug")
        add(self, findings)

    with monkeypatch.context() as patch:
        patch.setattr(ranking._Gathered, "add", failing)
        assert main([*map(str, COMMAND), "--out", "out"]) == 3
    named = f"1 of 4 chunks failed: GPS {GPS + 32} to {GPS + 64} (ZeroDivisionError: a bug)"
    assert named in capfd.readouterr().err and searched == [0, 64, 96]
    progress = json.loads(Path("out/progress.json").read_text())
    assert "in failing" in progress["failed_chunks"][0]["traceback"]
    assert progress["share_done"] == pytest.approx(0.75, abs=0.01)
    times = sorted(round(own["gps_time"] - GPS, 1) for own in progress["best"][:2])
    assert times == [20.3, 110.2] and "candidates so far, best rp" in caplog.text
    assert not Path("out/events.jsonl").exists()
    assert "unfinished" in cli("catalog", "out", "--out", "joined", status=2)

    searched.clear()
    cli(*COMMAND, "--out", "out")
    assert searched == [32] and not Path("out/progress.json").exists()
    assert_as_expected("out")


@pytest.mark.parametrize("longest_read_s", [600, 0], ids=["by samples", "by files"])
def test_a_file_that_is_unreadable_fails_one_chunk(
    cli, searched, monkeypatch, capfd, longest_read_s
):
    monkeypatch.setattr(identity, "_LONGEST_READ_S", longest_read_s)
    path = sorted(Path("strain").iterdir())[2]
    whole = path.read_bytes()
    place = len(whole) * 3 // 4
    path.write_bytes(whole[:place] + b"damage" + whole[place + 6 :])
    assert main([*map(str, COMMAND), "--out", "out"]) == 3
    assert f"GPS {GPS + 64} to {GPS + 96} ({path}" in capfd.readouterr().err
    assert searched == [0, 32, 96]
    path.write_bytes(whole)
    cli(*COMMAND, "--out", "out")
    # The next chunk's first templates have reached back to the damage.
    assert searched[3:] == [64, 96] and len(chunk_files(Path("out"))) == 4
    assert_as_expected("out")


def test_leaving_the_last_file_out_keeps_the_chunks_before_it(cli, searched):
    shutil.copytree("expected", "out")
    sorted(Path("strain").iterdir())[-1].unlink()
    cli(*COMMAND, "--out", "out", "--overwrite")
    assert min(searched) >= 64
    cli(*COMMAND, "--out", "afresh")
    assert read_events(Path("out")) == to_rounding(read_events(Path("afresh")))


def test_other_strain_repeats_the_chunks_that_it_reaches(cli, searched):
    shutil.copytree("expected", "out")
    write(1, oracle.noise(128, 2))
    cli(*COMMAND, "--out", "out", "--overwrite")
    assert searched == [32, 64] and len(chunk_files(Path("out"))) == 4
