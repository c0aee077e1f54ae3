"""The paper's methods as the search and the commands use them."""

import numpy as np
import pytest

import oracle
from helpers import bank_around, factors_for, find_triggers, near, psd, write_strain
from oracle import DESIGN
from stream_rp.bank.checking import fitting_factors
from stream_rp.io.banks import write_bank
from stream_rp.io.factors_hdf import read_factors
from stream_rp.settings import CheckSettings

BANK = bank_around(8, 6, count=40, width=0.05)


@pytest.mark.parametrize(
    ("projection", "k", "kept"),
    [("gaussian", 1024, 3**-0.5), ("gaussian", 256, 1 / 3), ("structured", 256, 8**-0.5)],
)
def test_a_projected_search_has_unit_noise_and_keeps_what_the_formula_says(projection, k, kept):
    factors, template = factors_for(BANK), oracle.template(BANK, 0, 128)
    options = {"projection": projection, "k": k, "snr_threshold": 3.5}
    loud = find_triggers(
        factors,
        oracle.signal(template, 100.3, 100),
        noiseless=True,
        **options | {"snr_threshold": 20},
    )
    (trigger,) = near(loud, 100.3)
    assert trigger["snr"] == pytest.approx(100 * kept, rel=0.08)
    assert trigger["sigmasq"] == pytest.approx((kept * oracle.sigma(template)) ** 2, rel=0.06)
    noise = oracle.noise(128, 1)
    projected, plain = (
        find_triggers(factors, noise, **own) for own in (options, {"snr_threshold": 3.5})
    )
    assert len(plain) > 500
    assert len(projected) == pytest.approx(len(plain), rel=0.2)
    assert projected["chisq"].mean() == pytest.approx(1, abs=0.06)


def test_replay_warns_of_the_projections_cost(cli, caplog, tmp_path):
    write_bank(tmp_path / "bank.hdf", BANK, {})
    path = write_strain(tmp_path / "h.h5", oracle.noise(32, 1))
    replay = "replay", path, "--bank", tmp_path / "bank.hdf", "--no-report", "--out", tmp_path
    cli(*replay, "--projection", "gaussian", "--k", 1024)
    assert "keeps only about 58% of each signal's SNR" in caplog.text
    assert "they need it" in cli(*replay, "--projection", "gaussian", status=2)
    huge = "--projection", "gaussian", "--k", 8192, "--stride", 16
    assert "--projection structured" in cli(*replay, *huge, status=2)


def test_sketched_fitting_factors_are_pycbcs():
    from pycbc.filter import match

    bank, sources = BANK.starting_from(20), bank_around(8.1, 6.1, 4, 0.03, 1).starting_from(20)
    templates = [oracle.template(bank, row, 32) for row in range(len(bank))]
    for settings in (CheckSettings(sketch=0), CheckSettings(sketch=128, shortlist=3)):
        for number, (found, row) in enumerate(fitting_factors(bank, sources, psd(), settings)):
            signal, noise = oracle.template(sources, number, 32), oracle.psd_series(32)
            matches = [
                match(signal, h, noise, 20, subsample_interpolation=True)[0] for h in templates
            ]
            assert row == np.argmax(matches) and found == pytest.approx(max(matches), abs=0.003)


def test_bank_check_tells_a_full_bank_from_a_thinned_one(cli, data, tmp_path):
    from stream_rp.io.banks import load_bank

    path = data / "banks" / "paper_5-15.hdf"
    write_bank(tmp_path / "thin.hdf", load_bank(path).take(slice(None, None, 8)), {})
    region = "--sources", 30, "--min-mass", 5, "--max-mass", 15, "--approximant", "TaylorF2"
    means = [
        float(cli("bank", "check", bank, *region).partition("mean ")[2][:6])
        for bank in (path, tmp_path / "thin.hdf")
    ]
    assert means[0] > 0.97 > means[1]


def test_factorize_on_dask_writes_the_same_factors(cli, tmp_path):
    write_bank(tmp_path / "bank.hdf", BANK, {})
    command = "factorize", tmp_path / "bank.hdf", "--psd", DESIGN, "--group-size", 10, "--out"
    cli(*command, tmp_path / "local.hdf")
    cli(*command, tmp_path / "dask.hdf", "--dask", "--threads", 1)
    pairs = zip(
        *(read_factors(tmp_path / name).groups for name in ("local.hdf", "dask.hdf")), strict=True
    )
    for local, spread in pairs:
        # Q carries the unit of the 16-bit coefficients, so its scale is far below one.
        scale = np.abs(local.q).max()
        np.testing.assert_allclose(spread.q / scale, local.q / scale, rtol=0, atol=1e-5)


def test_reproduce_writes_its_table_and_figures(cli, tmp_path):
    printed = cli("reproduce", "--quick", "--out", tmp_path)
    assert (tmp_path / "table.md").read_text() in printed
    assert len(list(tmp_path.glob("*.png"))) == 4
    verdicts = {
        line.split(" | ")[0][2:]: line.split(" | ")[-1][:-2] for line in printed.splitlines()
    }
    assert verdicts["it follows the prediction from the norm of B"] == "holds"
    assert verdicts["overlap without noise, k = Ns/2, gaussian"] == "holds"
    assert verdicts["the same in noise, k = Ns/2, gaussian"] == "DOES NOT HOLD"
    assert sum(claim.startswith("saving over SVD alone") for claim in verdicts) == 3
