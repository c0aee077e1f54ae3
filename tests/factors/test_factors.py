"""The factors, against waveforms that PyCBC makes at full resolution."""

import h5py
import numpy as np
import pytest

import oracle
from helpers import bank_around, factors_for, find_triggers, measured_losses, near, psd
from stream_rp import InputError
from stream_rp.bank.coarse import coarse_frequencies, coarse_waveforms
from stream_rp.bank.grouping import Grouper
from stream_rp.bank.table import Bank, chirp_mass
from stream_rp.factors.build import factorize
from stream_rp.io.atomic import atomic_path
from stream_rp.io.banks import load_bank, write_bank
from stream_rp.io.factors_hdf import read_factors, write_factors
from stream_rp.settings import FactorSettings


def wide_bank():
    """Unlike templates in one group, each with its own start and model."""
    rng = np.random.default_rng(0)
    return Bank.from_columns(
        {
            "mass1": rng.uniform(3, 12, 16),
            "mass2": rng.uniform(1.5, 3, 16),
            "spin1z": rng.uniform(-0.9, 0.9, 16),
            "f_lower": rng.uniform(20, 35, 16),
            "approximant": np.array(["TaylorF2", "IMRPhenomD", "IMRPhenomXAS", "SPAtmplt"] * 4),
        }
    )


BANKS = {
    "black holes": (bank_around(40, 25, count=300, width=0.4, spin1z=0.5), 16),
    "mixed": (bank_around(8, 1.5, count=300, width=0.004), 64),
    "neutron stars": (bank_around(1.6, 1.5, count=300, width=0.002, lambda1=200), 256),
    "wide": (wide_bank(), 64),
    "time domain": (bank_around(9, 7, count=12, approximant="TaylorT4", f_lower=30), 16),
}


@pytest.mark.parametrize("name", BANKS)
def test_the_worst_templates_meet_the_tolerance(name):
    bank, duration = BANKS[name]
    factors = factors_for(bank)
    group = max(factors.groups, key=lambda own: own.snr_loss.max())
    rows = np.argsort(group.snr_loss)[[0, -3, -2, -1]]
    rows = np.repeat(rows, 3)
    ids = group.plan.template_ids[rows]
    losses = measured_losses(factors, ids, duration) - group.look_ahead_loss[rows]
    assert np.all(losses <= 1.01 * factors.settings.tolerance)  # Peaks are interpolated too.
    assert np.all(losses > -5e-4)
    assert group.snr_loss.max() <= factors.settings.tolerance


def test_a_looser_tolerance_buys_smaller_factors():
    bank, duration = BANKS["mixed"]
    (tight,), loose = factors_for(bank).groups, factors_for(bank, tolerance=0.02)
    assert loose.groups[0].coefficients.size < 0.8 * tight.coefficients.size
    rows = np.argsort(loose.groups[0].snr_loss)[-2:]
    assert 0.004 < measured_losses(loose, rows, duration).max() < 0.02


def test_grouping_keeps_the_rank_low_and_foresees_it(data):
    bank = load_bank(data / "banks" / "nsbh_slice.hdf")
    bank = bank.take(np.argsort(chirp_mass(bank.mass1, bank.mass2))[:4096])
    factors = factors_for(bank)
    groups = [group.plan.template_ids for group in factors.groups]
    assert sorted(np.concatenate(groups)) == list(range(4096))
    coarse = coarse_waveforms(bank, coarse_frequencies(20))
    weights = factors.whitening.weights(coarse.frequencies_hz)
    grouper = Grouper(coarse, weights, np.full(len(bank), 5.5))
    ranks = [grouper.expected_rank(rows) for rows in groups]
    np.testing.assert_allclose(ranks, [group.rank for group in factors.groups], rtol=0.25)
    by_mass = np.array_split(np.arange(4096), len(groups))
    assert sum(ranks) < 0.5 * sum(map(grouper.expected_rank, by_mass))


@pytest.fixture
def stored(tmp_path):
    factors = factors_for(bank_around(20, 15, count=60, width=0.2), group_size=32, seed=7)
    write_factors(tmp_path / "factors.hdf", factors)
    return factors, tmp_path / "factors.hdf"


def test_a_factor_file_gives_the_same_triggers(stored):
    factors, path = stored
    loaded, strain = read_factors(path), oracle.noise(64, seed=1)
    assert loaded.settings == factors.settings
    np.testing.assert_array_equal(loaded.bank.mass1, factors.bank.mass1)
    np.testing.assert_array_equal(loaded.whitening.psd.values, factors.whitening.psd.values)
    triggers = find_triggers(factors, strain)
    assert len(triggers) > 10
    np.testing.assert_array_equal(find_triggers(loaded, strain), triggers)


def test_a_newer_factor_file_is_refused_by_name(stored):
    _, path = stored
    with h5py.File(path, "r+") as file:
        file.attrs["version"] = 99
    with pytest.raises(InputError, match=r"factors\.hdf.*version 99"):
        read_factors(path)


def test_a_damaged_factor_file_is_refused(stored):
    _, path = stored
    with h5py.File(path) as file:
        offset = file["groups/coefficients"].id.get_offset()
    content = bytearray(path.read_bytes())
    content[offset + 100] ^= 0x10
    path.write_bytes(content)
    with pytest.raises(InputError, match="damaged"):
        read_factors(path)


def test_a_failed_write_leaves_the_old_file(stored):
    _, path = stored
    before = path.read_bytes()
    with pytest.raises(KeyboardInterrupt), atomic_path(path) as partial:
        partial.write_bytes(b"half")
        raise KeyboardInterrupt
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def test_templates_that_cannot_be_searched_are_named():
    with pytest.raises(InputError, match=r"masses 0\.1 and 0\.1.*raise --f-lower"):
        factors_for(bank_around(0.1, 0.1, count=1))
    with pytest.raises(InputError, match=r"TaylorF2.*masses 200 and 200.*no power"):
        factors_for(bank_around(200, 200, count=1, approximant="TaylorF2"))


def test_factors_for_short_data_are_smaller_and_keep_all_of_the_signal_that_is_there():
    bank = bank_around(1.4, 1.3, count=100, width=0.001)
    whole, short = (factorize(bank, psd(), FactorSettings(), reach_s=s) for s in (np.inf, 24))
    assert len(short.groups[0].lag_power) < 0.3 * len(whole.groups[0].lag_power)
    signal = oracle.signal(oracle.template(bank, 0, 256), 252.3, 40)[-24 * oracle.RATE :]
    outputs = []
    for factors in (whole, short):
        (trigger,) = near(find_triggers(factors, signal, noiseless=True, snr_threshold=15), 20.3)
        # Times sigma, the SNR is the plain product of signal and template.
        outputs.append((trigger["snr"], trigger["snr"] * np.sqrt(trigger["sigmasq"])))
    assert outputs[1][1] == pytest.approx(outputs[0][1], rel=0.003)
    assert 40 > outputs[1][0] == pytest.approx(outputs[0][0], rel=0.01)


@pytest.mark.parametrize(
    ("masses", "given", "expected"),
    [((8, 1.5), (), 0.125), ((8, 1.5), ("--post-merger", 0.3125), 0.3125), ((20, 9), (), 0.3125)],
)
def test_a_light_bank_looks_less_far_ahead(cli, tmp_path, masses, given, expected):
    write_bank(tmp_path / "bank.hdf", bank_around(*masses, width=0.002), {})
    out = tmp_path / "factors.hdf"
    cli("factorize", tmp_path / "bank.hdf", "--psd", oracle.DESIGN, *given, "--out", out)
    factors = read_factors(out)
    assert factors.settings.post_merger_s == expected
    assert measured_losses(factors, [0, 1, 2], 64).max() < factors.settings.tolerance
