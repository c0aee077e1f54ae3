"""What a replay says of its candidates: which are likely signals, and which were injected."""

import re

import h5py
import numpy as np
import pytest
from astropy.table import Table

import oracle
from helpers import GPS, bank_around, read_events, read_summary, write_strain
from oracle import DESIGN
from stream_rp.io.banks import write_bank

BANK = bank_around(30, 20, count=4)
IN_THE_STRAIN = [8.3, 13.1, 18.7, 23.4, 28.2, 33.6]
INJECTED = [43.5, 38.9]


def replay(cli, folder, signals, *options):
    write_bank(folder / "bank.hdf", BANK, {})
    template = oracle.template(BANK, 0, 48)
    strain = oracle.noise(48, 1) + sum(oracle.signal(template, t, snr=t / 4 + 14) for t in signals)
    files = [write_strain(folder / "h.h5", strain)]
    strain += oracle.noise(48, 2) - oracle.noise(48, 1)
    files.append(write_strain(folder / "l.h5", -strain, channel="L1:STRAIN"))
    search = "--bank", folder / "bank.hdf", "--psd", DESIGN, "--no-report", "--alert-far", 1e-12
    printed = cli("replay", *files, *search, *options, "--out", folder / "out")
    return printed, re.findall(r"^ *(\d{10}\.\d{3}) (.*)", printed, re.MULTILINE)


@pytest.mark.slow
def test_all_likely_signals_are_listed_and_injections_are_marked(cli, tmp_path):
    columns = {"mass1": 30, "mass2": 20, "distance": 400, "tc": GPS + np.array(INJECTED)}
    columns |= dict.fromkeys(("ra", "dec", "polarization", "inclination", "coa_phase"), 0.5)
    with h5py.File(tmp_path / "set.hdf", "w") as file:
        file.update({name: np.ones(2) * value for name, value in columns.items()})
        file.attrs.update(static_args=["approximant"], approximant="IMRPhenomD", injtype="cbc")
    options = "--injections", tmp_path / "set.hdf", "--far-threshold", 1, "--ranking-threshold", -9
    printed, rows = replay(cli, tmp_path, IN_THE_STRAIN, *options)
    events = read_events(tmp_path / "out")
    likely = [event for event in events if event["p_astro_final"] > 0.5]
    likely.sort(key=lambda event: (event["far_final_hz"], -event["ranking_statistic"]))
    assert len(events) > len(likely) == 8
    assert [time for time, _ in rows] == [f"{event['gps_time']:.3f}" for event in likely]
    assert "Likely signals (p_astro_final above 0.5): 8, of which 2 injected" in printed
    assert f"Published candidates: {len(events)}" in printed
    assert len(Table.read(tmp_path / "out" / "catalog.ecsv")) == 8
    assert "Events in catalog.ecsv: 8" in printed
    factor = re.search(r"Fitted rate of signals: (\S+)", printed)[1].replace(",", "")
    assert float(factor) == pytest.approx(read_summary(tmp_path / "out")["rate"]["factor"][1], 0.01)

    marked = {e["injection"]: e["gps_time"] - GPS for e in events if e["injection"] is not None}
    assert {row: round(time, 1) for row, time in marked.items()} == dict(enumerate(INJECTED))
    for event, (_, cells) in zip(likely, rows, strict=True):
        assert f" {event['p_astro_final']:.3f} " in cells
        assert cells.endswith(f"injection {event['injection']}") == (event["injection"] is not None)


def test_noise_has_no_likely_signal(cli, tmp_path):
    printed, rows = replay(cli, tmp_path, [])
    assert "Likely signals (p_astro_final above 0.5): 0" in printed
    assert len(rows) == 1 and "noise" in rows[0][1]
