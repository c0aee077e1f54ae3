"""Placed banks cover their regions."""

from pathlib import Path

import numpy as np
import pytest
from pycbc.filter import match
from pycbc.waveform import TemplateBank

import oracle
from helpers import bank_around
from stream_rp.bank.table import Bank, chirp_mass
from stream_rp.io.banks import built_in_bank, load_bank, write_bank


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
def test_the_bank_bbh_covers_the_corners_of_its_region(source):
    names = ("mass1", "mass2", "spin1z", "spin2z")
    corner = Bank.from_columns({n: np.array([v]) for n, v in zip(names, source, strict=True)})
    assert fitting_factor(built_in_bank("bbh"), corner) >= 0.97


def test_a_bank_is_extended_to_neutron_stars_and_their_partners(cli, tmp_path):
    first, path = tmp_path / "first.hdf", tmp_path / "bank.hdf"
    common = "bank", "place", "--f-lower", 60, "--max-spin", 0.2, "--max-mass", 3.5
    cli(*common, "--min-mass", 3.2, "--out", first)
    partners = "--max-partner-mass", 5, "--max-partner-spin", 0.1
    cli(*common, "--min-mass", 2.7, *partners, "--extend", first, "--out", path)
    bank, kept = load_bank(path), load_bank(first)
    assert bank.take(slice(len(kept))).digest() == kept.digest()
    mixed = (bank.mass1 > 3) & (bank.mass2 < 3)
    assert 4.8 < bank.mass1[mixed].max() <= 5 and np.abs(bank.spin1z[mixed]).max() <= 0.1
    rng = np.random.default_rng(0)
    for masses in (*rng.uniform((3, 2.7), (5, 3), (8, 2)), *rng.uniform(2.7, 3.5, (8, 2))):
        source = bank_around(*masses, 1, spin1z=rng.uniform(-0.05, 0.05)).starting_from(60)
        assert fitting_factor(bank, source, 8) > 0.965


def test_the_packages_banks_keep_their_rows_and_a_file_can_replace_them(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert load_bank(Path("bbh")).take(slice(31_590)).digest() == "b200be254b6ced16"
    assert load_bank(None).take(slice(529_031)).digest() == "872b91b571530661"
    write_bank(tmp_path / "bbh", bank_around(30, 20), {})
    assert len(load_bank(Path("bbh"))) == 24
