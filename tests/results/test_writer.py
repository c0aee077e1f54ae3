"""The output folder."""

import json
import resource

import numpy as np
import pytest

import oracle
from helpers import GPS, bank_around, read_events, record, write_strain
from oracle import DESIGN, RATE
from stream_rp.core.time import Segment
from stream_rp.io.banks import write_bank
from stream_rp.noise.blocks import WhitenedBlock
from stream_rp.results.writer import ResultWriter
from stream_rp.search.triggers import NO_TRIGGERS
from stream_rp.settings import SearchSettings
from stream_rp.simulation.signals import Injection
from stream_rp.stages.findings import Findings
from stream_rp.stages.messages import Stride
from stream_rp_services.events.checkpoint import Checkpoint
from stream_rp_services.events.database import open_events_database


def test_a_replay_keeps_no_sky_map_of_an_earlier_one(cli, tmp_path):
    bank, out = bank_around(30, 20), tmp_path / "out"
    write_bank(tmp_path / "bank.hdf", bank, {})
    strain = oracle.noise(24, 1) + oracle.signal(oracle.template(bank, 0, 24), 20.2, snr=18)
    path = write_strain(tmp_path / "h.h5", strain)
    command = "replay", path, "--bank", tmp_path / "bank.hdf", "--psd", DESIGN, "--out", out
    cli(*command, "--no-report")
    (event,) = read_events(out)
    for name in (event["id"], "rp1200000000_00"):
        (out / "candidates" / name).mkdir(exist_ok=True)
        for file in ("skymap.fits", "skymap.png"):
            (out / "candidates" / name / file).write_text("of another search")
    cli(*command)
    (folder,) = (out / "candidates").iterdir()
    assert folder.name == event["id"]
    assert (folder / "skymap.fits").read_bytes().startswith(b"SIMPLE")
    assert (folder / "skymap.png").read_bytes().startswith(b"\x89PNG")


def second_with_a_gap(number):
    start = (GPS + number) * RATE
    half = (Segment(start, start + RATE // 2),)
    block = WhitenedBlock(start, np.zeros(RATE), present=half, searched=half, gates=(), epoch=0)
    return Findings({"H1": Stride(block)}, {"H1": NO_TRIGGERS})


def test_the_daemon_keeps_every_injection_through_many_gaps_and_a_restart(tmp_path):
    injections = [Injection(GPS + time, 30, 20, distance=100) for time in (0.2, 1.2, 2.8, 1400.2)]
    database = open_events_database(tmp_path / "events.sqlite")
    (tmp_path / "events.jsonl").touch()

    def start():
        writer = ResultWriter(tmp_path, SearchSettings(), injections)
        return writer, Checkpoint(database, writer)

    def rows(checkpoint):
        checkpoint.write_summary(None)
        report = json.loads((tmp_path / "found-and-missed.json").read_text())
        return [[row["row"] for row in report[kind]] for kind in ("found", "missed")]

    writer, checkpoint = start()
    writer.append_event(record(gps_time=GPS + 0.2))
    for number in range(1500):
        checkpoint.add(second_with_a_gap(number))
    with database:
        checkpoint.save()
    assert rows(checkpoint) == [[0], [1, 3]]
    _, resumed = start()
    (tmp_path / "events.jsonl").unlink()  # It is read at the start, and never again.
    assert rows(resumed) == [[0], [1, 3]]


def test_a_line_that_does_not_fit_on_the_disk_leaves_nothing(tmp_path):
    writer, usual = (
        ResultWriter(tmp_path, SearchSettings()),
        resource.getrlimit(resource.RLIMIT_FSIZE),
    )
    resource.setrlimit(resource.RLIMIT_FSIZE, (2**26, usual[1]))
    try:
        with (tmp_path / "events.jsonl").open("wb") as file:
            file.truncate(2**26 - 100)
        with pytest.raises(OSError, match="too large"):
            writer.append_event(record())
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    assert (tmp_path / "events.jsonl").stat().st_size == 2**26 - 100
