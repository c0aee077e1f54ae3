"""Reading and placing banks."""

import h5py
import numpy as np
import pytest
from pycbc.filter import match
from pycbc.waveform import TemplateBank

import oracle
from helpers import bank_around
from stream_rp import InputError
from stream_rp.bank.table import Bank, chirp_mass
from stream_rp.bank.waveforms import in_band, require_approximants, templates_at
from stream_rp.io.banks import load_bank


def write_columns(path, **columns):
    with h5py.File(path, "w") as file:
        file.update(columns)
    return path


def fitting_factor(bank, source, duration=32):
    """Return PyCBC's best match with the templates nearest in chirp mass, or the first good one."""
    signal, psd = oracle.template(source, 0, duration), oracle.psd_series(duration)
    chirps = chirp_mass(bank.mass1, bank.mass2) / chirp_mass(source.mass1, source.mass2)
    best = 0
    for row in np.argsort(np.abs(np.log(chirps)))[:600]:
        template = oracle.template(bank, row, duration)
        best = max(best, match(signal, template, psd, 20, subsample_interpolation=True)[0])
        if best >= 0.97:
            break
    return best


@pytest.mark.parametrize("name", ["TaylorF2", "IMRPhenomD", "IMRPhenomXAS"])
def test_waveforms_are_those_of_pycbc(name):
    tides = {"lambda1": 400, "lambda2": 900} if name == "TaylorF2" else {}
    bank = bank_around(5, 1.9, 1, spin1z=0.4, f_lower=25, approximant=name, **tides)
    expected, f = oracle.template(bank, 0, 4).numpy()[80:4000], np.arange(80, 4000) / 4
    ours = (templates_at(bank, f) * in_band(bank, f))[0]
    assert np.linalg.norm(ours - expected) < 1e-6 * np.linalg.norm(expected)


@pytest.mark.parametrize("name", ["TaylorF2", "IMRPhenomD_NRTidalv2", "TaylorT4"])
def test_a_models_name_may_have_any_letter_case(name):
    banks = (
        bank_around(1.6, 1.4, 1, lambda1=400, lambda2=900, f_lower=80, approximant=spelling)
        for spelling in (name, name.upper())
    )
    f = np.geomspace(80, 2000, 50)
    usual, shouted = (templates_at(bank, f) * in_band(bank, f) for bank in banks)
    assert usual.any()
    np.testing.assert_array_equal(shouted, usual)


def test_a_bank_from_another_tool_loads(tmp_path):
    path = write_columns(
        tmp_path / "bank.h5",
        mass1=np.float32([1.25, 1.25, 10]),
        mass2=[1.5, 1.5, 30],
        spin1z=[0, 0, 0.5],
        alpha6=[27, 27, 0],
        approximant=[b"SPAtmplt", b"", b""],
    )
    bank = load_bank(path)
    assert bank.mass1.tolist() == [1.5, 1.5, 30] and bank.mass2.tolist() == [1.25, 1.25, 10]
    assert bank.spin1z.tolist() == [0, 0, 0] and bank.spin2z.tolist() == [0, 0, 0.5]
    assert bank.approximant.tolist() == ["TaylorF2", "TaylorF2", "IMRPhenomD"]
    assert bank.starting_from(20).f_lower.tolist() == [27, 27, 20]


def test_the_reference_banks_load(data):
    sizes = {path.name[:10]: len(load_bank(path)) for path in (data / "banks").iterdir()}
    assert sorted(sizes.values()) == [587, 1367, 4878, 6000, 31052, 36550, 40992]
    assert load_bank(data / "banks" / "3ogc_bns.hdf").lambda1.max() > 299
    assert load_bank(next((data / "banks").glob("*.xml.gz"))).f_lower.min() > 20


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ({"mass1": [3.0]}, "no mass2 column"),
        ({"mass1": [3.0, 4], "mass2": [1.0]}, "mass2 has shape"),
        ({"mass1": [3.0, np.nan], "mass2": [1.0, 1]}, "row 1 has mass1 = nan"),
        ({"mass1": [3.0], "mass2": [1.0], "spin2z": [1.2]}, "row 0 has spin2z = 1.2"),
        ({"mass1": [b"heavy"], "mass2": [1.0]}, "mass1 does not hold numbers"),
        ({"mass1": [], "mass2": []}, "no templates"),
    ],
)
def test_a_wrong_bank_is_refused(tmp_path, columns, cause):
    with pytest.raises(InputError, match=f"bad.hdf: .*{cause}"):
        load_bank(write_columns(tmp_path / "bad.hdf", **columns))


@pytest.mark.parametrize("name", ["SEOBNRv4_ROM", "NoSuchModel"])
def test_a_model_that_cannot_be_had_is_refused_by_name(name, monkeypatch, capfd):
    monkeypatch.delenv("LAL_DATA_PATH", raising=False)
    with pytest.raises(InputError, match=f"approximant {name}"):
        require_approximants(bank_around(30, 20, approximant=name))
    assert capfd.readouterr().err == ""


def test_a_placed_bank_covers_its_region_and_opens_in_pycbc(cli, tmp_path):
    path = tmp_path / "bank.hdf"
    region = "--min-mass", 25, "--max-mass", 40, "--max-spin", 0.5
    cli("bank", "place", "--out", path, *region, "--uncovered", 0.005)
    bank, rng = load_bank(path), np.random.default_rng(1)
    assert len(TemplateBank(str(path))) == len(bank) < 100
    assert bank.mass2.min() >= 25 and bank.mass1.max() <= 40 and np.abs(bank.spin1z).max() <= 0.5
    for _ in range(20):
        spins = dict(zip(("spin1z", "spin2z"), rng.uniform(-0.5, 0.5, 2), strict=True))
        assert fitting_factor(bank, bank_around(*rng.uniform(25, 40, 2), 1, **spins), 8) > 0.965


@pytest.mark.parametrize(
    "source", [(5, 5, 0.9, 0.9), (50, 5, -0.9, 0), (150, 15, 0.9, -0.9), (150, 150, -0.9, -0.9)]
)
def test_the_default_bank_covers_the_corners_of_its_region(source):
    names = ("mass1", "mass2", "spin1z", "spin2z")
    corner = Bank.from_columns({n: np.array([v]) for n, v in zip(names, source, strict=True)})
    assert fitting_factor(load_bank(None), corner) >= 0.97
