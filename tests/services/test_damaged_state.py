"""The daemon on a folder that is damaged, or that was made with another bank or other PSDs."""

import errno
import os
import shutil
import signal
import sqlite3
from contextlib import closing
from pathlib import Path
from unittest import mock

import h5py
import numpy as np
import pytest

from helpers import GPS, bank_around, psd, read_events, read_summary, record, scene_of
from lab import free_port, until, write_second
from oracle import DESIGN, RATE
from stream_rp import InputError, Results
from stream_rp.core.time import Segment
from stream_rp.io.background_hdf import read_background
from stream_rp.io.banks import write_bank
from stream_rp.results.writer import ResultWriter
from stream_rp.settings import FactorSettings, SearchSettings
from stream_rp.simulation.scene import Simulator
from stream_rp.simulation.signals import Injection
from stream_rp.stages.refactorizer import InitialFactors
from stream_rp_services.events.checkpoint import Checkpoint
from stream_rp_services.events.database import CandidateDatabase, open_events_database
from stream_rp_services.events.mending import keep_other_injections
from stream_rp_services.events.noise_memory import mend_background
from stream_rp_services.refactorizer.service import _origin
from stream_rp_services.refactorizer.store import FactorStore
from stream_rp_services.runtime.state import read_state

STORED = Path(__file__).parents[1] / "stored" / "0.2"


def halved(content):
    return content[: len(content) // 2]


def zeroed(content):
    """As a disk leaves a file whose blocks were never written."""
    return content[:100] + bytes(len(content) - 100)


def foreign(content):
    return np.random.default_rng(0).bytes(len(content))


def emptied(_):
    return b""


@pytest.fixture(params=[halved, zeroed, foreign, emptied])
def damage(request):
    def apply(path):
        path.write_bytes(content := request.param(path.read_bytes()))
        return content

    return apply


@pytest.fixture
def out(tmp_path):
    return shutil.copytree(STORED / "run", tmp_path / "out")


def start_events(out):
    database = open_events_database(out / "state" / "events.sqlite")
    writer = ResultWriter(out, SearchSettings())
    return CandidateDatabase(database, writer), Checkpoint(database, writer), writer


def test_a_lost_checkpoint_is_rebuilt_and_no_candidate_goes_out_twice(out, damage, caplog):
    before, summary = read_events(out), read_summary(out)
    content = damage(out / "state" / "events.sqlite")
    candidates, checkpoint, writer = start_events(out)
    assert "events.sqlite: it is damaged" in caplog.text
    assert (out / "state" / "events.sqlite.damaged-1").read_bytes() == content
    assert checkpoint.segment.end / RATE == pytest.approx(summary["gps_span"][1], abs=1)
    rebuilt = writer.livetimes["H1"].summary(
        Segment(*(round(t * RATE) for t in summary["gps_span"]))
    )
    assert rebuilt.items() >= summary["detectors"]["H1"].items()
    again = record(id="found-again")
    assert candidates.announce(again, round(again.gps_time * 1e9)) is None
    candidates.close_inherited(2**62)
    assert read_events(out) == before and writer.published == len(before)


def test_the_outbox_is_saved_as_far_as_it_can_be_read(tmp_path):
    path = tmp_path / "events.sqlite"
    lines = [record(id=f"c{number}").as_json() for number in range(200)]
    with closing(open_events_database(path)) as database, database:
        database.executemany("INSERT INTO outbox (line) VALUES (?)", zip(lines))
    os.truncate(path, path.stat().st_size * 3 // 4 + 1000)
    saved = [line for (line,) in open_events_database(path).execute("SELECT line FROM outbox")]
    assert len(saved) > 100 and saved == lines[: len(saved)]


def test_damaged_rows_in_a_sound_database_are_dropped(out, caplog):
    with closing(sqlite3.connect(out / "state" / "events.sqlite")) as database, database:
        database.execute("UPDATE candidates SET line = substr(line, 2)")
        database.execute("UPDATE facts SET value = '[1]'")
    _, checkpoint, writer = start_events(out)
    assert checkpoint.segment and writer.livetimes["H1"].searched > 60 * RATE
    assert "is dropped" in caplog.text and "'records' is damaged" in caplog.text


def test_events_jsonl_gets_its_latest_candidates_back(out, damage):
    before = Results(out).candidates()["id"].tolist()
    content = damage(out / "events.jsonl")
    start_events(out)
    assert Results(out).candidates()["id"].tolist() == before
    assert [path.read_bytes() for path in out.glob("*.damaged-*")] == [content] * bool(content)


@pytest.mark.parametrize("name", ["refactorizer.json", "factors/*"])
def test_the_refactorizer_sets_its_damaged_files_aside(out, damage, name):
    origin = read_state(out / "state" / "refactorizer.json")["origin"]
    assert FactorStore(out / "state", origin).resume().keys() == {"H1"}
    (path,) = (out / "state").glob(name)
    content = damage(path)
    assert FactorStore(out / "state", origin).resume() == {}
    assert Path(f"{path}.damaged-1").read_bytes() == content


def test_saved_factors_belong_to_the_detectors_of_their_psds():
    def origin(**names):
        psds = {detector.strip("_"): psd(name) for detector, name in names.items()}
        initial = InitialFactors(bank_around(20, 12), FactorSettings(), psds)
        return _origin(initial, initial.settings, SearchSettings())

    a, b = DESIGN, "AdvVirgo"
    others = origin(H1=a), origin(L1=a), origin(_=a), origin(H1=a, L1=b), origin(L1=a, H1=b)
    assert len(set(others)) == len(others)
    assert origin(H1=a, L1=b) == origin(L1=b, H1=a)


@pytest.mark.parametrize("command", [("run", "--simulate"), ("refactorizer",)])
def test_another_bank_is_refused_at_once(cli, out, tmp_path, command, monkeypatch):
    monkeypatch.setattr("asyncio.run", lambda _: pytest.fail("it has started"))
    write_bank(tmp_path / "bank.hdf", bank_around(20, 12), {})
    options = "--bank", tmp_path / "bank.hdf", "--http", "127.0.0.1:0", "--out", out
    assert "another bank" in cli(*command, *options, status=2)


@pytest.mark.slow
def test_events_on_a_host_of_its_own_refuses_another_bank(lab, out, tmp_path):
    write_bank(tmp_path / "bank.hdf", bank_around(30, 20, count=2), {})
    before, port = read_events(out), free_port()
    lab.mosquitto(port)
    broker = "--broker", f"mqtt://127.0.0.1:{port}"
    elsewhere = *broker, "--out", tmp_path / "elsewhere"
    lab.service("refactorizer", "--bank", tmp_path / "bank.hdf", "--psd", DESIGN, *elsewhere)
    lab.service("ingest", "--simulate", "--detector", "H1", *elsewhere)
    events = lab.service("events", *broker, "--out", out)
    assert events.wait() == 2 and "another bank" in events.log
    assert read_events(out) == before


def test_the_found_and_missed_of_other_injections_are_kept(out):
    database = open_events_database(out / "state" / "events.sqlite")
    for number, time in enumerate((100, 100, 200)):
        keep_other_injections(database, out, [Injection(GPS + time, 30, 20, distance=400)])
        (out / "found-and-missed.json").write_text(str(number))
    assert [path.read_text() for path in sorted(out.glob("found-and-missed*"))] == ["1", "2"]


@pytest.mark.slow
def test_a_stopped_worker_stays_on_record_and_damage_costs_no_history(lab, cli, tmp_path):
    write_bank(tmp_path / "bank.hdf", bank_around(30, 20, count=8, width=0.1), {})
    times, out = (16.3, 52.3, 62.3), tmp_path / "out"
    simulator = Simulator(scene_of(injections=[Injection(t, 30, 20, snr=30) for t in times]))
    source = f"--frames=H1={tmp_path / 'H1'}", "--broker-port", free_port(), "--out", out
    search = "--bank", tmp_path / "bank.hdf", "--psd", DESIGN, "--group-size", 4, "--no-refactorize"
    options = *source, *search, "--alert-far", 1e-12, "--workers", 2, "--service-wait", 3

    def feed(start, end):
        for second in range(start, end):
            segment = Segment((GPS + second) * RATE, (GPS + second + 1) * RATE)
            write_second(tmp_path / "H1", "H1", GPS + second, simulator.block("H1", segment).data)

    def searched_to(end):
        until(lambda: run.metric("strides_total", service="events") >= end, f"{end} s are searched")

    run = lab.service("run", *options).wait_until_ready()
    feed(0, 24)
    searched_to(24)
    os.kill(run.children()["worker-1"], signal.SIGSTOP)
    feed(24, 34)
    until(lambda: read_summary(out)["gps_span"][1] > GPS + 33)
    os.kill(run.children()["worker-1"], signal.SIGCONT)
    until(lambda: run.metric("strides_total", service="worker-1") >= 34, "it has caught up")
    feed(34, 58)
    searched_to(58)
    assert run.stop() == 0
    livetime = read_summary(out)["detectors"]["H1"]
    assert livetime["analysed_seconds"] < 48 and livetime["gaps"] == []
    assert livetime["analysed_seconds"] + livetime["partial_seconds"] == 58 - 1.1875
    assert livetime["partial"][0][0] == pytest.approx(GPS + 24, abs=0.5)
    before = read_events(out)
    measured_s = read_background(out / "background.hdf").of(None, ("H1",)).real_s
    assert 0 < measured_s < 48

    files = [out / "background.hdf", *out.glob("triggers/*"), *out.glob("state/factors/*")]
    files += [*out.glob("state/*.sqlite"), out / "state" / "ingest-H1.json"]
    for path in files:
        path.write_bytes(halved(path.read_bytes()))
    write_bank(tmp_path / "other.hdf", bank_around(20, 12), {})
    assert "another bank" in cli("run", *source, "--bank", tmp_path / "other.hdf", status=2)
    with h5py.File(tmp_path / "set.hdf", "w") as file:
        file.update(mass1=[30.0], mass2=[20.0], distance=[400.0], tc=[GPS + 67.5])
        file.update(ra=[0.5], dec=[0.5], polarization=[0.5], inclination=[0.5], coa_phase=[0.5])
        file.attrs.update(static_args=["approximant"], approximant="IMRPhenomD", injtype="cbc")
    run = lab.service("run", *options, "--service-wait", 100, "--injections", tmp_path / "set.hdf")
    feed(58, 72)
    until(lambda: read_summary(out)["gps_span"][1] > GPS + 71, "it searches again")
    assert run.stop() == 0 and "Traceback" not in run.log
    for path in files:
        assert f"set aside as {path.name}.damaged-1" in run.log
    events = read_events(out)
    assert events[: len(before)] == before
    loud = [event for event in events if event["network_snr"] > 12]
    assert [event["gps_time"] - GPS for event in loud] == pytest.approx([*times, 67.5], abs=0.05)
    assert [event["injection"] for event in loud] == [None, None, None, 0]
    after = read_summary(out)["detectors"]["H1"]
    assert after["partial"] == livetime["partial"]
    assert after["analysed_seconds"] == pytest.approx(livetime["analysed_seconds"] + 14, abs=0.1)
    assert read_background(out / "background.hdf").of(None, ("H1",)).real_s > measured_s
    assert Results(out).triggers()["end_time"].max() > GPS + 66


def test_a_full_disk_does_not_part_a_damaged_background_from_its_spare(tmp_path, monkeypatch):
    whole = (STORED / "run" / "background.hdf").read_bytes()
    (tmp_path / "state").mkdir()
    (tmp_path / "state" / "background.spare").write_bytes(whole)
    (tmp_path / "background.hdf").write_bytes(halved(whole))
    with monkeypatch.context() as patch:
        patch.setattr(shutil, "copyfile", mock.Mock(side_effect=OSError(errno.ENOSPC, "full")))
        with pytest.raises(InputError, match="No space left"):
            mend_background(tmp_path)
    mend_background(tmp_path)
    assert (tmp_path / "background.hdf").read_bytes() == whole
