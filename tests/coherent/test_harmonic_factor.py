"""The factor that further harmonics give, against sums over their amplitudes."""

import numpy as np
import pytest

from coherent.brute_force import all_over_the_sky, peak
from stream_rp.coherent.extrinsic import INCLINATIONS
from stream_rp.coherent.gain import Points, network_gain
from stream_rp.coherent.harmonics import lone_likelihood
from stream_rp.coherent.likelihood import likelihood

SHARES = np.array([0.12, 0.04, 0.1, 0.02, 0.01, 0.0])
PRECESSING = 0.4
PRIORS = np.tile(np.float32([PRECESSING, *SHARES])[:, None], (1, 1, INCLINATIONS))


def summed_over_amplitudes(first, further):
    """Return F, with each harmonic's complex amplitude on a grid. `further` is (6, sources)."""
    grid = np.linspace(-5, 5, 41)
    unit = (grid[:, None] + 1j * grid).ravel()
    chances = np.exp(-(np.abs(unit) ** 2) / 2) / np.exp(-(np.abs(unit) ** 2) / 2).sum()
    factors = []
    for share, snr in zip(SHARES, further, strict=True):
        amplitudes = np.outer(np.sqrt(share * np.maximum(first, 4) ** 2 / 2), unit)
        factors.append(np.exp(amplitudes.real * snr[:, None] - abs(amplitudes) ** 2 / 2) @ chances)
    return np.prod(factors[:2], axis=0) * (
        1 - PRECESSING + PRECESSING * np.prod(factors[2:], axis=0)
    )


def test_in_noise_the_factor_is_1_on_average():
    snrs = np.random.default_rng(0).standard_normal((200_000, 14), np.float32).view(np.complex64)
    snrs[:, 0] = 4
    found = lone_likelihood(snrs, np.repeat(PRIORS, len(snrs), axis=0)) / likelihood(16)
    assert found.mean() == pytest.approx(1, abs=0.03) and found.std() > 0.5


def test_two_detectors_give_the_sum_over_pycbcs_sky_and_all_amplitudes():
    own = np.complex64([6, 2.5j, 1, -2, 0.5j, 1, 1])
    other = np.array([-5, -2.2j, 0.5j, 1.5, 1, -1j, 0.3])
    shape = peak(1, 0, 0.004)
    seen, delays = (part[:, : 2**13] for part in all_over_the_sky(("H1", "L1")))
    norm = np.linalg.norm(seen, axis=0)
    snrs = seen[0].conj() * own[:, None] + seen[1].conj() * other[:, None] * shape(delays[1])
    first, *further = np.abs(snrs) / norm
    terms = norm**3 * likelihood(first**2) * summed_over_amplitudes(first, further)
    expected = terms.sum() / np.sum(np.abs(seen[0]) ** 3)

    lone = lone_likelihood(own[None], PRIORS)
    alone = likelihood(36) * summed_over_amplitudes(np.array([6]), np.abs(own[1:, None]))
    assert lone == pytest.approx(alone, rel=0.02)
    zero = np.zeros((1, 1), int)
    (gain,) = network_gain(
        ("H1", "L1"),
        Points(zero, zero, own[None, None], lone[None], np.ones((1, 1))),
        np.complex64(np.outer(other, shape(np.arange(-50, 51) / 1024)))[None, None],
        PRIORS,
        rate_hz=1024,
        centres=zero + 50,
        scales=np.ones((1, 1)),
        sensitivities=np.ones(1),
        leads=zero[0],
        draws=np.array([2000]),
    )
    assert np.log(gain * lone[0]) == pytest.approx(np.log(expected), abs=0.3)
