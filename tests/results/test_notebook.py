"""`Results` and `snr_series`."""

import json
import shutil

import h5py
import numpy as np
import pytest
from astropy import units
from astropy.table import Table
from gwpy.time import LIGOTimeGPS

import oracle
from helpers import GPS, bank_around, factors_for, read_events, read_triggers
from lab import ROOT
from stream_rp import InputError, Results, find_candidates, snr_series
from stream_rp.io.banks import write_bank
from stream_rp.io.factors_hdf import write_factors
from stream_rp.io.psds import load_curve

STORED = ROOT / "tests" / "stored"
BANK = bank_around(30, 20, count=40, width=0.3)
ROW = 7
DURATION_S = 64


def strain_with(merger_s, snr, seed):
    waveform = oracle.template(BANK, ROW, DURATION_S)
    return oracle.noise(DURATION_S, seed) + oracle.signal(waveform, merger_s, snr, phase=1.0)


@pytest.fixture(scope="module")
def strain():
    return {"H1": strain_with(40.3, 14, seed=1), "L1": strain_with(40.305, 11, seed=2)}


def as_argument(strain):
    return {name: (samples, GPS, oracle.RATE) for name, samples in strain.items()}


@pytest.fixture(scope="module")
def out(strain, tmp_path_factory):
    folder = tmp_path_factory.mktemp("notebook")
    write_bank(folder / "bank.hdf", BANK, {})
    settings = {"psd": oracle.DESIGN, "far_threshold_hz": 0.3, "threads": 1}
    find_candidates(as_argument(strain), bank=folder / "bank.hdf", out=folder / "out", **settings)
    return folder / "out"


@pytest.fixture(scope="module")
def factors(tmp_path_factory):
    path = tmp_path_factory.mktemp("factors") / "factors.hdf"
    write_factors(path, factors_for(BANK, group_size=16))
    return path


def direct(strain, row, times):
    """Return PyCBC's complex SNR at some GPS times."""
    series = oracle.snr_series(oracle.template(BANK, row, DURATION_S), strain).numpy()
    return series[np.rint((times - GPS) * oracle.RATE).astype(int)]


def test_the_candidates_are_flat_rows_with_the_most_significant_first(out):
    table = Results(out).candidates()
    stored = {event["id"]: event for event in read_events(out)}
    assert len(table) == len(stored) > 2 and np.all(np.diff(table["far_final_hz"]) >= 0)
    best, event = table[0], stored[table["id"][0]]
    assert best["gps_time"] == event["gps_time"] == pytest.approx(GPS + 40.3, abs=0.01)
    assert best["template_id"] == event["template"]["id"]
    assert best["mass2"] == event["template"]["mass2"]
    assert best["L1_snr"] == event["detectors"]["L1"]["snr"]
    assert best["p_BBH"] == event["classification"]["BBH"]
    assert best["ranking_glitch"] == event["ranking_terms"]["glitch"]
    assert best["distance_mpc_95"] == event["distance_interval_mpc"][2]
    assert not any(table[name].dtype == object for name in table.colnames)


def test_the_triggers_of_all_detectors_are_one_table(out):
    table = Results(out).triggers()
    assert np.all(np.diff(table["end_time"]) >= 0)
    for name in ("H1", "L1"):
        own = table[table["ifo"] == name]
        assert sorted(own["snr"]) == sorted(read_triggers(out, name)["snr"])
    near = Results(out).triggers(LIGOTimeGPS(GPS + 40), GPS + 41)
    assert 0 < len(near) == np.count_nonzero(np.floor(table["end_time"]) == GPS + 40) < len(table)


def test_a_candidates_series_is_that_of_a_direct_matched_filter(out, strain):
    results = Results(out)
    best = results.candidates()[0]
    series = results.snr_series(best["id"])
    assert list(series) == ["H1", "L1"]
    for name, snr in series.items():
        expected = direct(strain[name], best["template_id"], snr.times.value)
        assert np.abs(snr.value - expected).max() < 0.35


def test_the_catalogue_is_the_stored_table_and_the_rate_has_its_unit(out):
    results = Results(out)
    events, stored = results.catalog(), Table.read(out / "catalog.ecsv")
    assert events.colnames == stored.colnames and events["far"].unit == "1/yr"
    assert list(events["GPS"]) == list(stored["GPS"]) == [pytest.approx(GPS + 40.3, abs=0.01)]
    per_mpc3_yr = results.rate()["merger_rate"].to_value("1 / (Mpc3 yr)")
    assert 1e9 * per_mpc3_yr == pytest.approx(results.summary()["rate"]["merger_rate_gpc3_yr"])


def test_a_candidates_psd_is_the_one_that_was_given(out):
    results = Results(out)
    event = results.catalog()[0]
    frequencies_hz, design = load_curve(oracle.DESIGN)
    in_pandas = results.catalog().to_pandas().iloc[0]
    for candidate in (event, event["name"], event["id"], {"id": event["id"]}, in_pandas):
        psd = results.psd(candidate)["L1"].crop(30, 500)
        expected = np.interp(psd.frequencies.value, frequencies_hz, design)
        np.testing.assert_allclose(psd.to("s").value, expected, rtol=0.03)


@pytest.mark.slow
def test_ligo_skymap_takes_a_candidates_map_as_it_does_its_file(out):
    from ligo.skymap.io import read_sky_map
    from ligo.skymap.postprocess import crossmatch

    event = Results(out).catalog()[0]
    own = Results(out).sky_map(event)
    read = read_sky_map(out / "candidates" / event["id"] / "skymap.fits", moc=True)
    assert own["DISTMU"].unit == "Mpc" and own.meta["distmean"] == read.meta["distmean"]
    areas = [crossmatch(table, contours=[0.9]).contour_areas[0] for table in (own, read)]
    assert areas[0] == areas[1] > 0


@pytest.mark.parametrize(("psd", "error"), [(oracle.DESIGN, 0.12), (None, 0.45)])
def test_a_series_from_masses_is_that_of_a_direct_matched_filter(strain, psd, error):
    """A PSD from 64 s of strain is itself noisy."""
    masses = {"mass1": (BANK.mass2[ROW] * units.Msun).to("kg"), "mass2": BANK.mass1[ROW]}
    between = {"start": GPS + 30, "end": GPS + 50}
    snr = snr_series(as_argument(strain), **masses, psd=psd, **between)["L1"]
    errors = np.abs(snr.value - direct(strain["L1"], ROW, snr.times.value))
    assert snr.span == (GPS + 30, GPS + 50) and np.sqrt(np.mean(errors**2)) < error


def test_a_series_follows_the_spins_of_a_row(factors):
    bank = bank_around(12, 9, count=1, spin1z=0.7, spin2z=-0.3)
    samples = oracle.noise(64, 4) + oracle.signal(oracle.template(bank, 0, 64), 40.3, snr=30)
    (row,) = Table(bank.columns())
    given, around = as_argument({"H1": samples}), {"start": GPS + 40, "end": GPS + 41}
    spinning = snr_series(factors, given, row, **around)["H1"].abs().max()
    without = snr_series(factors, given, mass1=12, mass2=9, **around)["H1"].abs().max()
    assert spinning.value == pytest.approx(30, abs=2.5) and without < 22


def test_a_candidate_in_each_form_is_a_template(out, strain):
    best = Results(out).candidates()[0]
    (line,) = (event for event in read_events(out) if event["id"] == best["id"])
    around = {"psd": oracle.DESIGN, "start": GPS + 40, "end": GPS + 41}
    for template in (best, line, Results(out).catalog()[0]):
        snr = snr_series(as_argument({"H1": strain["H1"]}), template=template, **around)["H1"]
        assert snr.abs().max().value == pytest.approx(best["H1_snr"], rel=0.01)


def test_a_series_of_unfit_strain_says_why_it_is_nan(factors, strain, caplog):
    snr = snr_series(factors, as_argument({"H1": 2.0**69 * strain["H1"]}), ROW)["H1"]
    assert np.isnan(snr.value).all() and "far too large for strain" in caplog.text


@pytest.mark.parametrize("row", [ROW, 0, 39])
def test_any_templates_series_is_that_of_a_direct_matched_filter(factors, strain, row):
    for name, snr in snr_series(factors, as_argument(strain), row).items():
        assert snr.span == (GPS, GPS + DURATION_S)
        inner = snr.crop(GPS + 8, GPS + 60)
        errors = np.abs(inner.value - direct(strain[name], row, inner.times.value))
        assert np.sqrt(np.mean(errors**2)) < 0.12 and errors.max() < 0.5


def test_a_series_has_nan_in_a_gap_and_keeps_to_its_times(factors, strain):
    broken = strain["H1"].copy()
    broken[20 * oracle.RATE : 25 * oracle.RATE] = np.nan
    snr = snr_series(factors, as_argument({"H1": broken}), ROW, start=GPS + 4, end=GPS + 50)["H1"]
    assert snr.span == (GPS + 4, GPS + 50)
    assert np.isnan(snr.crop(GPS + 20, GPS + 25.9).value).all()
    assert np.isfinite(snr.crop(GPS + 27, GPS + 49).value).all()
    assert snr.times.value[np.nanargmax(np.abs(snr.value))] == pytest.approx(GPS + 40.3, abs=0.002)


def test_a_short_series_has_the_strain_before_it_and_the_injections(factors, strain, tmp_path):
    around = {"start": GPS + 40.25, "end": GPS + 40.35}
    snr = snr_series(factors, as_argument(strain), ROW, **around)["H1"]
    assert np.abs(snr.value - direct(strain["H1"], ROW, snr.times.value)).max() < 0.35

    with h5py.File(tmp_path / "injections.hdf", "w") as file:
        file.update(tc=[GPS + 20.0], mass1=[BANK.mass1[ROW]], mass2=[BANK.mass2[ROW]])
        file.attrs.update(distance=300.0, ra=1.0, dec=0.5, approximant="IMRPhenomD")
    around = {"start": GPS + 19.5, "end": GPS + 20.5}
    without, added = (
        snr_series(factors, as_argument(strain), ROW, injections=path, **around)["L1"].abs().max()
        for path in (None, tmp_path / "injections.hdf")
    )
    assert without < 5 and added > 10


def test_a_cut_template_peaks_at_the_merger_that_it_predicts(tmp_path):
    bank = bank_around(8, 6, count=4)
    write_factors(tmp_path / "cut.hdf", factors_for(bank, f_upper_hz=40))
    strain = oracle.noise(64, 3) + oracle.signal(oracle.template(bank, 0, 64), 40.3, snr=50)
    snr = snr_series(tmp_path / "cut.hdf", as_argument({"H1": strain}), 0)["H1"]
    assert snr.times.value[np.nanargmax(np.abs(snr.value))] == pytest.approx(GPS + 40.3, abs=0.03)


@pytest.mark.parametrize("release", sorted(path.name for path in STORED.glob("0.*")))
def test_the_daemons_folder_of_each_release_opens(release):
    results = Results(STORED / release / "run")
    table = results.candidates()
    assert len(table) == len(read_events(STORED / release / "run"))
    assert table["far_estimate_hz"].dtype == float and len(results.triggers()) > 0
    key = next((STORED / release / "run" / "candidates").iterdir()).name
    (row,) = table[table["id"] == key]
    assert results.snr_series(key)["H1"].abs().max().value == pytest.approx(row["H1_snr"], rel=0.02)
    assert 1e-48 < results.psd(row)["H1"].value_at(100).value < 1e-45
    events = results.catalog()
    # 0.1 gave no p_astro, and its few seconds of background make no candidate rare enough.
    assert (key in events["id"]) == (release != "0.1") and events["p_astro_final"].mask.all()
    with pytest.raises(InputError, match="no fitted rate"):
        results.rate()


def test_a_daemon_with_nothing_yet_has_empty_tables(tmp_path):
    (tmp_path / "state").mkdir()
    (tmp_path / "state" / "events.sqlite").touch()
    (tmp_path / "summary.json").write_text('{"schema": 1}')
    results = Results(tmp_path)
    assert len(results.candidates()["id"]) == len(results.triggers()["snr"]) == 0
    assert len(results.catalog()["GPS"]) == 0


def test_a_line_that_is_being_written_is_left_out_with_a_warning(out, tmp_path, caplog):
    text = (out / "events.jsonl").read_text()
    for end in (100, text.index("}") + 1):
        (tmp_path / "events.jsonl").write_text(text + text[:end])
        caplog.clear()
        assert len(Results(tmp_path).candidates()) == text.count("\n")
        assert "is unfinished" in caplog.text


def test_what_cannot_be_read_is_refused_by_name(out, factors, strain, tmp_path):
    results = Results(shutil.copytree(out, tmp_path / "out"))
    first = read_events(out)[0]
    coinc = tmp_path / "out" / "candidates" / first["id"] / "coinc.xml.gz"
    coinc.write_bytes(coinc.read_bytes()[:500])
    (tmp_path / "out" / "triggers.hdf").write_text("text")
    refusals = {
        "no such folder": lambda: Results(tmp_path / "lost"),
        "no summary.json": lambda: Results(tmp_path),
        "--injections makes": results.injections,
        "of a candidate '../x'": lambda: results.snr_series("../x"),
        "candidate must be text": lambda: results.snr_series(0),
        "coinc.xml.gz: ": lambda: results.snr_series(first["id"]),
        "not a trigger file": results.triggers,
        "must be before end": lambda: results.triggers(GPS + 1, GPS),
        "it is no folder": lambda: Results(out / "events.jsonl"),
        "start: 'today' is neither": lambda: results.triggers("today"),
        "template .*39": lambda: snr_series(factors, as_argument(strain), 40),
        "template must be a whole number": lambda: snr_series(factors, as_argument(strain), 0.5),
        "then only keywords": lambda: snr_series(as_argument(strain), 30, 20),
        "needs mass2": lambda: snr_series(as_argument(strain), mass1=30),
        "not both": lambda: snr_series(factors, as_argument(strain), 0, mass1=30),
        "mass1 = -30": lambda: snr_series(as_argument(strain), mass1=-30, mass2=20),
        "2 templates": lambda: snr_series(as_argument(strain), mass1=[30, 31], mass2=20),
        "no skymap.fits of a candidate 'rp1'": lambda: results.sky_map("rp1"),
        "factors file": lambda: snr_series(out / "triggers.hdf", as_argument(strain), 0),
    }
    for cause, call in refusals.items():
        with pytest.raises(InputError, match=cause):
            call()
    for change, cause in (({"schema": 2}, "newer"), ({"gps_time": "x"}, "line 1: .*gps_time")):
        (tmp_path / "out" / "events.jsonl").write_text(json.dumps(first | change) + "\n")
        with pytest.raises(InputError, match=cause):
            results.candidates()
