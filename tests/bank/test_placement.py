"""Placed banks cover their regions."""

import numpy as np
import pytest
from pycbc.filter import match
from pycbc.waveform import TemplateBank

import oracle
from helpers import bank_around
from stream_rp.bank.table import Bank, chirp_mass
from stream_rp.io.banks import load_bank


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
def test_the_default_bank_covers_the_corners_of_its_region(source):
    names = ("mass1", "mass2", "spin1z", "spin2z")
    corner = Bank.from_columns({n: np.array([v]) for n, v in zip(names, source, strict=True)})
    assert fitting_factor(load_bank(None), corner) >= 0.97
