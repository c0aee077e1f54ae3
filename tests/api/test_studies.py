"""From Python: a search's stored inputs, and what is done with finished searches."""

import inspect
import os
from argparse import Namespace
from dataclasses import replace

import numpy as np
import pytest

import oracle
from helpers import GPS, bank_around, factors_for, read_events
from stream_rp import InputError, Results, catalog, find_candidates, fit_glitches, inject
from stream_rp.api.inputs import glitch_model
from stream_rp.io.factors_hdf import write_factors
from stream_rp_services.cli.main import build_parsers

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


@pytest.mark.parametrize("function", [catalog, fit_glitches, inject])
def test_every_option_of_a_command_is_a_keyword(function):
    options = build_parsers()[1][function.__name__.replace("_", "-")].options
    flags = {own.option_strings[0][2:].replace("-", "_") for own in options if own.option_strings}
    assert flags - inspect.signature(function).parameters.keys() == {"config"}


def test_strain_in_memory_is_given_again_for_injections(halves, strain, tmp_path):
    early, out = halves[0], tmp_path / "sensitivity"
    heavy = {"heavy": {"rate": 20, "mass1": [25, 27], "mass2": [16, 18], "spin_width": 0.01}}
    drawing = {"population": heavy, "hopeless_snr": 40, "seed": 3, "threads": 1}
    negated = {key: (-samples, *rest) for key, (samples, *rest) in strain.items()}
    for given, cause in ((None, "cannot be opened again"), (negated, "not the one")):
        with pytest.raises(InputError, match=cause):
            inject(early, out, strain=given, **drawing)

    results = inject(early, out, strain=strain, **drawing)
    signals, volumes = results.injections(), results.volume_time()
    assert results.summary()["seed"] == 3 and np.nanmin(signals["optimal_snr"]) > 36
    source_masses = signals["mass1"] / (1 + signals["redshift"])
    assert np.all((source_masses > 25) & (source_masses < 27))
    likely, *by_rate = volumes[volumes["chirp_mass_high"] == np.inf]
    assert likely["found"] == np.count_nonzero(signals["p_astro_final"] > 0.5)
    for row in by_rate:
        assert row["found"] == np.count_nonzero(signals["far_final_hz"] <= row["far_hz"])
    assert likely["threshold"] == "p_astro_final" and by_rate[0]["volume_time_gpc3_yr"] > 0
    assert not any(own.dtype == object for table in (signals, volumes) for own in table.itercols())


def test_a_fitted_glitch_model_is_an_input_of_later_searches(search, halves, tmp_path):
    fit = fit_glitches(halves, path := tmp_path / "glitches.toml")
    for form in (fit, fit.model, path, str(path)):
        assert glitch_model(Namespace(glitch_model=form)) == fit.model
    with pytest.raises(InputError, match=r"it exists.*overwrite=True"):
        fit_glitches(halves, path)
    assert 0 < fit_glitches(halves[0], path, overwrite=True).clusters < fit.clusters

    wary = replace(fit.model, look_alikes=10 * fit.model.look_alikes)
    other = search("wary", **EARLY, glitch_model=wary)
    usual, lower = (own.candidates()["ranking_statistic"][0] for own in (halves[0], other))
    assert lower < usual
    with pytest.raises(InputError, match="different glitch models"):
        catalog([other, halves[1]], tmp_path / "mixed")
