"""The coherent likelihood of a source with a given direction, orientation and time.

At the inclination i and the polarization angle psi, a wave has the polarization

    e+ = cos(2 psi) (1 + cos^2 i) / 2 - 1j sin(2 psi) cos i,
    ex = sin(2 psi) (1 + cos^2 i) / 2 + 1j cos(2 psi) cos i.

Detector d has the sensitivity sigma_d and the antenna patterns F+_d and Fx_d. It gets the amplitude

    a_d = sigma_d (F+_d e+ + Fx_d ex).

With the complex SNRs z_d at the arrival times, the network amplitude n and the coherent SNR x are

    n^2 = sum_d |a_d|^2,    x = |sum_d conj(a_d) z_d| / n.

Summed over phase, and over distance uniformly in volume, the likelihood ratio is n^3 g(x), with the
g of likelihood.py (Roulet et al. 2024, arXiv:2404.02435).

Further harmonics multiply that by a factor F. They are orthonormal, and each has its own coherent
SNR x_h, with the same a_d. Its complex amplitude is normal, with the variance V_h = R_h x^2, where
the share R_h depends on the template and the inclination. Summed over that amplitude, it gives

    f_h = exp(x_h^2 V_h / (2 V_h + 4)) / (1 + V_h / 2).

Only the share p of the sources precess, so

    F = prod_modes f_h (1 - p + p prod_sidebands f_h).
"""

from functools import cache

import numpy as np

from stream_rp.bank.harmonic_kinds import PLACES, PRECESSION
from stream_rp.coherent.likelihood import FAINTEST_SNR, TABLE_STEP
from stream_rp.core.arrays import Array
from stream_rp.core.kernels import inlined, kernel

GOLDEN = (5**0.5 - 1) / 2
"""The fractional parts of its multiples fill the unit interval evenly, however many are taken."""
INCLINATIONS = 16
"""The size of a block of orientations in the ranking. It is a choice."""
NO_PRIORS = np.zeros((1, 1, 1), np.float32)
"""The `priors` of a sum with one harmonic."""
_FIRST_SIDEBAND = PLACES[PRECESSION].start
_HIGHEST_EXPONENT = 100.0
"""It keeps F finite. Softened SNRs do not come near it."""
_LEAST_SQUARED_AMPLITUDE = 1e-6
"""It keeps x finite for a source that no detector sees. Single precision rounds n^2 by 1e-7."""


@cache
def orientation_blocks(blocks: int, size: int) -> Array:
    """Return (blocks, 4, size) equally likely orientations, evenly spread in each block and in all.

    In each block, cos(i) rises from -1 to 1. The four rows are |e+|^2, |ex|^2, and the real
    and imaginary parts of 2 conj(e+) ex.
    """
    number = np.arange(size) + 0.5
    shift = (np.arange(blocks)[:, None] + 0.5) / blocks
    cosine = 2 * (np.arange(size) + shift) / size - 1
    twice_psi = np.pi * GOLDEN * (number + size * np.arange(blocks)[:, None])
    plus = np.cos(twice_psi) * (1 + cosine**2) / 2 - 1j * np.sin(twice_psi) * cosine
    cross = np.sin(twice_psi) * (1 + cosine**2) / 2 + 1j * np.cos(twice_psi) * cosine
    mixed = 2 * plus.conj() * cross
    rows = [abs(plus) ** 2, abs(cross) ** 2, mixed.real, mixed.imag]
    return np.stack(rows, axis=1).astype(np.float32)


@kernel
def coherent_sum(
    snrs: Array, responses: Array, priors: Array, orientations: Array, table: Array
) -> tuple[Array, Array, float]:
    """Return n^3 g(x) F summed over t times, for k orientations in each of s directions.

    Parameters
    ----------
    snrs : (s * t, h, d) complex64
        z of h harmonics in each of d detectors, when the wave arrives there. A direction's times
        stand together. h is 1 or `HARMONICS`.
    responses : (s, d, 2) float32
        sigma F+ and sigma Fx, in a unit that makes the sigmas of order 1. n has the same unit.
    priors : (s, h, k) float32
        The first row holds the chance p of precession, and the others each harmonic's share R.
        With one harmonic it is not read.
    orientations : (blocks, 4, k) float32
        From `orientation_blocks`. The directions take the blocks in turns.
    table
        From `likelihood_table`.

    Returns
    -------
    likelihoods : (s, k) float64
        The sums over time.
    amplitudes : (s, k) float32
        n. A source with the optimal SNR A lies at the distance n / A.
    highest_power
        The largest x^2 of any term.
    """
    directions, detectors, _ = responses.shape
    blocks, _, size = orientations.shape
    times, harmonics = len(snrs) // directions, snrs.shape[1]
    likelihoods = np.empty((directions, size), np.float64)
    amplitudes = np.empty((directions, size), np.float32)
    inverse_squares = np.empty(size, np.float32)
    powers = np.empty((harmonics, size), np.float32)
    entries = np.empty(size, np.int32)
    room = np.empty((4, size), np.float32)
    last_entry = np.float32(len(table) - 1)
    highest_entry = np.int32(0)

    block = 0
    for s in range(directions):
        # n^2 = sum_d sigma_d^2 (|e+|^2 F+_d^2 + |ex|^2 Fx_d^2 + Re(2 conj(e+) ex) F+_d Fx_d).
        plus = cross = mixed = np.float32(0)
        for d in range(detectors):
            plus += responses[s, d, 0] * responses[s, d, 0]
            cross += responses[s, d, 1] * responses[s, d, 1]
            mixed += responses[s, d, 0] * responses[s, d, 1]
        for k in range(size):
            squared = plus * orientations[block, 0, k] + cross * orientations[block, 1, k]
            squared += mixed * orientations[block, 2, k]
            squared = max(squared, np.float32(_LEAST_SQUARED_AMPLITUDE))
            amplitudes[s, k] = np.sqrt(squared)
            inverse_squares[k] = np.float32(1) / squared
            likelihoods[s, k] = 0

        for t in range(s * times, (s + 1) * times):
            for h in range(harmonics):
                # With p = sum_d sigma_d F+_d z_d, and c the same with Fx,
                # x^2 n^2 = |e+|^2 |p|^2 + |ex|^2 |c|^2 + Re(2 conj(e+) ex p conj(c)).
                p = c = np.complex64(0)
                for d in range(detectors):
                    p += responses[s, d, 0] * snrs[t, h, d]
                    c += responses[s, d, 1] * snrs[t, h, d]
                plus = power(p)
                cross = power(c)
                both = p * c.conjugate()
                for k in range(size):
                    projected = plus * orientations[block, 0, k] + cross * orientations[block, 1, k]
                    projected += both.real * orientations[block, 2, k]
                    projected -= both.imag * orientations[block, 3, k]
                    powers[h, k] = abs(projected) * inverse_squares[k]
            for k in range(size):
                steps = powers[0, k] * np.float32(1 / TABLE_STEP) + np.float32(0.5)
                entries[k] = np.int32(min(steps, last_entry))
                highest_entry = max(highest_entry, entries[k])
            # The look-ups have loops of their own, so that those above vectorize.
            if harmonics == 1:
                for k in range(size):
                    likelihoods[s, k] += table[np.uint32(entries[k])]
                continue
            _add_up_harmonics(powers, priors, s, room)
            for k in range(size):
                modes = np.exp(np.float64(room[0, k])) / room[1, k]
                sidebands = np.exp(np.float64(room[2, k])) / room[3, k]
                factor = modes * (1 + priors[s, 0, k] * (sidebands - 1))
                likelihoods[s, k] += table[np.uint32(entries[k])] * factor

        for k in range(size):
            likelihoods[s, k] *= amplitudes[s, k] * amplitudes[s, k] * amplitudes[s, k]
        block = block + 1 if block + 1 < blocks else 0
    return likelihoods, amplitudes, highest_entry * TABLE_STEP


@inlined
def _add_up_harmonics(powers: Array, priors: Array, s: int, sums: Array) -> None:
    """Fill `sums` with the exponent and the divisor of the modes' product, then the sidebands'."""
    for k in range(sums.shape[1]):
        sums[0, k] = sums[2, k] = 0
        sums[1, k] = sums[3, k] = 1
    for h in range(1, len(powers)):
        row = 0 if h < _FIRST_SIDEBAND else 2
        for k in range(sums.shape[1]):
            variance = priors[s, h, k] * max(powers[0, k], np.float32(FAINTEST_SNR**2))
            exponent = powers[h, k] * variance / (np.float32(2) * variance + np.float32(4))
            sums[row, k] = min(sums[row, k] + exponent, np.float32(_HIGHEST_EXPONENT))
            sums[row + 1, k] *= np.float32(1) + np.float32(0.5) * variance


@inlined
def power(snr: np.complex64) -> np.float32:
    """Return |z|^2."""
    return snr.real * snr.real + snr.imag * snr.imag
