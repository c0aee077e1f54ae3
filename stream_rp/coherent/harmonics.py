"""A template's harmonics in one detector: their likelihood, and the sum of them that fits.

Arrays of SNRs have the axes (templates, harmonics, ...), and their priors are as `coherent_sum`
takes them. extrinsic.py has the symbols.
"""

from functools import cache

import numpy as np

from stream_rp.bank.harmonic_kinds import PLACES, PRECESSION
from stream_rp.coherent.directions import even_directions
from stream_rp.coherent.extrinsic import INCLINATIONS, coherent_sum, orientation_blocks
from stream_rp.coherent.likelihood import FAINTEST_SNR, likelihood_table
from stream_rp.coherent.sky import antenna_patterns
from stream_rp.core.arrays import Array

_DIRECTIONS = 1024
"""They give each inclination's share of the signals to 1%."""
_TYPICAL = INCLINATIONS // 4
"""The inclination of 56 degrees. Half of the signals whose harmonics can be heard lie beyond it."""


def lone_likelihood(snrs: Array, priors: Array) -> Array:
    """Return the (n,) mean of g(x) F over all sources, given the (n, h) SNRs of one detector."""
    responses = np.zeros((len(snrs), 1, 2), np.float32)
    responses[:, 0, 0] = 1
    likelihoods, _, _ = coherent_sum(
        np.ascontiguousarray(snrs[:, :, None]),
        responses,
        np.ascontiguousarray(priors),
        _inclinations(),
        likelihood_table(),
    )
    return np.asarray(likelihoods.sum(axis=1))


@cache
def _inclinations() -> Array:
    """Return orientations whose n^3 are the shares of a detector's signals at each inclination."""
    plus, cross = antenna_patterns(["H1"], even_directions(_DIRECTIONS))[:, 0].T
    products = np.column_stack([plus**2, cross**2, plus * cross])
    all_blocks = orientation_blocks(_DIRECTIONS, INCLINATIONS)[:, :3]
    volumes = np.mean(np.einsum("si,sik->sk", products, all_blocks).clip(0) ** 1.5, axis=0)
    block = np.zeros((1, 4, INCLINATIONS), np.float32)
    block[0, 0] = (volumes / volumes.sum()) ** (2 / 3)
    return block


def shrinkage(priors: Array, dominant_powers: Array | float) -> Array:
    """Return the (n, h) share V / (V + 2) of each z that is signal, at a typical inclination."""
    variances = priors[:, :, _TYPICAL] * np.maximum(dominant_powers, FAINTEST_SNR**2)[..., None]
    shares = variances / (variances + 2)
    shares[:, 0] = 1
    return np.asarray(shares, np.float32)


def rough_log_likelihood(snrs: Array, priors: Array) -> Array:
    """Return about ln(exp(x^2 / 2) F) for (n, h) SNRs of any size, at a typical inclination."""
    powers = np.square(np.abs(snrs))
    shares = shrinkage(priors, powers[:, 0])
    terms = shares * powers / 2
    terms[:, 1:] += np.log1p(-shares[:, 1:].clip(max=1 - 1e-6))
    sidebands = PLACES[PRECESSION]
    chance = priors[:, 0, 0].clip(1e-30)
    either = np.logaddexp(np.log1p(-chance), np.log(chance) + terms[:, sidebands].sum(axis=1))
    return np.asarray(terms[:, : sidebands.start].sum(axis=1) + either)


def loudness(series: Array, shares: Array) -> Array:
    """Return the (n, times) SNR of all harmonics together, less what noise adds on average.

    `shares` are from `shrinkage`. It is never below the template's own SNR.
    """
    powers = np.square(series.real) + np.square(series.imag)
    further = (shares[:, None, 1:] @ powers[:, 1:])[:, 0] - 2 * shares[:, 1:].sum(axis=1)[:, None]
    return np.asarray(np.sqrt(powers[:, 0] + further.clip(0)))
