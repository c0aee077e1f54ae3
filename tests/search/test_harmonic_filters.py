"""The harmonics in the factors, against PyCBC's direct filter of LAL's modes."""

from functools import cache

import numpy as np
import pytest
from pycbc.filter import overlap_cplx
from pycbc.types import FrequencySeries
from pycbc.waveform import get_fd_waveform

import oracle
from helpers import GPS, OneDetector, bank_around, blocks_of, factors_for, psd
from oracle import RATE
from stream_rp.bank.table import Bank
from stream_rp.core.time import Segment
from stream_rp.factors.build import find_harmonics, find_spans, refactorize
from stream_rp.io.factors_hdf import read_factors, write_factors
from stream_rp.search.harmonic_fit import fit_harmonics
from stream_rp.settings import SearchSettings

DURATION_S, MERGER_S = 32, 28.0
OTHER = "aLIGOaLIGOO3LowT1800545"


def unequal():
    return bank_around(100, 16, 12, 0.1, approximant="IMRPhenomXAS", spin1z=0.3)


@cache
def factors(name=oracle.DESIGN):
    """For another PSD they are an update of the first."""
    first = factors_for(unequal())
    if name == oracle.DESIGN:
        return first
    own = first.bank, [group.plan for group in first.groups], first.settings
    return refactorize(first, psd(name), find_spans(*own), find_harmonics(*own)).factors


def lal_modes(*orders, inclination=1.2):
    modes = [(m, sign * m) for m in orders for sign in (1, -1)]
    plus, _ = get_fd_waveform(
        approximant="IMRPhenomXHM",
        **{"mass1": 100, "mass2": 16, "spin1z": 0.3, "inclination": inclination, "coa_phase": 0.7},
        **{"f_lower": 20, "f_final": RATE / 2, "delta_f": 1 / DURATION_S, "mode_array": modes},
    )
    plus.resize(DURATION_S * RATE // 2 + 1)
    return FrequencySeries(plus.numpy(), delta_f=1 / DURATION_S)


def source_after(own, strain, noiseless=False):
    detector = OneDetector(own, SearchSettings(refactorize=False), noiseless=noiseless)
    for block in list(blocks_of(strain))[: int(MERGER_S) + 2]:
        detector.triggers(block)
    return detector.source


@pytest.mark.parametrize("name", [oracle.DESIGN, OTHER])
@pytest.mark.parametrize("orders", [(3,), (4,), (2, 3, 4)], ids=str)
def test_each_mode_has_the_snr_of_a_direct_filter(name, orders):
    strain = oracle.signal(lal_modes(*orders), MERGER_S, 40, name=name)
    source = source_after(factors(name), strain, noiseless=True)
    sample = round((GPS + MERGER_S) * RATE)
    ours = source.harmonics(np.array([0]), Segment(sample, sample + 1))[0, :, 0]

    orthonormal, spectrum = [], oracle.psd_series(DURATION_S, name)
    for m in 2, 3, 4:
        mode = lal_modes(m)
        for earlier in orthonormal:
            mode = mode - earlier * overlap_cplx(earlier, mode, spectrum, 20, normalized=False)
        orthonormal.append(mode / oracle.sigma(mode, name))
    direct = [oracle.snr_series(own, strain, name)[round(MERGER_S * RATE)] for own in orthonormal]
    # Each is right to 0.75% of the whole signal's SNR.
    assert np.abs(ours[:3]) == pytest.approx(np.abs(direct), abs=0.3)
    assert min(abs(direct[m - 2]) for m in orders) > 5
    assert np.abs(ours[3:]).max() < 0.5


def test_in_noise_the_harmonics_are_independent_and_have_the_variance_2():
    own = factors_for(bank_around(40, 6, 12, 0.02))
    detector = OneDetector(own, SearchSettings(refactorize=False))
    series = []
    for block in list(blocks_of(oracle.noise(160, 0)))[:-1]:
        detector.triggers(block)
        series.append(detector.source.harmonics(np.array([0]), detector.source.owned)[0])
    np.testing.assert_allclose(np.cov(np.hstack(series[24:])), 2 * np.eye(7), atol=0.12)


def test_the_worst_harmonic_keeps_within_the_tolerance():
    for own in (own for group in factors().groups for own in group.harmonics):
        assert 0 < own.snr_loss.max() < factors().settings.tolerance


def test_a_sum_of_harmonics_passes_the_chi_squared_that_the_template_fails():
    strain = oracle.noise(DURATION_S, 1) + oracle.signal(lal_modes(2, 3, 4), MERGER_S, 60)
    source = source_after(factors(), strain)
    sample = round((GPS + MERGER_S) * RATE)
    alone = source.peak(0, Segment(sample - 40, sample + 40))
    fit = fit_harmonics(source, 0, sample, source.harmonic_priors(np.array([0])))
    assert fit.trigger["snr"] == pytest.approx(60, abs=2.5) and alone["snr"] < 55
    assert fit.trigger["chisq"] < 1.7 and alone["chisq"] > 4


def test_a_factor_file_keeps_the_harmonics(tmp_path):
    write_factors(tmp_path / "f.hdf", factors())
    strain = oracle.noise(DURATION_S, 2)
    sources = [source_after(own, strain) for own in (factors(), read_factors(tmp_path / "f.hdf"))]
    before, after = (own.harmonics(np.arange(12), own.owned) for own in sources)
    assert np.abs(before).min(axis=2).all()
    np.testing.assert_array_equal(after, before)


@pytest.mark.parametrize(
    ("choice", "masses", "columns", "kinds"),
    [
        ("auto", (100, 16), {}, 3),
        ("auto", (30, 28), {}, 0),
        ("auto", (12, 1.6), {}, 1),
        ("auto", (20, 16), {"spin1x": 0.6}, 1),
        ("none", (100, 16), {}, 0),
        ("all", (30, 30), {}, 3),
        ("all", (2.6, 2.5), {}, 3),
    ],
)
def test_the_choice_says_which_templates_have_harmonics(choice, masses, columns, kinds):
    bank = bank_around(*masses, 3, 1e-4, **columns)
    (group,) = factors_for(bank, harmonics=choice, f_lower_hz=30).groups
    assert len(group.harmonics) == kinds
    assert np.isfinite(group.orthonormalizers).all()


def test_a_row_with_its_own_spins_has_sidebands_for_those():
    rows = Bank.concatenate([bank_around(40, 8, 1, spin1y=0.55), bank_around(40, 8, 1)])
    (group,) = factors_for(rows).groups
    assert group.harmonics[-1].plan.in_plane[0] == pytest.approx(0.55)
