"""What Python callers hold gives what its file gives, and what is wrong is refused by name."""

import datetime
import inspect
import subprocess
import sys

import h5py
import numpy as np
import pandas as pd
import pycbc.types
import pytest
from astropy import units
from astropy.table import MaskedColumn, QTable, Table
from astropy.time import Time
from astropy.utils import iers
from gwpy.frequencyseries import FrequencySeries
from gwpy.segments import DataQualityDict, DataQualityFlag, Segment, SegmentList
from gwpy.time import LIGOTimeGPS
from gwpy.timeseries import StateVector, TimeSeries, TimeSeriesDict, TimeSeriesList
from pycbc.inject import InjectionSet
from pycbc.io import FieldArray
from pycbc.waveform.bank import TemplateBank

import oracle
from helpers import GPS, bank_around, block_of, read_events, read_summary
from oracle import DESIGN, RATE
from stream_rp import InputError, Results, find_candidates
from stream_rp.api import inputs, options
from stream_rp.io.banks import write_bank
from stream_rp.io.psds import load_curve
from stream_rp_services.cli.main import build_parsers

CHANNEL = "H1:GDS-CALIB_STRAIN"
SAMPLES = 1e-21 * np.random.default_rng(0).normal(size=16 * RATE)
BANK = bank_around(30, 20, count=4, spin1z=0.25)
SIGNALS = {
    "tc": [GPS + 20.25, GPS + 50.5],
    "mass1": [30.0, 30.5],
    "mass2": [20.0, 20.25],
    "distance": [500.0, 750.0],
    "ra": [np.pi / 2, np.pi],
    "dec": [0.0, np.pi / 4],
}
KEYWORDS = {
    name: own.default
    for name, own in inspect.signature(find_candidates).parameters.items()
    if name != "settings"
}


@pytest.fixture(autouse=True)
def _in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with iers.conf.set_temp("auto_download", False):
        yield


def given(**keywords):
    settings = {name: keywords.pop(name) for name in list(keywords) if name not in KEYWORDS}
    return options.from_keywords(settings, **KEYWORDS | keywords)


def series(first=0, last=16, name=CHANNEL):
    part = SAMPLES[first * RATE : last * RATE]
    return TimeSeries(part, t0=GPS + first, sample_rate=RATE, name=name)


def archive(strain, **keywords):
    args = given(**keywords)
    return inputs.archive(args, strain, inputs.channels(args))


def searched(strain=None, detector="H1", **keywords):
    """Return the seconds that have strain, and check its samples."""
    strain = strain or {"H1": series(), "L1": series(name=None)}
    data = block_of(archive(strain, **keywords), detector).data
    present = np.isfinite(data)
    np.testing.assert_equal(data[present], SAMPLES[present])
    return set(np.flatnonzero(present.reshape(16, RATE).all(axis=1)).tolist())


def test_every_option_of_replay_is_a_keyword():
    flags = {own.option_strings[0] for own in build_parsers()[1]["replay"].options[1:]}
    for name in {flag[2:].replace("-", "_") for flag in flags} - {"config"}:
        given(**{name: None})
    with pytest.raises(InputError, match="did you mean snr_threshold"):
        given(snr_treshold=None)


def test_importing_the_package_is_light():
    code = "import sys, stream_rp; print(*sys.modules)"
    modules = subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout
    heavy = {b"gwpy", b"pycbc", b"astropy", b"lal", b"numba", b"distributed", b"requests"}
    assert b"stream_rp.api.search" in modules.split() and not heavy & set(modules.split())


def test_strain_with_a_gap_in_each_form():
    parts = series(0, 6), series(10, 16)
    for number, part in enumerate(parts):
        part.write(f"{number}.hdf5")
    forms = [
        ["0.hdf5", "1.hdf5"],
        {CHANNEL: ["0.hdf5", "1.hdf5"]},
        {CHANNEL: TimeSeriesList(*parts)},
        {"H1": [part.to_pycbc() for part in reversed(parts)]},
        {"H1": [(own.value, Time(own.t0, format="gps"), 2.048 * units.kHz) for own in parts]},
        list(parts),
        TimeSeriesDict({CHANNEL: TimeSeriesList(*parts).join(gap="pad", pad=np.nan)}),
    ]
    for form in forms:
        assert searched(form) == {*range(6), *range(10, 16)}
    for form in (series(), {"H1": series()}, {CHANNEL: series().to_pycbc()}):
        assert archive(form).timelines["H1"].channels == {CHANNEL}


def test_the_channels_of_a_dict_are_chosen_as_those_of_a_file(caplog):
    state = "H1:GDS-CALIB_STATE_VECTOR"
    bits = np.repeat(np.array([3, 0, 3, 3], np.uint32), 64)
    held = {
        CHANNEL: series(),
        f"{CHANNEL}_CLEAN": 2 * series(),
        state: StateVector(bits, t0=GPS, sample_rate=16),
    }
    assert searched(held, channel=CHANNEL, state_channel=state) == set(range(16)) - {4, 5, 6, 7}
    assert f"{CHANNEL}_CLEAN is not used" in caplog.text and f"{state} is not" not in caplog.text
    series().write("strain.hdf5")
    for strain in (series(), "strain.hdf5"):
        states = held[state], StateVector(bits[::-1], t0=GPS, sample_rate=16)
        one, other = (archive({CHANNEL: strain, state: own}, state_channel=state) for own in states)
        assert repr(one.fingerprint) != repr(other.fingerprint)
    with pytest.raises(InputError, match="choose H1's strain"):
        archive(held)


def test_segments_and_vetoes_in_each_form():
    pairs = [(GPS + 2, GPS + 5), (GPS + 9, GPS + 12)]
    starts, ends = np.transpose(pairs)
    np.savetxt("times.txt", pairs, "%d")
    whole = SegmentList(map(Segment, pairs))
    flag = DataQualityFlag("H1:DMT-READY:1", active=whole, known=[(GPS, GPS + 16)])
    forms = [
        "times.txt",
        pairs,
        np.array(pairs),
        whole,
        [(LIGOTimeGPS(start), Time(end, format="gps")) for start, end in pairs],
        {"start": starts, "end": ends},
        Table({"start": Time(starts, format="gps"), "duration": [0.05, 0.05] * units.min}),
        {"H1": "times.txt"},
        {CHANNEL: whole},
        flag,
        DataQualityDict({flag.name: flag}),
    ]
    inside = {2, 3, 4, 9, 10, 11}
    for form in forms:
        assert searched([series()], segments=form) == inside
        assert searched([series()], vetoes=form) == set(range(16)) - inside
    assert searched(vetoes=~whole) == searched(segments=[whole, [(GPS, GPS + 14)]]) == inside
    assert searched(segments=Segment(GPS, GPS + 2)) == {0, 1}
    assert searched(vetoes=flag, detector="L1") == searched(vetoes=SegmentList()) == set(range(16))
    other = DataQualityFlag("H1:OTHER:1", active=[(GPS, GPS + 1)], known=[(GPS, GPS + 16)])
    both = DataQualityDict({own.name: own for own in (flag, other)})
    assert searched(vetoes=both) == searched(vetoes=[flag, other]) == set(range(1, 16)) - inside
    for segments, cause in ((both, "several flags for H1"), (flag, "not for L1"), ([], "left out")):
        with pytest.raises(InputError, match=cause):
            searched(segments=segments)


def test_times_and_settings_in_each_form():
    utc = "2015-09-14T09:50:45"
    zone = datetime.timezone(datetime.timedelta(hours=2))
    zoned = datetime.datetime(2015, 9, 14, 11, 50, 45, tzinfo=zone)
    for time in (utc, Time(utc), zoned, np.datetime64(utc), LIGOTimeGPS(1126259462)):
        assert given(start=time).start == pytest.approx(1126259462, abs=1e-6)
    args = given(f_lower=0.03 * units.kHz, far_threshold=1 / units.day, span=1 * units.hour)
    assert (args.f_lower_hz, args.span) == (30, 3600)
    assert args.far_threshold_hz == pytest.approx(1 / 86400)
    assert given(early_warning=[29, 35] * units.Hz).early_warning_hz == (29, 35)


def test_a_psd_or_an_asd_in_each_form():
    frequencies, power = load_curve(DESIGN)
    np.savetxt("psd.txt", np.column_stack([frequencies, power]))
    psd = FrequencySeries(power, df=0.125, unit="1/Hz")
    scaled = pycbc.types.FrequencySeries(power * pycbc.DYN_RANGE_FAC**2, delta_f=0.125)
    forms = [
        psd,
        psd**0.5,
        psd.to("1/kHz"),
        FrequencySeries(power, df=0.125, unit="strain2/Hz"),
        FrequencySeries(power**0.5, df=0.125),
        psd.to_pycbc(),
        scaled.astype(np.float32),
        (frequencies * units.Hz, power),
        np.loadtxt("psd.txt"),
        {CHANNEL: psd},
    ]
    expected = inputs.starting_point(given(psd="psd.txt", bank=BANK.columns())).psd_for("H1")
    for form in forms:
        own = inputs.starting_point(given(psd=form, bank=BANK.columns())).psd_for("H1")
        np.testing.assert_allclose(own.values, expected.values, rtol=1e-6)


def test_a_bank_in_each_form(caplog):
    write_bank("bank.hdf", BANK, {})
    columns = {"mass1": BANK.mass1, "mass2": BANK.mass2, "spin1z": BANK.spin1z}
    forms = [
        columns | {"spin1z": 0.25, "approximant": "IMRPhenomD"},
        Table(columns),
        Table(columns).as_array(),
        QTable(columns | {"mass1": (BANK.mass1 * units.Msun).to("kg")}),
        Table({"m1": BANK.mass2 * units.Msun, "m2": BANK.mass1, "chi2": BANK.spin1z}),
        pd.DataFrame(BANK.columns()),
        [dict(row) for row in Table(columns)],
        FieldArray.from_kwargs(**columns),
        TemplateBank("bank.hdf"),
        TemplateBank("bank.hdf", approximant="IMRPhenomD"),
    ]
    for form in forms:
        own = inputs.bank(given(bank=form))
        assert own.approximant.tolist() == BANK.approximant.tolist()
        for name in ("mass1", "mass2", "spin1z", "spin2z"):
            np.testing.assert_allclose(getattr(own, name), getattr(BANK, name), rtol=1e-14)
    assert "not used" not in caplog.text
    assert inputs.bank(given(bank=columns | {"spin1x": 0.5})).precesses.all()
    inputs.bank(given(bank=columns | {"eccentricity": 0.5}))
    assert "not used: eccentricity" in caplog.text


def write_signals():
    with h5py.File("signals.hdf", "w") as file:
        file.update(SIGNALS)
        file.attrs.update(injtype="cbc")
    return "signals.hdf"


def test_injections_in_each_form():
    with_units = SIGNALS | {
        "tc": Time(SIGNALS["tc"], format="gps"),
        "distance": [0.5, 0.75] * units.Gpc,
        "ra": [90, 180] * units.deg,
        "dec": [0 * units.deg, 45 * units.deg],
    }
    expected = inputs.injections(given(injections=write_signals()))
    forms = SIGNALS, with_units, Table(with_units), InjectionSet("signals.hdf")
    for form in forms:
        own = inputs.injections(given(injections=form))
        for name in ("time", "mass1", "distance", "ra", "dec"):
            np.testing.assert_allclose(own.values(name), expected.values(name), rtol=1e-15)


@pytest.mark.slow
def test_pycbcs_objects_of_ligo_lw_files_give_what_the_files_do(data):
    (signals,) = (data / "injections").glob("*.xml*")
    own, read = (
        inputs.injections(given(injections=x)) for x in (InjectionSet(str(signals)), signals)
    )
    for name in ("time", "mass1", "distance", "ra", "spin1z"):
        np.testing.assert_allclose(own.values(name), read.values(name), rtol=1e-7)
    (bank,) = (data / "banks").glob("*.xml.gz")
    own, read = (inputs.bank(given(bank=x)) for x in (TemplateBank(str(bank)), bank))
    np.testing.assert_allclose([own.mass1, own.f_lower], [read.mass1, read.f_lower], rtol=1e-6)


def test_a_population_as_a_mapping(tmp_path):
    (tmp_path / "own.toml").write_text("[heavy]\nrate = 20\nmass1 = [20, 50]\nmass2 = [10, 40]\n")
    heavy = {
        "rate": 20 / units.Gpc**3 / units.yr,
        "mass1": (20, 50),
        "mass2": [10, 40] * units.Msun,
    }
    own, read = (inputs.population(given(population=x)) for x in ({"heavy": heavy}, "own.toml"))
    assert own == read


FLAT = np.full(8193, 1e-46)


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"strain": series(name="Strain")}, "whose samples these are"),
        ({"strain": {"H1": series(), "L1:X": (SAMPLES, GPS, 1000)}}, "L1:X at 1000 Hz"),
        ({"strain": {"H1": [series(), (SAMPLES, GPS + 20, 1000)]}}, "at 1000 Hz"),
        ({"strain": {"H1": TimeSeries([1.0, 2, 3], times=[0, 1, 3])}}, "uneven"),
        ({"strain": {"H1": pycbc.types.FrequencySeries(FLAT, 0.125)}}, "type FrequencySeries"),
        ({"strain": {"H1": []}}, "no series for H1"),
        ({"psd": FrequencySeries(FLAT**0.5, df=0.125, unit="1/Hz")}, "the unit of a PSD"),
        ({"psd": FrequencySeries(FLAT, df=0.125, unit="m2/Hz")}, "its unit is m2 / Hz"),
        ({"psd": FrequencySeries(1j * FLAT, df=0.125)}, "complex"),
        ({"psd": FrequencySeries(-FLAT, df=0.125)}, "psd: it"),
        ({"psd": series().astype(np.float32).psd(4)}, "too small for single precision"),
        ({"psd": series()}, "not an object of type TimeSeries"),
        ({"psd": {"H1": DESIGN, CHANNEL: DESIGN}}, "two keys for H1"),
        ({"bank": {"mass1": [30] * units.Mpc, "mass2": [20]}}, "column mass1 has the unit 'Mpc'"),
        ({"bank": {"mass1": [30, 31], "mass2": [20]}}, "column mass2 has shape"),
        ({"bank": {"mass1": MaskedColumn([9, 9], mask=[0, 1]), "mass2": 5}}, "no value in row 1"),
        ({"bank": Table({"mass1": [30]})}, "bank: it has no mass2"),
        ({"injections": {"mass1": [30]}}, "injections: it is not an injection set"),
        ({"injections": SIGNALS | {"distance": [1, -1]}}, "injection 1: its distance"),
        ({"vetoes": [(GPS + 5, GPS)]}, "ends before it starts"),
        ({"vetoes": [(GPS, GPS + 1), (GPS,)]}, "row 1 is not a segment"),
        ({"vetoes": 5}, "vetoes: it must be a path, a flag"),
        ({"vetoes": Table({"a": [1]})}, "needs the columns start and end"),
        ({"population": {"heavy": {"rate": 1}}}, "population: [heavy]: it has no mass1"),
        ({"f_lower": 20 * units.s}, "cannot be converted to Hz"),
        ({"f_lower": 20, "f_lower_hz": 20}, "the same setting"),
        ({"start": GPS + 5, "end": GPS}, "must come before"),
        ({"scheduler": 3}, "a Dask client"),
        ({"gracedb": "http://127.0.0.1:1/api/"}, "only the command"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_wrong_object_is_refused_with_its_cause(keywords, cause):
    with pytest.raises(InputError) as refusal:
        find_candidates(**{"strain": series(), "bank": BANK.columns(), **keywords})
    assert cause in str(refusal.value)


@pytest.mark.slow
def test_objects_give_the_candidates_that_the_command_finds_in_their_files(cli, tmp_path):
    from distributed import Client

    strain = TimeSeriesDict()
    for seed, name in enumerate((CHANNEL, "L1:GDS-CALIB_STRAIN")):
        strain[name] = TimeSeries(oracle.noise(64, seed), t0=GPS, sample_rate=RATE, name=name)
    strain.write("strain.hdf5")
    write_bank("bank.hdf", BANK, {})
    np.savetxt("vetoes.txt", [(GPS + 48, GPS + 53)], "%d")
    files = "--bank", "bank.hdf", "--psd", DESIGN, "--injections", write_signals()
    rest = "--vetoes", "vetoes.txt", "--far-threshold", 0.2, "--span", 32, "--threads", 1
    cli("replay", "strain.hdf5", *files, *rest, "--no-report", "--out", "command")
    expected = sorted(read_events(tmp_path / "command"), key=lambda own: own["gps_time"])
    assert {own["injection"] for own in expected} == {0, None}

    objects = {
        "bank": Table(BANK.columns()),
        "psd": FrequencySeries(load_curve(DESIGN).values, df=0.125, unit="1/Hz"),
        "injections": Table(SIGNALS),
        "vetoes": SegmentList([Segment(GPS + 48, GPS + 53)]),
        "far_threshold": 0.2,
        "span": 32,
    }
    assert find_candidates(strain, **objects, threads=1, out="call") == expected
    identities = [read_summary(tmp_path / name)["identity"] for name in ("command", "call")]
    assert identities[0] == identities[1] and (tmp_path / "call" / "report.html").exists()
    assert Results("call").injections()["found"][0]

    local = {"processes": False, "n_workers": 1, "threads_per_worker": 1, "protocol": "tcp://"}
    with Client(**local, host="127.0.0.1", dashboard_address="127.0.0.1:0") as client:
        on_dask = find_candidates(strain, **objects, scheduler=client)
        assert client.status == "running"
    assert [own["id"] for own in on_dask] == [own["id"] for own in expected]
