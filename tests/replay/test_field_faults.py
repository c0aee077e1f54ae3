"""Faults that users of other searches have reported, where no other file's subject covers them.

The others are tested with their stage:

test_daemon: a detector's frames stop or lose their strain; the broker is down or restarts.
test_sources: a frame vanishes, is half written or damaged; the folder is empty.
test_conditioning: zeros and NaNs; PSD bins without a value; glitches in the PSD or near a signal.
test_refactorization: a glitch starts no update.
test_replay: float32; fractional starts; a state channel given as strain.
test_engine: a peak on a stride's edge or beside a gap makes one trigger.
test_candidate_files: bus, HDF5 and XML agree.
"""

import io
import pickle
import threading
from dataclasses import replace

import h5py
import numpy as np
import pytest
from igwn_ligolw import ligolw, lsctables, utils

import oracle
from helpers import (
    GPS,
    bank_around,
    blocks_of,
    factors_for,
    open_coinc,
    pipeline_for,
    read_events,
    read_triggers,
    write_strain,
)
from oracle import DESIGN, RATE
from samples import FIRST, batch, ingest
from stream_rp.io.banks import write_bank
from stream_rp.noise.blocks import StrainBlock
from stream_rp.noise.psd import FREQUENCIES_HZ, Psd
from stream_rp.settings import SearchSettings, WaitSettings
from stream_rp_services.events.collector import Collector

BANK = bank_around(30, 20, count=6, width=0.1, f_lower=27.0)
TEMPLATE = oracle.template(BANK, 0, 32)


@pytest.fixture
def search(cli, tmp_path):
    write_bank(tmp_path / "bank.hdf", BANK, {})

    def run(*files, bank=tmp_path / "bank.hdf"):
        out = "--no-report", "--overwrite", "--out", tmp_path
        cli("replay", *files, "--bank", bank, "--psd", DESIGN, *out)
        return max(read_events(tmp_path), key=lambda event: event["ranking_statistic"])

    return run


def pickled_size(value):
    """Return the bytes of all that a value holds, but for its threads' working memory."""
    pickler = pickle.Pickler(file := io.BytesIO())
    pickler.dispatch_table = {threading.local: lambda _: (threading.local, ())}
    pickler.dump(value)
    return file.tell()


def test_memory_stays_flat_through_hundreds_of_updates_with_a_detector_down():
    factors, search = factors_for(BANK), SearchSettings(snr_threshold=4, refactorize=False)
    pipeline = pipeline_for(factors, search)
    detector, held = pipeline.detectors["H1"], []
    for number, block in enumerate(blocks_of(oracle.noise(360, seed=1))):
        pipeline.process({"H1": block, "L1": StrainBlock.gap(block.segment)})
        if number > 160:
            tilted = factors.whitening.psd.values * (1 + FREQUENCIES_HZ / 2000 * (number % 2))
            detector.update(replace(detector.estimate, psd=Psd(tilted)))
        if number in (200, 360):
            held.append(pickled_size(pipeline))
    assert detector.epoch.id == 199  # The last update has had no strain to filter.
    # An epoch takes megabytes and a stride 16 kB.
    assert held[1] - held[0] < 30_000


def test_a_detector_that_is_down_for_days_leaves_nothing_waiting():
    collector, sizes, strides_a_day = Collector(["H1", "L1"], WaitSettings()), [], 86400 // 16
    for number in range(3 * strides_a_day + 1):
        sequence, now = FIRST + number, 16.0 * number
        collector.on_status(ingest("H1", sequence + 1), now)
        collector.add(batch("H1", sequence, shards=1), sequence, now)
        verdict = collector.decide(sequence, {"H1": sequence + 1}, {"H1"}, max(now, 1000))
        assert list(verdict.batches) == ["H1"] and not verdict.awaited
        collector.accept(verdict, now)
        collector.forget(sequence + 1)
        if number % strides_a_day == 0:
            sizes.append(len(pickle.dumps(collector)))
    assert max(sizes) < sizes[0] + 50


def test_a_period_that_was_rounded_or_derived_is_exact_in_every_output(search, tmp_path):
    strain = oracle.noise(32, seed=2) + oracle.signal(TEMPLATE, 29.3, snr=20)
    exact, times = search(path := write_strain(tmp_path / "h.h5", strain)), np.arange(len(strain))
    for period in (0.00048828, np.ptp(GPS + 0.1 + times / RATE) / len(times)):
        with h5py.File(path, "r+") as file:
            file["H1:STRAIN"].attrs["dx"] = period
        assert search(path) == exact
        single = open_coinc(tmp_path, exact)[0]["H1"]
        assert (single.snr_series.deltaT, single.psd.deltaF) == (1 / RATE, 1 / 8)


def test_detectors_that_start_between_different_samples_agree_on_the_time(search, tmp_path):
    files = [
        write_strain(
            tmp_path / f"{name}.h5",
            1e-3 * oracle.noise(32, seed=3) + oracle.signal(TEMPLATE, 20 - late_s, snr=20),
            GPS + late_s,
            channel=f"{name}:X",
        )
        for name, late_s in (("H1", 0.30013), ("L1", 1.77791))
    ]
    for seen in search(*files)["detectors"].values():
        assert seen["gps_time"] == pytest.approx(GPS + 20, abs=2e-5)
        assert seen["phase"] == pytest.approx(0, abs=0.01)


@pytest.mark.parametrize("merger", [11.85, 16.3, 20.5])
def test_a_signal_beside_a_gap_or_on_an_edge_has_a_centred_series(search, tmp_path, merger):
    strain = oracle.noise(32, seed=4) + oracle.signal(TEMPLATE, merger, snr=40)
    strain[12 * RATE : 15 * RATE] = np.nan
    event = search(write_strain(tmp_path / "h.h5", strain))
    series = np.abs(open_coinc(tmp_path, event)[0]["H1"].snr_series.data.data)
    assert event["gps_time"] == pytest.approx(GPS + merger, abs=0.005)
    assert series.argmax() == len(series) // 2 and series.min() > 0
    assert series.max() == pytest.approx(event["network_snr"], rel=0.005)


def write_xml_bank(path, *parts, old_ids=False):
    """Write sngl_inspiral tables as sbank does, or nested by sub-bank as GstLAL does."""
    document = ligolw.Document()
    root = document.appendChild(ligolw.LIGO_LW())
    for rows in parts:
        table = root.appendChild(ligolw.LIGO_LW()).appendChild(
            lsctables.SnglInspiralTable.new(["event_id", "mass1", "mass2", "alpha6"])
        )
        for row in rows:
            masses = {"mass1": BANK.mass2[row], "mass2": BANK.mass1[row]}
            table.append(table.RowType(event_id=row, alpha6=27, **masses))
    utils.write_filename(document, str(path))
    if old_ids:
        path.write_text(path.read_text().replace('"int_8s"', '"ilwd:char"'))
    return path


def test_banks_from_other_tools_give_the_same_triggers(search, tmp_path):
    strain = oracle.noise(32, seed=5) + oracle.signal(TEMPLATE, 20.3, snr=20)
    search(path := write_strain(tmp_path / "h.h5", strain))
    expected, repeated = read_triggers(tmp_path), [*range(6), 0, 0]
    with h5py.File(tmp_path / "other.hdf", "w") as file:
        file.update(mass1=BANK.mass2[repeated], mass2=BANK.mass1[repeated], alpha6=[27] * 8)
        file["approximant"] = [b"IMRPhenomD"] * 8
    for bank in (
        tmp_path / "other.hdf",
        write_xml_bank(tmp_path / "sbank.xml", repeated, old_ids=True),
        write_xml_bank(tmp_path / "svd.xml.gz", repeated[:4], repeated[4:]),
    ):
        search(path, bank=bank)
        triggers = read_triggers(tmp_path)
        for row, original in enumerate(repeated):
            for name, within in (("snr", 0.05), ("end_time", 1e-4)):
                own, usual = (
                    table[name][(table["template_id"] == number) & (table["snr"] > 8)]
                    for table, number in ((triggers, row), (expected, original))
                )
                assert len(own) == 1 and own == pytest.approx(usual, abs=within)
