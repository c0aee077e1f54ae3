"""What earlier releases have stored still opens, and what later ones store is refused by name."""

import json
import shutil
import sqlite3
from contextlib import closing
from dataclasses import make_dataclass, replace
from pathlib import Path

import h5py
import numpy as np
import pytest

import oracle
from helpers import (
    GPS,
    bank_around,
    factors_for,
    open_coinc,
    read_events,
    read_summary,
    read_triggers,
    to_rounding,
    write_strain,
)
from lab import free_port, get, until
from stored.make import MERGER_S, SIGNAL, short_replay
from stream_rp import InputError
from stream_rp.core.version import ENGINE_VERSION, RANKING_VERSION
from stream_rp.io.background_hdf import read_background
from stream_rp.io.banks import built_in_bank, load_bank, write_bank, write_columns
from stream_rp.io.events_jsonl import EventsFile
from stream_rp.io.factors_hdf import read_factors, write_factors
from stream_rp.io.glitch_model_toml import load_glitch_model
from stream_rp.io.layout import chunk_files
from stream_rp.io.records_hdf import put_records
from stream_rp.replay import chunk_hdf
from stream_rp.settings import AlertSettings
from stream_rp_services.cli import folders
from stream_rp_services.cli.main import parse
from stream_rp_services.events.alerts import AlertError, Alerts
from stream_rp_services.events.database import open_events_database
from stream_rp_services.runtime.folder_bank import note_bank, other_bank
from stream_rp_services.runtime.state import read_state

SAMPLES = sorted(path.parent for path in Path(__file__).parent.glob("stored/*/bank.hdf"))


@pytest.fixture(params=SAMPLES, ids=lambda path: path.name)
def stored(request, tmp_path):
    return shutil.copytree(request.param, tmp_path / "stored")


def is_of_today(conditions):
    versions = conditions.get("engine"), conditions.get("ranking")
    return versions == (str(ENGINE_VERSION), str(RANKING_VERSION))


def measured_s(out):
    """Return the seconds of background that today's ranking can use."""
    with h5py.File(out / "background.hdf") as file:
        return file["tallies/H1"].attrs["real_s"] if is_of_today(file["conditions"].attrs) else 0


def test_a_replay_starts_from_stored_factors_and_background(cli, stored, tmp_path, caplog):
    bank = load_bank(stored / "bank.hdf")
    assert read_factors(stored / "factors.hdf").bank.mass1.tolist() == bank.mass1.tolist()
    template = oracle.template(bank, 1, 32)
    strain = oracle.noise(32, seed=1) + oracle.signal(template, 20.4, snr=40)
    start = "--factors", stored / "factors.hdf", "--background", stored / "run" / "background.hdf"
    later = GPS + 1000
    cli(
        "replay",
        write_strain(tmp_path / "h.h5", strain, later),
        *start,
        "--no-report",
        "--out",
        tmp_path,
    )
    event = max(read_events(tmp_path), key=lambda event: event["network_snr"])
    time, snr = oracle.peak(oracle.snr_series(template, strain), 20.4)
    assert event["template"]["id"] == 1 and event["gps_time"] == pytest.approx(
        later + time, abs=1e-3
    )
    assert event["network_snr"] == pytest.approx(abs(snr), rel=0.01)
    known_s = measured_s(stored / "run")
    assert measured_s(tmp_path) == pytest.approx(known_s + 30, abs=3)
    assert caplog.text.count("the rankings of another release") == (known_s == 0)


def test_a_background_of_another_ranking_is_kept_by_a_replay_into_its_folder(cli, tmp_path):
    old = Path(__file__).parent / "stored" / "0.1"
    own = Path(shutil.copy(old / "run" / "background.hdf", tmp_path))
    strain = write_strain(tmp_path / "h.h5", oracle.noise(16, seed=1))
    start = "--factors", old / "factors.hdf", "--background", own
    cli("replay", strain, *start, "--no-report", "--out", tmp_path)
    kept = (tmp_path / "background-1.hdf").read_bytes()
    assert kept == (old / "run" / "background.hdf").read_bytes() and measured_s(tmp_path) > 10


def test_the_stored_files_tell_of_one_signal(stored):
    event = max(read_events(stored / "run"), key=lambda event: event["network_snr"])
    assert event["gps_time"] == pytest.approx(GPS + MERGER_S, abs=0.03)
    with h5py.File(next((stored / "run" / "triggers").iterdir())) as file:
        snrs = open_coinc(stored / "run", event)[0]["H1"].snr, file["H1/snr"][()].max()
    np.testing.assert_allclose(snrs, event["network_snr"], 1e-3)


def test_every_stored_field_and_count_is_read(stored):
    records = EventsFile(stored / "run" / "events.jsonl", strict=True)
    for line, record in zip(read_events(stored / "run"), records, strict=True):
        assert line.items() <= record.as_dict().items()
    with h5py.File(stored / "run" / "background.hdf") as file:
        counts = file["tallies/H1"]
        histogram = read_background(Path(file.filename)).of(None, ("H1",))
        np.testing.assert_array_equal(histogram.counts, counts[()])
        assert histogram.counts.any() and histogram.slid_s == counts.attrs["slid_s"]


def chunk_in(sample):
    """Up to 0.2, a chunk outlived its replay only if that was unfinished."""
    (chunk,) = chunk_files(sample / "replay") or [sample / "span.hdf"]
    return chunk


def test_a_stored_chunk_has_its_signal(stored):
    chunk = chunk_in(stored)
    result = chunk_hdf.read_result(chunk)
    assert result.conditions["engine"]
    if not result.candidates:
        assert chunk_hdf.read_triggers(chunk)["snr"].max() > 15
        return
    best = max(result.candidates, key=lambda own: own.ranking_statistic)
    (details,) = chunk_hdf.read_details(chunk, [best])
    loudest = max(read_triggers(stored / "replay", name)["snr"].max() for name in ("H1", "L1"))
    peaks = [np.abs(own.snr).max() for own in details.snapshots.values()]
    assert loudest > 15 and max(peaks) == pytest.approx(loudest, rel=0.01)
    assert details.sky_map.probability.max() > 0


def test_a_stored_replay_makes_a_catalogue_and_a_glitch_model(cli, tmp_path):
    replay = SAMPLES[-1] / "replay"
    cli("catalog", replay, "--no-report", "--out", tmp_path / "joined")
    assert read_events(tmp_path / "joined") == to_rounding(read_events(replay))
    cli("fit-glitches", replay, "--out", tmp_path / "glitches.toml")
    models = (load_glitch_model(own / "glitches.toml") for own in (tmp_path, SAMPLES[-1]))
    np.testing.assert_allclose(*(own.bursts for own in models), rtol=0.01)


def test_rankings_move_only_with_the_versions_of_engine_and_ranking(tmp_path):
    """If this fails, raise one of them in stream_rp/core/version.py, and add a stored sample."""
    stored = chunk_hdf.read_result(chunk_in(SAMPLES[-1]))
    (chunk,) = chunk_files(short_replay(SAMPLES[-1] / "factors.hdf", tmp_path))
    today = chunk_hdf.read_result(chunk)
    assert is_of_today(stored.conditions)
    rankings = [[own.ranking_statistic for own in result.candidates] for result in (today, stored)]
    assert len(rankings[1]) > 3
    # Another processor's rounding can change which sources are drawn.
    np.testing.assert_allclose(*rankings, atol=0.5)
    assert np.median(np.abs(np.subtract(*rankings))) < 0.02


def test_the_factors_of_early_warnings_keep_their_cuts(tmp_path):
    """Up to version 2, an id was the row of the bank plus the cut times the bank's length."""
    factors = factors_for(bank_around(2.8, 2.6, 12, 1e-3), f_lower_hz=30, early_warning_hz=(40,))
    path, plans = tmp_path / "factors.hdf", [group.plan for group in factors.groups]
    packed = [replace(p, template_ids=p.bank_rows + 12 * p.cut) for p in plans]
    groups = [replace(g, plan=p) for g, p in zip(factors.groups, packed, strict=True)]
    write_factors(path, replace(factors, groups=tuple(groups)))
    with h5py.File(path, "r+") as file:
        file.attrs["version"] = 2
        for name in ("bank_rows", "bank_rows_shapes", "cut"):
            del file["groups/plan"][name]
        # Those versions had Q in floats.
        put_records(file["groups"], [make_dataclass("Old", ["q"])(group.q) for group in groups])
    table = read_factors(path).templates
    assert [plan.cut for plan in plans] == [0, 1]
    for plan in packed:
        assert table.bank_row[plan.template_ids].tolist() == plan.bank_rows.tolist()
        assert set(table.cut[plan.template_ids]) == {plan.cut}


def test_the_daemon_goes_on_in_a_stored_folder(lab, stored):
    out = stored / "run"
    before, livetime = read_events(out), read_summary(out)["detectors"]["H1"]
    known_s, factor_files = measured_s(out), list((out / "state" / "factors").iterdir())
    background = (out / "background.hdf").read_bytes()
    source = "--simulate", "--detectors", "H1", "--start", GPS + 1000, "--speed", 20
    options = "--factors", stored / "factors.hdf", "--broker-port", 0, "--out", out
    run = lab.service("run", *source, f"--inject=time=20,{SIGNAL}", *options).wait_until_ready()
    old = max(before, key=lambda event: event["network_snr"])
    shown = json.loads(get(f"{run.url}/api/candidates/{old['id']}")[1])
    assert max(shown["plots"]["H1"]["snr"]["y"]) == pytest.approx(old["network_snr"], rel=0.01)
    until(lambda: any(abs(e["gps_time"] - GPS - 1020) < 0.1 for e in read_events(out)))
    assert run.stop() == 0
    assert read_events(out)[: len(before)] == before
    searched_s = read_summary(out)["detectors"]["H1"]["analysed_seconds"]
    assert searched_s > livetime["analysed_seconds"] + 18 and measured_s(out) > known_s
    aside = [path.read_bytes() for path in out.glob("background-*.hdf")]
    assert aside == ([] if known_s else [background])
    assert run.log.count("a new background begins") == len(aside)
    assert all(path.exists() for path in factor_files)
    assert "afresh" not in run.log and "Traceback" not in run.log


def test_a_newer_version_of_any_format_is_refused_by_name(cli, stored, tmp_path):
    strain = write_strain(tmp_path / "h.h5", oracle.noise(16, seed=1))
    background, factors = stored / "run" / "background.hdf", stored / "factors.hdf"

    def from_the_future(path):
        with h5py.File(path, "r+") as file:
            file.attrs["version"] = 99
        return path

    for kind, path, others in (
        ("background", background, ("--factors", factors)),
        ("factors", factors, ()),
        ("bank", stored / "bank.hdf", ()),
    ):
        options = f"--{kind}", from_the_future(path), *others, "--out", tmp_path / "out"
        error = cli("replay", strain, *options, status=2)
        assert f"{path}: it has {kind} format version 99, from a newer stream-rp" in error
    state = stored / "run" / "state"
    (state / "refactorizer.json").write_text('{"version": 99}')
    with closing(sqlite3.connect(state / "events.sqlite")) as database:
        database.execute("PRAGMA user_version=99")
    for read, path in (
        (chunk_hdf.read_result, from_the_future(chunk_in(stored))),
        (read_state, state / "refactorizer.json"),
        (open_events_database, state / "events.sqlite"),
    ):
        with pytest.raises(InputError, match=f"{path.name}: .* version 99"):
            read(path)
    candidate = next((stored / "run" / "candidates").iterdir())
    (candidate / "gracedb.json").write_text('{"schema": 99}')
    upload = AlertSettings(gracedb=f"http://127.0.0.1:{free_port()}/")
    alerts = Alerts(upload, stored / "run")
    with pytest.raises(AlertError, match=r"gracedb\.json .* version 99"):
        alerts.send(alerts.stored_record(candidate.name), "stored")


def test_a_folder_of_another_bank_is_refused_with_the_bank_to_give(cli, tmp_path):
    out = shutil.copytree(SAMPLES[0] / "run", tmp_path / "run")
    write_bank(tmp_path / "bank.hdf", bank_around(20, 12), {})
    command = "run", "--simulate", "--bank", tmp_path / "bank.hdf", "--out", out
    assert "Give the bank that it was made with" in cli(*command, status=2)
    with h5py.File(next((out / "state" / "factors").iterdir()), "r+") as file:
        del file["bank"]
        write_columns(file.create_group("bank"), built_in_bank("bbh"))
    assert "Give --bank bbh to go on" in cli(*command, status=2)


def test_a_folder_of_the_shorter_bank_bbh_goes_on_with_its_own_rows(tmp_path, caplog):
    whole = built_in_bank("bbh")
    earlier = whole.take(slice(31_590))
    (tmp_path / "state").mkdir()
    note_bank(tmp_path, earlier)
    args = parse(["run", "--simulate", "--bank", "bbh", "--overwrite", "--out", str(tmp_path)])
    bank = folders.starting_point(args).bank
    assert bank.digest() == earlier.digest() and other_bank(tmp_path, bank) is None
    assert f"A new --out would have {len(whole)}" in caplog.text


def test_a_stored_excerpt_can_be_sampled(cli, tmp_path):
    (excerpt,) = SAMPLES[-1].glob("run/candidates/*/excerpt.hdf")
    cli("infer", excerpt.parent, "--binary", "aligned", "--samples", 50, "--out", tmp_path)
    samples = np.genfromtxt(tmp_path / "posterior.csv", delimiter=",", names=True)
    assert np.median(samples["chirp_mass"]) == pytest.approx(32.2, rel=0.06)  # That of 38 and 36.
