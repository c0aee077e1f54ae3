"""The daemon knows the signals that it simulates."""

import pytest

from helpers import GPS, bank_around, read_events
from oracle import DESIGN
from stream_rp.io.banks import write_bank
from stream_rp.results.reader import read_injections


@pytest.mark.slow
def test_a_candidate_names_the_simulated_signal_that_it_matches(lab, tmp_path):
    write_bank(tmp_path / "bank.hdf", bank_around(20, 12), {})
    source = "--simulate", "--detectors", "H1", "--start", GPS + 1000, "--duration", 48
    signals = [f"--inject=time={own},mass1=20,mass2=12" for own in ("40,distance=300", "25,snr=25")]
    search = "--bank", tmp_path / "bank.hdf", "--psd", DESIGN, "--threads", 1, "--speed", 30
    out = tmp_path / "out"
    assert (
        lab.service("run", *source, *signals, *search, "--broker-port=0", "--out", out).wait() == 0
    )
    rows = {round(own["gps_time"] - GPS - 1000): own["injection"] for own in read_events(out)}
    assert (rows.pop(40), rows.pop(25)) == (0, 1) and set(rows.values()) <= {None}
    listed = read_injections(out / "found-and-missed.json")
    assert [(own["found"], own["distance"]) for own in listed] == [(True, 300), (True, None)]
