"""The cache of what is computed once for a bank."""

import shutil
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from helpers import bank_around
from oracle import DESIGN
from stream_rp.bank import phenom_d
from stream_rp.io.banks import write_bank
from stream_rp.io.factors_hdf import read_factors
from stream_rp.io.span_cache import cached_groups
from stream_rp.settings import FactorSettings

BANK = bank_around(20, 15, count=60, width=0.2)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    return tmp_path / "cache" / "stream-rp-banks"


@pytest.fixture
def weights(cli, tmp_path, folder):
    """Factorize, and return all of Q."""

    def factorize(*options, bank=BANK, psd=DESIGN):
        write_bank(tmp_path / "bank.hdf", bank, {})
        cli("factorize", tmp_path / "bank.hdf", "--psd", psd, *options, "--out", tmp_path / "f.hdf")
        return np.concatenate([g.q.ravel() for g in read_factors(tmp_path / "f.hdf").groups])

    return factorize


def test_a_second_build_makes_no_waveform_whatever_its_psd(weights, monkeypatch):
    first = weights()
    monkeypatch.delattr(phenom_d, "amplitude_and_phase")
    np.testing.assert_array_equal(weights(), first)
    assert not np.array_equal(weights(psd="aLIGOEarlyHighSensitivityP1200087"), first)


@pytest.mark.parametrize(
    "change",
    [
        ("--f-lower", 30),
        ("--f-upper", 60),
        ("--tolerance", 0.0005),
        ("--group-size", 20),
        ("--approximant", "IMRPhenomXAS"),
    ],
)
def test_no_entry_serves_other_settings(weights, folder, change):
    weights()
    with_cache = weights(*change)
    shutil.rmtree(folder)
    np.testing.assert_array_equal(weights(*change), with_cache)


@pytest.mark.parametrize("damage", ["empty", "cut", "flipped"])
def test_a_damaged_entry_is_made_again(weights, folder, caplog, damage):
    first = weights()
    (entry,) = folder.glob("Span-*")
    content = np.fromfile(entry, np.uint8)
    content[len(content) // 2] ^= 1
    entry.unlink()
    content[: {"empty": 0, "cut": 3000, "flipped": None}[damage]].tofile(entry)
    np.testing.assert_array_equal(weights(), first)
    assert caplog.text.count("is made again") == 1
    weights()
    assert caplog.text.count("is made again") == 1


def test_a_cache_that_cannot_be_written_gives_a_warning(weights, folder, caplog):
    folder.parent.write_text("a file")
    assert len(weights()) > 0
    assert f"cannot be kept in {folder.parent}" in caplog.text


def test_builds_that_start_together_leave_one_entry(folder, caplog):
    with ThreadPoolExecutor(4) as pool:
        plans = list(pool.map(lambda _: cached_groups(BANK, FactorSettings()), range(4)))
    assert len({own[0].grid_hz.tobytes() for own in plans}) == 1
    assert len(list(folder.iterdir())) == 1 and not caplog.text
