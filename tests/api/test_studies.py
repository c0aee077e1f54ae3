"""From Python: a search's stored inputs, and what is done with finished searches."""

import os

import numpy as np
import pytest

import oracle
from helpers import GPS, bank_around, factors_for, read_events
from stream_rp import InputError, Results, catalog, find_candidates
from stream_rp.io.factors_hdf import write_factors

BANK = bank_around(30, 20, count=4)
DURATION_S = 96
MERGERS_S = 30.3, 70.6
EARLY, LATE = {"end": GPS + 48}, {"start": GPS + 48}


@pytest.fixture(scope="module")
def strain():
    waveform = oracle.template(BANK, 0, DURATION_S)
    signals = sum(oracle.signal(waveform, merger_s, snr=12) for merger_s in MERGERS_S)
    # L1's arms are turned by about 90 degrees against H1's.
    return {
        "H1:GDS-CALIB_STRAIN": (oracle.noise(DURATION_S, 0) + signals, GPS, oracle.RATE),
        "L1:GDS-CALIB_STRAIN": (oracle.noise(DURATION_S, 1) - signals, GPS, oracle.RATE),
    }


@pytest.fixture(scope="module")
def search(strain, tmp_path_factory):
    folder = tmp_path_factory.mktemp("studies")
    write_factors(folder / "factors.hdf", factors_for(BANK))

    def search(name, **keywords):
        common = {"factors": folder / "factors.hdf", "threads": 1, "report": False}
        find_candidates(strain, out=folder / name, **common | keywords)
        return Results(folder / name)

    return search


@pytest.fixture(scope="module")
def halves(search):
    return search("early", **EARLY), search("late", **LATE)


def test_results_are_joined_as_the_command_joins_their_folders(halves, cli, tmp_path):
    joined = catalog(halves, tmp_path / "call", report=False)
    assert np.array(joined.catalog()["GPS"]) - GPS == pytest.approx(MERGERS_S, abs=0.01)
    cli("catalog", *map(os.fspath, halves), "--no-report", "--out", tmp_path / "command")
    assert read_events(tmp_path / "call") == read_events(tmp_path / "command")
    with pytest.raises(InputError, match=r"a catalogue of other replays.*overwrite=True"):
        catalog(halves[0], joined)
    assert len(catalog(halves[0], joined, overwrite=True).catalog()) == 1
    assert (tmp_path / "call" / "report.html").exists()


def test_a_search_goes_on_from_the_background_of_results(search, halves, capsys):
    early, late = halves
    both = search("both", **LATE, background=early, progress=True)
    shown = capsys.readouterr().err
    assert "searching: 100%" in shown and "so far" in shown
    lowest_hz = [min(own.summary()["background"]["H1,L1"]["far_hz"]) for own in (late, both)]
    assert lowest_hz[1] < 0.7 * lowest_hz[0]
