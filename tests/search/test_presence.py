"""Templates that are longer than the data, against PyCBC's filter of the part that is there."""

import numpy as np
import pytest

import oracle
from helpers import bank_around, factors_for, find_triggers, near, seconds
from oracle import RATE

BANK = bank_around(1.6, 1.4, count=24, width=1e-3)


@pytest.fixture(scope="module")
def factors():
    return factors_for(BANK)


@pytest.mark.parametrize("gap_s", [(0, 236), (200, 238)], ids=["at the start", "in between"])
def test_the_snr_and_chi_squared_are_those_of_the_strain_that_there_is(factors, gap_s):
    strain = oracle.signal(oracle.template(BANK, 0, 256), 250.4, 40)
    gap = slice(gap_s[0] * RATE, gap_s[1] * RATE)
    # The optimal SNR of what is left is its norm, once it has been whitened.
    spectrum = np.fft.rfft(strain) / np.sqrt(oracle.psd_series(256).numpy() + 1e-60)
    whitened = np.fft.irfft(spectrum * (np.fft.rfftfreq(len(strain), 1 / RATE) >= 20))
    whole = np.linalg.norm(whitened)
    whitened[gap] = 0
    expected = 40 * np.linalg.norm(whitened) / whole
    strain[gap] = np.nan
    (trigger,) = near(find_triggers(factors, strain, noiseless=True, snr_threshold=15), 250.4)
    assert expected < 37 and 0.95 < trigger["snr"] / expected < 1.005
    # Over all 16 bands, the missing third of the power would give about 15.
    assert trigger["chisq"] < 0.5 and trigger["chisq_dof"] < 29
    distance = oracle.sigma(oracle.template(BANK, 0, 256)) / 40
    assert np.sqrt(trigger["sigmasq"]) / trigger["snr"] == pytest.approx(distance, rel=0.05)


def test_noise_is_as_loud_in_the_first_seconds_as_later(factors):
    def rate(time, start, end):
        return np.count_nonzero((time > start) & (time < end)) / (end - start)

    strain = oracle.noise(320, 1)
    later = rate(seconds(find_triggers(factors, strain, snr_threshold=4)), 160, 320)
    starts = (find_triggers(factors, part, snr_threshold=4) for part in np.split(strain, 20))
    assert 0.4 < np.mean([rate(seconds(own), 3, 15) for own in starts]) / later < 1.15
